"""How far two conditions lie apart in each channel, by the TEP and by the MVAR measures."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.effective_connectivity.measures import mvar_measures
from closedloop.analysis.effective_connectivity.mvar import Mvar, fit_reduced, principal_basis
from closedloop.analysis.statistics import ratio
from closedloop.core.arrays import Array

FREQUENCIES_HZ = np.arange(1.0, 51.0)
_GROUPS = 10  # in each condition
_TRIALS_PER_GROUP, _FEWEST_GROUPS = 3, 5


def bhattacharyya(first: Array, second: Array) -> Array:
    """Between normal distributions fitted along the first axis. It is not bounded by 1."""
    one, two = first.var(axis=0, ddof=1), second.var(axis=0, ddof=1)
    spread = np.log(np.maximum(1, ratio(one + two, 2 * np.sqrt(one * two)))) / 2
    return np.asarray(ratio((first.mean(axis=0) - second.mean(axis=0)) ** 2, 4 * (one + two)) + spread)


@dataclass(frozen=True)
class Unit:
    """A person, or half of one's trials. One trial is too short for a model, so each is of a group of them."""

    person: int
    tep_maps: Array
    """`(peaks, channels)`."""
    models: list[Mvar]
    """As many of the first condition as of the second."""
    rate_hz: float

    def outflows(self, sources: list[int]) -> Array:
        """`(groups, measures, frequencies, to, from)`."""
        measures = (mvar_measures(own.coefficients, own.noise, FREQUENCIES_HZ, self.rate_hz) for own in self.models)
        return np.array([[values[..., sources] for values in own.values()] for own in measures])


def make_unit(person: int, sizes: Array, before: Array, conditions: Array, rate_hz: float, order: int) -> Unit:
    """The groups are of one size, so that their labels can be exchanged, and each spans the whole recording."""
    sides = [np.flatnonzero(conditions == side) for side in (0, 1)]
    fewest = min(map(len, sides))
    count = min(_GROUPS, fewest, max(_FEWEST_GROUPS, fewest // _TRIALS_PER_GROUP))
    size = fewest // count
    chosen = [side[np.linspace(0, len(side) - 1, size * count).round().astype(int)] for side in sides]
    basis = principal_basis(before, size * (before.shape[-1] - order), order)
    models = [fit_reduced(before[own[first::count]], basis, order) for own in chosen for first in range(count)]
    return Unit(person, bhattacharyya(sizes[sides[0]], sizes[sides[1]]), models, rate_hz)


def distances(groups: Array) -> Array:
    """Between the first half of the groups and the second."""
    return bhattacharyya(*np.split(groups, 2))
