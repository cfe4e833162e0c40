"""The greedy state boundary search and its t-distance (Geerligs et al. 2021), from running sums."""

from itertools import pairwise

import numpy as np

from closedloop.analysis.checks import numbers
from closedloop.analysis.statistics import ratio, standardised
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError


def state_boundaries(series: Array, max_states: int) -> Array:
    """Cut a time course into steady states, by the greedy state boundary search (Geerligs et al. 2021).

    The number of states is the one with the largest t-distance.

    Args:
        series: The activity of two or more modules, of shape `(modules, times)`.
        max_states: The most states that are tried.

    Returns:
        The index of the first sample of each state but the first, in rising order. It is empty for one state.
    """
    return best_boundaries(*search_boundaries(series, max_states))


def best_boundaries(found: list[int], distances: Array) -> Array:
    return np.sort(np.array(found[: int(np.r_[0, distances].argmax())], int))


def search_boundaries(series: Array, max_states: int) -> tuple[list[int], Array]:
    """The boundaries in the order in which they were found, and the t-distance after each."""
    patterns = numbers(series, "series", "modules, times").T.astype(float)
    if patterns.shape[1] < 2 or not (isinstance(max_states, int | np.integer) and max_states >= 1):
        raise InputError("states need at least two modules, and a whole max_states of at least 1")
    shapes = standardised(patterns)
    sums = np.pad(
        np.cumsum([patterns - patterns.mean(axis=1, keepdims=True), shapes], axis=1), ((0, 0), (1, 0), (0, 0))
    )
    gains = np.full(len(patterns), -np.inf)
    edges, found, distances = [0, len(patterns)], [], []
    gains[1:] = _gains(sums, 0, len(patterns))
    for _ in range(min(max_states, len(patterns)) - 1):
        found.append(cut := int(gains.argmax()))
        edges = sorted([*edges, cut])
        gains[cut] = -np.inf
        for first, stop in pairwise(edges[edges.index(cut) - 1 : edges.index(cut) + 2]):
            gains[first + 1 : stop] = _gains(sums, first, stop)
        distances.append(_t_distance([shapes[first:stop] for first, stop in pairwise(edges)]))
    return found, np.array(distances)


def _fit(sums: Array) -> Array:
    """The summed correlation of a stretch's patterns with their mean."""
    return ratio((sums[0] * sums[1]).sum(axis=-1), np.linalg.norm(sums[0], axis=-1))


def _gains(sums: Array, first: int, stop: int) -> Array:
    inner, start, end = sums[:, first + 1 : stop], sums[:, first, None], sums[:, stop, None]
    return np.asarray(_fit(inner - start) + _fit(end - inner) - _fit(end - start))


def _t_distance(states: list[Array]) -> float:
    """Welch's t of the correlations within states against those between neighbours, from their first two moments."""
    sizes = np.array([len(state) for state in states])
    totals, squares = (
        np.array([state.sum(axis=0) for state in states]),
        np.array([(state.T @ state).ravel() for state in states]),
    )
    selves = sum(np.count_nonzero(state.any(axis=1)) for state in states)
    within = (sizes @ (sizes - 1) / 2, (np.vdot(totals, totals) - selves) / 2, (np.vdot(squares, squares) - selves) / 2)
    between = (sizes[:-1] @ sizes[1:], np.vdot(totals[:-1], totals[1:]), np.vdot(squares[:-1], squares[1:]))
    if min(within[0], between[0]) < 2:
        return 0.0
    difference = within[1] / within[0] - between[1] / between[0]
    variance = sum((second - total**2 / count) / (count - 1) / count for count, total, second in (within, between))
    return float(difference / np.sqrt(max(variance, 1e-18))) if abs(difference) > 1e-9 else 0.0
