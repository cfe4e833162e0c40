"""Non-negative matrix factorisation in which each module holds at most a share of the regions."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from closedloop.analysis.checks import numbers
from closedloop.analysis.statistics import ratio, standardised
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

_ROUNDS = 150
_SETTLED = 1e-5


def sparse_nmf(
    activity: Array, rank: int, sparsity: float, *, seed: int = 0, starts: int = 10
) -> tuple[Array, Array, float]:
    """Factorise activity into non-negative modules, each of which holds at most a share of the regions.

    Args:
        activity: Non-negative values of shape `(regions, times)`.
        rank: The number of modules.
        sparsity: The largest share of the regions that one module may hold, above 0 and up to 1.
        seed: The seed of the random starts.
        starts: The number of starts. The best fit is kept.

    Returns:
        The modules, their weights and the error. The modules have the shape `(regions, rank)`, and each peaks at 1. The
        weights have the shape `(rank, times)`. The error is the residual's share of the sum of squares.
    """
    activity = numbers(activity, "activity", "regions, times").astype(float)
    if (activity < 0).any() or not activity.any():
        raise InputError("activity must be non-negative, and not all 0; rectify it first")
    if not (1 <= rank <= min(activity.shape) and 0 < sparsity <= 1):
        raise InputError(f"the rank must be 1 to {min(activity.shape)}, and the sparsity above 0 and at most 1")
    scale, rng = float(np.linalg.norm(activity)), np.random.default_rng(seed)
    most = max(1, int(sparsity * len(activity) + 1e-9))
    modules, weights, error = min(
        (_fit(activity / scale, rank, most, rng) for _ in range(starts)), key=lambda fit: fit[2]
    )
    return modules, scale * weights, error


def weights_of(modules: Array, activity: Array) -> Array:
    """Of modules that are given."""
    weights = np.zeros((modules.shape[1], activity.shape[1]))
    overlap, matched = modules.T @ modules, modules.T @ activity
    for _ in range(50):
        _improve_weights(weights, overlap, matched)
    return weights


def agreement(first: Array, second: Array) -> float:
    """The mean correlation of two sets of modules, once they are paired."""
    correlations = standardised(first.T) @ standardised(second.T).T
    return float(correlations[linear_sum_assignment(-correlations)].mean())


def _fit(activity: Array, rank: int, most: int, rng: np.random.Generator) -> tuple[Array, Array, float]:
    """One module at a time. Keeping its largest entries is the exact solution under the L0 constraint."""
    modules = np.array([_sparse(activity[:, at], most) for at in _unlike_moments(activity, rank, rng)]).T
    weights, error = np.zeros((rank, activity.shape[1])), np.inf
    for _ in range(_ROUNDS):
        overlap, matched = modules.T @ modules, modules.T @ activity
        _improve_weights(weights, overlap, matched)
        together, pull = weights @ weights.T, activity @ weights.T
        last, error = error, 1 - 2 * np.vdot(matched, weights) + np.vdot(overlap, together)
        if last - error < _SETTLED:
            break
        for at in np.flatnonzero(together.diagonal() > 0):
            moved = _sparse(modules[:, at] + (pull[:, at] - modules @ together[:, at]) / together[at, at], most)
            modules[:, at] = moved if moved.any() else modules[:, at]
    peaks = modules.max(axis=0)
    return ratio(modules, peaks), weights * peaks[:, None], float(np.square(activity - modules @ weights).sum())


def _improve_weights(weights: Array, overlap: Array, matched: Array) -> None:
    for at in np.flatnonzero(overlap.diagonal() > 0):
        np.maximum(weights[at] + (matched[at] - overlap[at] @ weights) / overlap[at, at], 0, out=weights[at])


def _sparse(module: Array, most: int) -> Array:
    kept = np.maximum(module, 0)
    kept[np.argpartition(kept, -most)[:-most]] = 0
    return kept


def _unlike_moments(activity: Array, count: int, rng: np.random.Generator) -> list[int]:
    """Each is drawn by how much of it the earlier ones leave unexplained."""
    left, chosen = activity.copy(), []
    for _ in range(count):
        sizes = np.einsum("rt,rt->t", left, left) ** 2 + 1e-300
        chosen.append(int(rng.choice(len(sizes), p=sizes / sizes.sum())))
        direction = left[:, chosen[-1]] / (np.linalg.norm(left[:, chosen[-1]]) or 1.0)
        left -= np.outer(direction, direction @ left)
    return chosen
