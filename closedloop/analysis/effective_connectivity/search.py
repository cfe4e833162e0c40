"""Choose the MVAR measure that is most like the TEP on some people, and test it on the others (sections 2.7, 2.8)."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.effective_connectivity.maps import FREQUENCIES_HZ, Unit, distances
from closedloop.analysis.effective_connectivity.measures import MEASURES
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import exceeded, standardised
from closedloop.core.arrays import Array

_REPEATS = 2
_FEWEST_OTHERS = 4
_DRAWS_AT_ONCE = 250


@dataclass(frozen=True)
class Fold:
    """The measure that one fold chose, and how it did on the people left out. With one person, trials are left out."""

    fold: int
    """The fold's number, from 1."""
    measure: str
    """The name of the MVAR measure that it chose."""
    frequency_hz: float
    """The frequency that it chose."""
    peak_s: float
    """The latency of the TEP peak that it chose."""
    neighbours: list[str]
    """The channels near the coil whose outflow makes the measure's map."""
    train_r: float
    """The correlation of that map with the TEP's in the training set."""
    test_r: float
    """The same in the test set."""
    p: float
    """The permutation p-value of `test_r`."""


@dataclass(frozen=True)
class Evidence:
    """The arrays behind one fold."""

    scores: Array
    """The training correlation at the chosen peak and neighbourhood, of shape `(measures, frequencies)`."""
    maps: Array
    """The TEP's map and the measure's map in the test set, of shape `(2, channels)`."""
    null: Array
    """The test correlation in each draw from the null."""


def folds_of(count: int, rng: np.random.Generator) -> list[tuple[list[int], list[int]]]:
    """Two random halvings, each used both ways."""
    halves = {frozenset(half.tolist()) for _ in range(_REPEATS) for half in np.array_split(rng.permutation(count), 2)}
    return [(train, sorted(set(range(count)) - set(train))) for train in sorted(map(sorted, halves))]


def most_neighbours(channels: int, run: Run) -> int:
    return min(run.settings.effective.most_neighbours, channels - _FEWEST_OTHERS)


def run_fold(
    number: int,
    train: list[Unit],
    test: list[Unit],
    nearest: list[int],
    labels: list[str],
    peaks_s: list[float],
    run: Run,
) -> tuple[Fold, Evidence]:
    sources = nearest[: most_neighbours(len(nearest), run)]
    scores = np.mean([_scores(unit, sources) for unit in train], axis=0)
    size, peak, measure, frequency = np.unravel_index(scores.argmax(), scores.shape)
    sources = sources[: size + 1]
    others = np.delete(np.arange(len(labels)), sources)
    groups = [unit.outflows(sources)[:, measure, frequency] for unit in test]
    maps = np.array(
        [[unit.tep_maps[peak], distances(own).mean(axis=-1)] for unit, own in zip(test, groups, strict=True)]
    )
    shapes = standardised(maps[..., others])
    test_r = float((shapes[:, 0] * shapes[:, 1]).sum(axis=-1).mean())
    null = np.mean([_null(own[:, others], run) @ tep for own, tep in zip(groups, shapes[:, 0], strict=True)], axis=0)
    chosen = MEASURES[measure], float(FREQUENCIES_HZ[frequency]), peaks_s[peak], [labels[at] for at in sources]
    return Fold(number, *chosen, float(scores.max()), test_r, exceeded(test_r, null)), Evidence(
        scores[size, peak], maps.mean(axis=0), null
    )


def _scores(unit: Unit, sources: list[int]) -> Array:
    """`(neighbourhoods, peaks, measures, frequencies)`: the correlation over the channels outside each."""
    summed, scores = distances(unit.outflows(sources)).cumsum(axis=-1), []
    for size in range(len(sources)):
        tep, mvar = (
            standardised(np.delete(own, sources[: size + 1], axis=-1)) for own in (unit.tep_maps, summed[..., size])
        )
        scores.append(np.einsum("pc,mfc->pmf", tep, mvar))
    return np.array(scores)


def _null(groups: Array, run: Run) -> Array:
    """`(draws, channels)`: standardised maps that know nothing of the conditions."""
    settings, maps = run.settings.effective, []
    for first in range(0, settings.permutations, _DRAWS_AT_ONCE):
        count = min(_DRAWS_AT_ONCE, settings.permutations - first)
        if settings.null == "uniform":
            maps.append(run.rng.random((count, *groups.shape[1:])).mean(axis=-1))
        else:
            maps.append(distances(groups[run.rng.random((len(groups), count)).argsort(axis=0)]).mean(axis=-1))
    return standardised(np.concatenate(maps))
