"""Where the next pulse goes."""

import numpy as np
from scipy.stats import qmc

from closedloop.core.arrays import Array
from closedloop.planners.search.gradient import first_best, log_knowledge_gradient
from closedloop.planners.search.space import Space

_CANDIDATES, _NEAREST = 160, 20
_OPENING_SHARE = 0.6  # of the range of places


def opening_pulses(parameters: int) -> int:
    return 1 + 3 * parameters


def opening(space: Space, rng: np.random.Generator) -> Array:
    """The first pulses' wishes, `(pulses, axes)`: spread over the angles and the middle of the places."""
    count = opening_pulses(len(space.axes))
    shares = qmc.Halton(len(space.axes), seed=rng).random(count)
    for place, axis in enumerate(space.axes):
        if axis.name == "orientation_deg":
            # Steps of 135° sample the 360° and the 180° harmonic evenly.
            shares[:, place] = (rng.random() + 0.375 * np.arange(count)) % 1
        elif axis.name == "intensity":
            shares[:, place] = np.arange(count) / (2 * count)
        elif not axis.periodic:
            shares[:, place] = 0.5 + _OPENING_SHARE * (shares[:, place] - 0.5)
    return np.asarray(shares * (np.array(space.shape) - 1))


def nearest_allowed(space: Space, indices: Array, among: Array) -> int:
    points = np.flatnonzero(among)
    distances = np.square(np.array(np.unravel_index(points, space.shape)).T - indices).sum(axis=1)
    return int(points[first_best(-distances)])


def by_knowledge_gradient(
    surfaces: Array,
    optima: Array,
    among: Array,
    noise_sd: float,
    rng: np.random.Generator,
    charges: Array | None = None,
) -> int:
    """The point of `among` that raises the expected maximum most.

    A large grid is stood in for by the draws' own optima and a random sample of `among`. `charges` are
    what a hand's move to each point takes off the log of its worth.
    """
    rivals, open_points = rng.permutation(np.unique(optima))[: _CANDIDATES // 2], np.flatnonzero(among)
    points = np.union1d(rivals, rng.permutation(open_points)[: _CANDIDATES - len(rivals)])
    if charges is not None:
        points = np.union1d(points, nearest_moves(open_points, charges))
    sample = surfaces[:, points]
    gains = log_knowledge_gradient(sample.mean(axis=0), np.atleast_2d(np.cov(sample.T)), noise_sd**2)
    gains = gains if charges is None else gains - charges[points]
    return int(points[among[points]][first_best(np.maximum(gains, -1e30)[among[points]])])


def by_contrast(surfaces: Array, seen: Array, among: Array, charges: Array | None = None) -> int:
    """The point of `among` that best tells a curve from a flat line: the one least like those measured."""
    contrast = np.square(surfaces - surfaces[:, seen].mean(axis=1, keepdims=True)).mean(axis=0)
    return best_of(np.flatnonzero(among), contrast[among], charges)


def best_of(points: Array, worths: Array, charges: Array | None) -> int:
    """The point that is worth most, once a hand's move there is paid for."""
    return int(points[first_best(worths if charges is None else worths * np.exp(-charges[points]))])


def nearest_moves(points: Array, charges: Array) -> Array:
    """A random sample of a large grid would miss them."""
    return np.asarray(points[np.argsort(charges[points], kind="stable")[:_NEAREST]])
