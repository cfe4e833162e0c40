"""Many trials as the means of a few groups of neighbours, so that the model's cost stops growing."""

import heapq

import numpy as np

from closedloop.core.arrays import Array

MOST_GROUPS = 80
_CLIP_SDS = 3.0


def groups_of(places: Array) -> list[Array]:
    """`places` is `(trials, axes)` on the grid. The widest group is halved until there are enough."""
    heap = [(-_spread(places).max(), 0, np.arange(len(places)))]
    while len(heap) < MOST_GROUPS and heap[0][0] < 0:
        members = heapq.heappop(heap)[2]
        along = places[members, _spread(places[members]).argmax()]
        for half in (members[along <= along.mean()], members[along > along.mean()]):
            heapq.heappush(heap, (-_spread(places[half]).max(), int(half[0]), half))
    groups = [each[2] for each in heap]
    while len(groups) < MOST_GROUPS and len(max(groups, key=len)) > 1:
        # Few points were tried. Earlier and later trials at one of them still show the noise and the drift.
        groups.sort(key=len)
        groups += np.array_split(groups.pop(), 2)
    return groups


def _spread(places: Array) -> Array:
    return np.asarray(np.square(places - places.mean(axis=0)).sum(axis=0))


def without_outliers(values: Array, variances: Array, groups: list[Array]) -> Array:
    """Each value within a few SDs of its group's median."""
    medians = np.empty(len(values))
    for members in groups:
        medians[members] = np.median(values[members])
    sds = np.sqrt(variances)
    reach = _CLIP_SDS * sds * np.quantile(np.abs(values - medians) / sds, 0.8) / 1.28
    return np.asarray(np.clip(values, medians - reach, medians + reach)) if reach.any() else values
