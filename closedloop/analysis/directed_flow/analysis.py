"""From people to the result."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.directed_flow.graphs import MEASURES, NODAL
from closedloop.analysis.directed_flow.units import Plan, Unit, measure_unit
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.connectome import checked, read_connectome
from closedloop.analysis.inputs.person import Person, Trials
from closedloop.analysis.inputs.regions import on_one_axis, region_trials, shared_regions
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS, fdr, paired, signed_rank
from closedloop.core.arrays import Array

_RATE_HZ = 362.0
_BAND_HZ = (0.5, np.inf)  # a narrower filter, run both ways, makes links seem to run backward too
_BLANK_S, _SHORTEST_S, _RUN_UP_S, _FILTER_S = 0.02, 0.04, 0.3, 0.5
_BATCHES = 10


@dataclass(frozen=True)
class Change:
    """From the baseline to a later window. With nothing to test across, `p` and what follows are None."""

    measure: str
    band: str
    window: str
    region: str
    """`all` for a measure of the whole graph."""
    baseline: float
    value: float
    p: float | None
    p_fdr: float | None
    significant: bool | None


@dataclass(frozen=True)
class Structure:
    """The flow's correlation with the connectome."""

    band: str
    chance_low: float
    chance_high: float
    baseline: float
    after: float
    peak: float
    peak_s: float
    share_beyond_chance: float
    """Of the times after the pulse."""


@dataclass(frozen=True)
class FlowResult:
    trials: dict[str, int]
    units: int
    """People, or batches of trials, across which the tests run."""
    regions: list[str]
    centroids_mm: Array | None
    bands: list[str]
    windows_s: dict[str, tuple[float, float]]
    out_degree: list[Change]
    graph: list[Change]
    graph_by_region: list[Change]
    structure: list[Structure]
    flows: Array
    """`(bands, windows, to, from)`."""
    times_s: Array
    out_degree_course: Array
    """`(bands, times, regions)`."""
    structure_course: Array | None
    """`(bands, times)`."""
    warnings: list[str]


def analyse_flow(people: list[Person], run: Run, connectome: Array | None = None) -> FlowResult:
    settings, atlas = run.settings.flow, shared_regions(people, run)
    if run.settings.connectome.file:
        connectome = read_connectome(atlas, run)
    elif connectome is not None:
        connectome = checked(connectome, len(atlas.labels), "array")
    reach_s = (-settings.window_s - _RUN_UP_S, _BLANK_S + 2 * settings.window_s)
    windows_s = ((reach_s[0] - _FILTER_S, reach_s[1] + _FILTER_S), (-_SHORTEST_S, _BLANK_S + _SHORTEST_S))
    everyone = on_one_axis(
        [
            region_trials(own, people[0], atlas, windows_s, _RATE_HZ, _BAND_HZ, run).cropped(reach_s)
            for own in run.each("regions", people)
        ]
    )
    batches = _batches(everyone, run)
    plan = _plan(everyone[0], tested=len(batches) >= FEWEST_UNITS, run=run)
    units = [measure_unit(batch, plan, connectome, run) for batch in run.each("swADTF", batches)]
    if unstable := sum(not unit.stable for unit in units):
        run.warn(f"the model ends unstable in {unstable} of {len(units)} fits; try a smaller flow.order or flow.update")
    counts = {person.name: len(own.data) for person, own in zip(people, everyone, strict=True)}
    return _result(counts, units, plan, atlas, run)


def _batches(everyone: list[Trials], run: Run) -> list[Array]:
    if len(everyone) >= FEWEST_UNITS:
        return [own.data for own in everyone]
    count = min(_BATCHES, *(len(own.data) for own in everyone))
    if count * len(everyone) < FEWEST_UNITS:
        run.warn(f"too few trials or people for a test, which needs {FEWEST_UNITS}: the changes are only described")
        return [own.data for own in everyone]
    run.warn("the tests run across batches of trials, and so speak of these people alone")
    return [own.data[first::count] for own in everyone for first in range(count)]


def _plan(trials: Trials, tested: bool, run: Run) -> Plan:
    rate_hz, samples, wanted_s = trials.rate_hz, trials.data.shape[-1], run.settings.flow.window_s
    zero, length = round(-trials.start_s * rate_hz), round(wanted_s * rate_hz)
    post = zero + round(_BLANK_S * rate_hz)
    before = min(length, zero - run.settings.flow.order)
    if tested:
        length = before = min(before, samples - post)
    windows = {"baseline": range(zero - max(2, before), zero), "post": range(post, min(samples, post + length))}
    if post + 2 * length <= samples + 2:
        windows["late"] = range(post + length, min(samples, post + 2 * length))
    if len(windows) < 3 or before < 0.95 * wanted_s * rate_hz:
        run.warn(f"the trials are too short for a baseline and two windows of {wanted_s:g} s each; see windows_s")
    if not tested and zero - before < _RUN_UP_S * rate_hz / 2:
        run.warn("the filter is still learning in the baseline, so later windows have more flow whatever the pulse did")
    return Plan(rate_hz, zero, windows, restart=tested)


def _result(counts: dict[str, int], units: list[Unit], plan: Plan, atlas: Atlas, run: Run) -> FlowResult:
    bands, times_s = list(run.settings.flow.bands_hz), (np.array(plan.times) - plan.zero) / plan.rate_hz
    flows, whole, nodal = (np.array([getattr(unit, name) for unit in units]) for name in ("flows", "whole", "nodal"))
    alike, chance = (np.mean([getattr(unit, name) for unit in units], axis=0) for name in ("likeness", "chance"))
    windows = list(plan.windows)
    return FlowResult(
        counts,
        len(units),
        atlas.labels,
        atlas.centroids_mm,
        bands,
        {
            name: ((own.start - plan.zero) / plan.rate_hz, (own.stop - plan.zero) / plan.rate_hz)
            for name, own in plan.windows.items()
        },
        _changes(flows.sum(axis=3)[:, :, :, None], windows, ("out_degree",), atlas.labels, run),
        _changes(whole[..., None], windows, (*MEASURES, "structure"), ["all"], run),
        _changes(nodal, windows, NODAL, atlas.labels, run),
        [_structure(*own, times_s) for own in zip(bands, alike, chance, strict=True)] if alike.size else [],
        flows.mean(axis=0),
        times_s,
        np.mean([unit.course for unit in units], axis=0),
        alike if alike.size else None,
        run.warnings,
    )


def _changes(
    values: Array, windows: list[str], measures: tuple[str, ...], regions: list[str], run: Run
) -> list[Change]:
    """`values` are `(units, bands, windows, measures, regions)`, and one family for the FDR."""
    differences, means = (values[:, :, 1:] - values[:, :, :1]).astype(float), values.mean(axis=0)
    tested = len(values) >= FEWEST_UNITS
    p = np.ones(differences.shape[1:])
    if tested:
        p = paired(differences)[1] if measures == ("out_degree",) else signed_rank(differences)
    adjusted, bands, changes = fdr(p), list(run.settings.flow.bands_hz), []
    for at in np.ndindex(p.shape):
        band, window, measure, region = at
        test = (
            (float(p[at]), float(adjusted[at]), bool(adjusted[at] < run.settings.alpha))
            if tested
            else (None, None, None)
        )
        before, after = means[band, [0, window + 1], measure, region].tolist()
        changes.append(
            Change(measures[measure], bands[band], windows[window + 1], regions[region], before, after, *test)
        )
    return changes


def _structure(band: str, course: Array, chance: Array, times_s: Array) -> Structure:
    low, high = np.quantile(chance, [0.025, 0.975]).tolist()
    later = times_s >= _BLANK_S
    after, peak = course[later], int(course[later].argmax())
    beyond = float(np.mean((after < low) | (after > high)))
    means = float(course[times_s < 0].mean()), float(after.mean())
    return Structure(band, low, high, *means, float(after[peak]), float(times_s[later][peak]), beyond)
