"""From people to the result."""

from dataclasses import dataclass, replace

import numpy as np

from closedloop.analysis.effective_connectivity import maps, search, teps
from closedloop.analysis.effective_connectivity.conditions import choose_conditions
from closedloop.analysis.effective_connectivity.fitting import Connection, Fit, fit_people
from closedloop.analysis.effective_connectivity.preprocessing import Prepared, prepare
from closedloop.analysis.evoked import PersonResponse, ResponseTest, goes_on, judge_response
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.person import Person
from closedloop.analysis.inputs.regions import on_one_axis, shared_electrodes, shared_regions
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.dsp import head

_FEWEST_CHANNELS = 5


@dataclass(frozen=True)
class EffectiveResult:
    """What `effective` found."""

    channels: list[str]
    """The labels of the channels or regions, in the order of every array."""
    condition: str
    """The name of the column that gave the conditions."""
    levels: list[str]
    """The names of the two conditions."""
    people: list[Fit]
    """How each person's model was fitted."""
    evoked: ResponseTest
    """The test of whether there is a TEP."""
    responses: list[PersonResponse]
    """How clear each person's TEP is."""
    peaks_s: list[float]
    """The latencies of the TEP's peaks. With no response the list is empty, and so are the contrasts, the folds and
    their maps."""
    contrasts: list[teps.Contrast]
    """The differences at each peak and channel."""
    coil: teps.Coil
    """Where the coil was."""
    order: int
    """The order of the MVAR models."""
    connections: list[Connection]
    """The 20 strongest directed links."""
    folds: list[search.Fold]
    """The folds of the search for the measure whose map is most like the TEP's."""
    test_r: float
    """The mean of the folds' correlations in their test sets."""
    p: float
    """The least of the folds' p-values, times their number."""
    significant: bool
    """Whether `p` is below `alpha`."""
    times_s: Array
    """The time of each sample of `teps`, from the pulse."""
    teps: dict[str, Array]
    """The average TEP of each level, and of `sham` if there are such trials. Each has the shape `(channels, times)`."""
    bic: Array
    """The mean BIC of each order, from 1."""
    frequencies_hz: Array
    """The frequencies of `measures`."""
    measures: dict[str, Array]
    """The six measures of `mvar_measures`, averaged over people. Each has the shape `(conditions, frequencies, to,
    from)`."""
    tep_maps: Array
    """The Bhattacharyya distance between the two conditions' TEPs, of shape `(peaks, channels)`."""
    best: search.Evidence
    """The arrays behind the fold with the least p-value."""
    warnings: list[str]
    """Each trial and channel that was left out, each fallback and each doubt, in words."""


def analyse_effective(people: list[Person], run: Run) -> EffectiveResult:
    atlas, electrodes = _channels(people, run), not people[0].regions
    column, levels, conditions = choose_conditions(people, run)
    prepared = _prepare_all(people, conditions, atlas.labels, run)
    evoked = judge_response([own.evidence for own in prepared], run)
    described = goes_on(evoked, "effective", "TEP peaks or tests at them", run.settings.effective.require_response, run)
    coil, fitted = teps.locate_coil(prepared, atlas, electrodes, run, evoked=described), fit_people(prepared, run)
    result = EffectiveResult(
        channels=atlas.labels,
        condition=column,
        levels=levels,
        people=fitted.people,
        evoked=evoked,
        responses=[own.evidence.row for own in prepared],
        peaks_s=[],
        contrasts=[],
        coil=coil,
        order=fitted.order,
        connections=fitted.strongest(atlas.labels),
        folds=[],
        test_r=0.0,
        p=1.0,
        significant=False,
        times_s=prepared[0].teps.times_s,
        teps=_averages(prepared, levels),
        bic=fitted.bic,
        frequencies_hz=maps.FREQUENCIES_HZ,
        measures=fitted.measures,
        tep_maps=np.empty((0, len(atlas.labels))),
        best=search.Evidence(np.empty((0, len(maps.FREQUENCIES_HZ))), np.empty((0, len(atlas.labels))), np.empty(0)),
        warnings=run.warnings,
    )
    return _with_peaks(result, prepared, atlas, electrodes, run) if described else result


def _with_peaks(
    result: EffectiveResult, people: list[Prepared], atlas: Atlas, electrodes: bool, run: Run
) -> EffectiveResult:
    """Adds all that needs a TEP."""
    peaks_s = teps.find_peaks_s(people, run)
    units = [
        unit
        for at in run.each("groups of trials", range(len(people)))
        for unit in _units(at, people, peaks_s, result.order)
    ]
    folds, evidence = zip(*_folds(units, people, atlas, result.coil, peaks_s, electrodes, run), strict=True)
    best = int(np.argmin([fold.p for fold in folds]))
    p = min(1.0, len(folds) * folds[best].p)
    return replace(
        result,
        peaks_s=peaks_s,
        contrasts=teps.contrasts(people, peaks_s, atlas.labels, run),
        folds=list(folds),
        test_r=float(np.mean([fold.test_r for fold in folds])),
        p=p,
        significant=p < run.settings.alpha,
        tep_maps=np.mean([unit.tep_maps for unit in units], axis=0),
        best=evidence[best],
    )


def _prepare_all(people: list[Person], conditions: list[Array], labels: list[str], run: Run) -> list[Prepared]:
    pairs = list(zip(people, conditions, strict=True))
    prepared = [prepare(*pair, people[0], labels, run) for pair in run.each("preprocessing", pairs)]
    aligned = on_one_axis([own.teps for own in prepared])
    return [replace(own, teps=trials) for own, trials in zip(prepared, aligned, strict=True)]


def _channels(people: list[Person], run: Run) -> Atlas:
    if not people[0].regions:
        labels = shared_electrodes(people)
        return Atlas(labels, list(head.cortex_mm(head.directions(labels))[:, None]))
    atlas = shared_regions(people, run)
    if len(atlas.labels) < _FEWEST_CHANNELS:
        raise InputError(f"maps need {_FEWEST_CHANNELS} regions to be compared, and there are {len(atlas.labels)}")
    return atlas


def _units(at: int, people: list[Prepared], peaks_s: list[float], order: int) -> list[maps.Unit]:
    """A person alone is halved, to have one half to train on and one to test."""
    person = people[at]
    sizes, conditions = teps.amplitudes(person, peaks_s)[~person.sham], person.conditions[~person.sham]
    numbers = np.where(conditions == 0, np.cumsum(conditions == 0), np.cumsum(conditions == 1))
    parts = [numbers % 2 == side for side in (0, 1)] if len(people) == 1 else [numbers > 0]
    return [
        maps.make_unit(at, sizes[own], person.before[own], conditions[own], person.before_hz, order) for own in parts
    ]


def _folds(
    units: list[maps.Unit],
    people: list[Prepared],
    atlas: Atlas,
    coil: teps.Coil,
    peaks_s: list[float],
    electrodes: bool,
    run: Run,
) -> list[tuple[search.Fold, search.Evidence]]:
    if len(people) == 1:
        run.warn("with one person, the search trains on half of the trials and tests on the others")
    folds = []
    for number, sides in enumerate(run.each("search", search.folds_of(len(units), run.rng)), 1):
        train, test = ([units[at] for at in side] for side in sides)
        own = (
            teps.locate_coil([people[unit.person] for unit in train], atlas, electrodes, run)
            if len(people) > 1
            else coil
        )
        folds.append(
            search.run_fold(number, train, test, [*map(atlas.labels.index, own.nearest)], atlas.labels, peaks_s, run)
        )
    return folds


def _averages(people: list[Prepared], levels: list[str]) -> dict[str, Array]:
    chosen = {level: [~own.sham & (own.conditions == side) for own in people] for side, level in enumerate(levels)}
    chosen.setdefault("sham", [own.sham for own in people])
    means = {
        name: [own.teps.data[mask].mean(axis=0) for own, mask in zip(people, masks, strict=True) if mask.any()]
        for name, masks in chosen.items()
    }
    return {name: np.mean(own, axis=0) for name, own in means.items() if own}
