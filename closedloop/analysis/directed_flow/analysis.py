"""From people to the result."""

from collections import Counter
from dataclasses import replace

import numpy as np

from closedloop.analysis.checks import numbers
from closedloop.analysis.directed_flow.changes import changes, sem, structure_rows
from closedloop.analysis.directed_flow.graphs import MEASURES, NODAL
from closedloop.analysis.directed_flow.results import Change, FlowResult, Structure
from closedloop.analysis.directed_flow.sites import site_differences, site_of_each, site_spectra
from closedloop.analysis.directed_flow.units import Unit, measure_unit
from closedloop.analysis.directed_flow.windows import CONTROL, Plan, cut_stretches, plan_windows, reach_s
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.connectome import checked, read_connectome
from closedloop.analysis.inputs.person import Person
from closedloop.analysis.inputs.regions import shared_regions, usable_trials
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

__all__ = ["Change", "FlowResult", "Structure", "analyse_flow"]

_RATE_HZ = 362.0
_BATCHES = 10


def analyse_flow(
    people: list[Person], run: Run, connectome: Array | None = None, centroids_mm: Array | None = None
) -> FlowResult:
    atlas = _placed(shared_regions(people, run), centroids_mm, people[0])
    if run.settings.connectome.file:
        connectome = read_connectome(atlas, run)
    elif connectome is not None:
        connectome = checked(connectome, len(atlas.labels), "array")
    sites = site_of_each(len(people), atlas.labels, run)
    usable = [usable_trials(own, people[0], atlas, reach_s(run), _RATE_HZ, run) for own in run.each("regions", people)]
    counts = {person.name: len(trials.kept) for person, trials, _ in usable}
    plan = plan_windows([trials for _, trials, _ in usable], run)
    batches = _batches(min(counts.values()), min(Counter(sites).values()), run)
    if connectome is not None:
        _warn_of_structure(people[0], min(counts.values()), atlas, run)
    by_site: dict[str, list[Unit]] = {site: [] for site in sites}
    for at, batch in run.each("swADTF", list(np.ndindex(len(people), batches))):
        if not batch:
            stretches = cut_stretches(*usable[at], plan)
        own = replace(stretches, data=stretches.data[:, batch::batches])
        by_site[sites[at]].append(measure_unit(own, plan, connectome, atlas.centroids_mm, run))
    units = [unit for own in by_site.values() for unit in own]
    if unstable := sum(not unit.stable for unit in units):
        run.warn(f"the model ends unstable in {unstable} of {len(units)} fits; try a smaller flow.order or flow.update")
    result = _result(counts, units, plan, atlas, run)
    if connectome is not None:
        result = _with_structure(result, units, connectome, plan, run)
    if not run.settings.flow.sites:
        return result
    spectra, differences = site_spectra(by_site, atlas.labels, run), site_differences(by_site, atlas.labels, run)
    return replace(result, site_spectra=spectra, site_differences=differences)


def _placed(atlas: Atlas, centroids_mm: Array | None, person: Person) -> Atlas:
    if centroids_mm is None:
        return atlas
    places_mm = numbers(centroids_mm, "centroids_mm", "regions, xyz")
    if not person.regions or places_mm.shape != (len(atlas.labels), 3):
        raise InputError("centroids_mm is for region series, and needs x, y and z for each region")
    return replace(atlas, points_mm=list(places_mm[:, None].astype(float)))


def _batches(trials: int, people: int, run: Run) -> int:
    """Into how many units each person is split, from the fewest trials of a person and the fewest people of a site."""
    if people >= FEWEST_UNITS:
        return 1
    if (count := min(_BATCHES, trials)) * people < FEWEST_UNITS:
        run.warn(f"too few trials or people for a test, which needs {FEWEST_UNITS}: the changes are only described")
        return 1
    run.warn("the tests run across batches of trials, and so speak of these people alone")
    return count


def _warn_of_structure(person: Person, trials: int, atlas: Atlas, run: Run) -> None:
    if trials == 1:
        run.warn(
            "one average cannot show a structure-function correlation: it has too few samples to learn the links "
            "from, so a value near 0 says nothing against the connectome; give the single trials"
        )
    if atlas.centroids_mm is None:
        run.warn(
            "the regions have no places, so there is no null that keeps distance; if they are source estimates, "
            "leakage alone makes their flow follow the connectome: give --atlas, or centroids_mm"
        )
    elif not person.regions:
        run.warn(
            "leakage between near regions makes even unconnected ones follow the connectome: judge the correlation by "
            "the null that keeps distance, which takes out most of that and not all"
        )


def _course(values: Array, plan: Plan) -> Array:
    """From `(units, bands, stretches, times, ...)`: the windows one after another."""
    return np.concatenate([values[:, :, at] for at in range(len(plan.names))], axis=2)


def _control(values: Array, plan: Plan) -> Array:
    """The same, with a stretch that has no pulse in the place of each window."""
    return np.concatenate([values[:, :, -1 if CONTROL in plan.pulses else 0]] * len(plan.names), axis=2)


def _result(counts: dict[str, int], units: list[Unit], plan: Plan, atlas: Atlas, run: Run) -> FlowResult:
    flows, course, whole, nodal, alike = (
        np.array([getattr(unit, name) for unit in units]) for name in ("flows", "course", "whole", "nodal", "likeness")
    )
    if alike.size:
        whole = np.concatenate([whole, alike[:, :, : len(plan.names)].mean(axis=(3, 4))[..., None]], axis=-1)
    return FlowResult(
        trials=counts,
        units=len(units),
        regions=atlas.labels,
        centroids_mm=atlas.centroids_mm,
        bands=list(run.settings.flow.bands_hz),
        windows_s={name: plan.span_s(name) for name in plan.names},
        out_degree=changes(flows.sum(axis=3)[:, :, :, None], plan, ("out_degree",), atlas.labels, run),
        graph=changes(whole[..., None], plan, (*MEASURES, "structure"), ["all"], run),
        graph_by_region=changes(nodal, plan, NODAL, atlas.labels, run),
        structure=[],
        flows=flows.mean(axis=0),
        times_s=np.add.outer([plan.pulses[name] for name in plan.names], plan.times).ravel() / plan.rate_hz,
        out_degree_course=_course(course, plan).mean(axis=0),
        structure_course=None,
        warnings=run.warnings,
        control_s=plan.span_s(CONTROL if CONTROL in plan.pulses else "baseline"),
        out_degree_course_sem=sem(_course(course, plan)),
        out_degree_control=_control(course, plan).mean(axis=0),
    )


def _with_structure(result: FlowResult, units: list[Unit], connectome: Array, plan: Plan, run: Run) -> FlowResult:
    alike = np.array([unit.likeness for unit in units])
    course, control = _course(alike, plan), _control(alike, plan)
    means = alike[:, :, : len(plan.names)].mean(axis=3)[:, :, :, None]
    return replace(
        result,
        structure=structure_rows(units, result.graph, plan, result.times_s, run),
        structure_course=course.mean(axis=(0, 3)),
        structure_course_sem=sem(course.mean(axis=3)),
        structure_control=control.mean(axis=(0, 3)),
        structure_control_sem=sem(control.mean(axis=3)),
        structure_by_region=changes(means, plan, ("structure",), result.regions, run),
        region_structure_course=course.mean(axis=0),
        region_structure_course_sem=sem(course),
        region_structure_control=control.mean(axis=0),
        structural_degree=connectome.sum(axis=0),
    )
