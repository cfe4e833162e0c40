"""From people to the result."""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from closedloop.analysis.effective_connectivity import maps, mvar, search, teps
from closedloop.analysis.effective_connectivity.conditions import choose_conditions
from closedloop.analysis.effective_connectivity.measures import MEASURES, mvar_measures
from closedloop.analysis.effective_connectivity.preprocessing import Prepared, prepare
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.person import Person
from closedloop.analysis.inputs.regions import on_one_axis, shared_electrodes, shared_regions
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.dsp import head

_STRONGEST = 20
_FEWEST_CHANNELS = 5


@dataclass(frozen=True)
class Fit:
    person: str
    trials: int
    sham_trials: int
    eye_components: int
    rank: int
    order_by_bic: int


@dataclass(frozen=True)
class Connection:
    source: str
    target: str
    gpdc: float
    """The mean over frequencies, conditions and people."""
    reverse: float


@dataclass(frozen=True)
class EffectiveResult:
    channels: list[str]
    condition: str
    levels: list[str]
    people: list[Fit]
    peaks_s: list[float]
    contrasts: list[teps.Contrast]
    coil: teps.Coil
    order: int
    connections: list[Connection]
    """The strongest."""
    folds: list[search.Fold]
    test_r: float
    p: float
    """The least of the folds', times their number."""
    significant: bool
    times_s: Array
    teps: dict[str, Array]
    """By level, and `sham`: `(channels, times)`."""
    bic: Array
    """By order, from 1."""
    frequencies_hz: Array
    measures: dict[str, Array]
    """`(conditions, frequencies, to, from)`."""
    tep_maps: Array
    """`(peaks, channels)`: the Bhattacharyya distances."""
    best: search.Evidence
    """Of the fold with the least p."""
    warnings: list[str]


def analyse_effective(people: list[Person], run: Run) -> EffectiveResult:
    atlas = _channels(people, run)
    labels, (column, levels, conditions) = atlas.labels, choose_conditions(people, run)
    pairs = list(zip(people, conditions, strict=True))
    prepared = [prepare(*pair, people[0], labels, run) for pair in run.each("preprocessing", pairs)]
    prepared = [
        replace(own, teps=aligned)
        for own, aligned in zip(prepared, on_one_axis([own.teps for own in prepared]), strict=True)
    ]
    peaks_s = teps.find_peaks_s(prepared, run)
    bics = [mvar.information(own.before) for own in run.each("model order", prepared)]
    bic = np.mean([own[: min(map(len, bics))] for own in bics], axis=0)
    order = run.settings.effective.order or int(bic.argmin()) + 1
    models = [_models(own, order, run) for own in run.each("MVAR", prepared)]
    measures = reduce(
        np.add, (_measures(own, person.before_hz) / len(people) for own, person in zip(models, prepared, strict=True))
    )
    units = [
        unit for at in run.each("groups of trials", range(len(people))) for unit in _units(at, prepared, peaks_s, order)
    ]
    coil = teps.locate_coil(prepared, atlas, not people[0].regions, run)
    folds, evidence = zip(*_folds(units, prepared, atlas, coil, peaks_s, not people[0].regions, run), strict=True)
    best = int(np.argmin([fold.p for fold in folds]))
    p = min(1.0, len(folds) * folds[best].p)
    return EffectiveResult(
        labels,
        column,
        levels,
        [
            Fit(
                own.name,
                len(own.before),
                int(own.sham.sum()),
                own.eye_components,
                fitted[0].rank,
                int(curve.argmin()) + 1,
            )
            for own, fitted, curve in zip(prepared, models, bics, strict=True)
        ],
        peaks_s,
        teps.contrasts(prepared, peaks_s, labels, run),
        coil,
        order,
        _strongest(measures[MEASURES.index("gpdc")].mean(axis=(0, 1)), labels),
        list(folds),
        float(np.mean([fold.test_r for fold in folds])),
        p,
        p < run.settings.alpha,
        prepared[0].teps.times_s,
        _averages(prepared, levels),
        bic,
        maps.FREQUENCIES_HZ,
        dict(zip(MEASURES, measures, strict=True)),
        np.mean([unit.tep_maps for unit in units], axis=0),
        evidence[best],
        run.warnings,
    )


def _channels(people: list[Person], run: Run) -> Atlas:
    if not people[0].regions:
        labels = shared_electrodes(people)
        return Atlas(labels, list(head.cortex_mm(head.directions(labels))[:, None]))
    atlas = shared_regions(people, run)
    if len(atlas.labels) < _FEWEST_CHANNELS:
        raise InputError(f"maps need {_FEWEST_CHANNELS} regions to be compared, and there are {len(atlas.labels)}")
    return atlas


def _models(person: Prepared, order: int, run: Run) -> list[mvar.Mvar]:
    """One for each condition."""
    sides = [person.before[person.conditions[~person.sham] == side] for side in (0, 1)]
    samples = min(map(len, sides)) * (person.before.shape[-1] - order)
    basis = mvar.principal_basis(person.before, samples, order)
    if mvar.samples_for(basis.shape[1] + 1, order) > samples:
        run.warn(
            f"{person.name}: too few trials for all channels; the model is of {basis.shape[1]} principal components"
        )
    models = [mvar.fit_reduced(side, basis, order) for side in sides]
    if any(model.damped for model in models):
        run.warn(f"{person.name}: the MVAR model was unstable, and its roots have been drawn inside the unit circle")
    return models


def _measures(models: list[mvar.Mvar], rate_hz: float) -> Array:
    each = [list(mvar_measures(own.coefficients, own.noise, maps.FREQUENCIES_HZ, rate_hz).values()) for own in models]
    return np.array(each, np.float32).swapaxes(0, 1)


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


def _strongest(gpdc: Array, labels: list[str]) -> list[Connection]:
    links = sorted(np.argwhere(~np.eye(len(gpdc), dtype=bool)).tolist(), key=lambda link: -gpdc[*link])[:_STRONGEST]
    return [
        Connection(labels[source], labels[to], float(gpdc[to, source]), float(gpdc[source, to])) for to, source in links
    ]


def _averages(people: list[Prepared], levels: list[str]) -> dict[str, Array]:
    chosen = {level: [~own.sham & (own.conditions == side) for own in people] for side, level in enumerate(levels)}
    chosen["sham"] = [own.sham for own in people]
    means = {
        name: [own.teps.data[mask].mean(axis=0) for own, mask in zip(people, masks, strict=True) if mask.any()]
        for name, masks in chosen.items()
    }
    return {name: np.mean(own, axis=0) for name, own in means.items() if own}
