"""From surfaces drawn from the posterior to the best target and its uncertainty."""

import math
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.planners.search.gradient import first_best
from closedloop.planners.search.space import Axis, Space


@dataclass(frozen=True)
class Optimum:
    """The best point, with an interval and an expected error for each parameter."""

    point: int
    """The grid's nearest."""
    values: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    """Each holds the optimum with 90% probability."""
    errors: dict[str, float]
    """Expected absolute errors."""


def highest(surfaces: Array, among: Array) -> Array:
    """For each surface, its highest point of those marked."""
    points = np.flatnonzero(among)
    if among.all():
        return np.asarray(surfaces.argmax(axis=1))
    return np.asarray(points[[surface.take(points).argmax() for surface in surfaces]])  # by rows, to stay in the cache


def lowest_reaching(space: Space, axis: Axis, surfaces: Array, among: Array, level: float) -> tuple[Array, Array]:
    """For each surface, the lowest intensity that reaches `level` at its best point; and whether any does.

    The best point is chosen where the mean first reaches it. Chosen anew at each intensity, some untried corner
    would always promise a large response to a weak pulse.
    """
    along = space.along(axis)
    enough = among & (surfaces.mean(axis=0) >= level)
    pivot = along[enough].min() if enough.any() else along[among].max()
    stride = math.prod(space.shape[[each.name for each in space.axes].index(axis.name) + 1 :])
    steps = np.arange(len(axis.values)) - axis.nearest([pivot])
    lines = highest(surfaces, among & (along == pivot))[:, None] + stride * steps
    reached = among[lines] & (np.take_along_axis(surfaces, lines, axis=1) >= level)
    first = np.where(reached.any(axis=1), reached.argmax(axis=1), among[lines].sum(axis=1) - 1)
    return lines[np.arange(len(lines)), first], np.asarray(reached.any(axis=1))


def peak(mean: Array, among: Array) -> int:
    return int(np.flatnonzero(among)[first_best(mean[among])])


def near_half(space: Space, point: int) -> Array:
    """The points whose orientation lies within 90° of that point's."""
    axis = space.axis("orientation_deg")
    if axis is None:
        return np.ones(len(space.allowed), bool)
    return np.asarray(np.abs(axis.offsets(space.along(axis), space.along(axis)[point])) <= 90)


def summarise(space: Space, optima: Array, guess: int, among: Array) -> Optimum:
    """`optima` are the draws' own. Angles are unwrapped around the point `guess`."""
    values, intervals, errors = {}, {}, {}
    distance = np.where(among, 0.0, np.inf)
    for axis in space.axes:
        along, step = space.along(axis), float(axis.values[1] - axis.values[0])
        # A draw's optimum stands for its whole cell of the grid.
        drawn = np.sort(along[guess] + axis.offsets(along[optima], along[guess]))
        first, last = np.searchsorted(drawn, drawn), np.searchsorted(drawn, drawn, "right")
        drawn = drawn + step * ((np.arange(len(drawn)) - first + 0.5) / (last - first) - 0.5)
        if not axis.periodic:
            drawn = np.clip(drawn, along[among].min(), along[among].max())
        low, middle, high = np.quantile(drawn, [0.05, 0.5, 0.95]).tolist()
        turns = 360 * (middle // 360) * axis.periodic
        values[axis.name], intervals[axis.name] = middle - turns, (low - turns, high - turns)
        errors[axis.name] = float(np.abs(drawn - middle).mean())
        distance = distance + (axis.offsets(along, middle) / step) ** 2
    return Optimum(first_best(-np.minimum(distance, 1e12)), values, intervals, errors)
