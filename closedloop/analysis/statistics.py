"""Tests along the first axis. Where nothing varies, they give no evidence instead of NaN."""

import numpy as np
from scipy import stats

from closedloop.core.arrays import Array

FEWEST_UNITS = 3  # people, or batches of one person's trials, for a test across them


def ratio(above: Array, below: Array) -> Array:
    """0 where there is nothing to divide by."""
    return np.asarray(above / np.where(below > 0, below, np.inf))


def two_sided(t: Array, freedom: Array | float) -> Array:
    return np.asarray(2 * stats.t.sf(np.abs(t), freedom))


def paired(differences: Array) -> tuple[Array, Array]:
    """t and p."""
    t = ratio(differences.mean(axis=0), differences.std(axis=0, ddof=1) / np.sqrt(len(differences)))
    return t, two_sided(t, len(differences) - 1)


def welch(first: Array, second: Array) -> tuple[Array, Array]:
    """t and p."""
    one, two = (own.var(axis=0, ddof=1) / len(own) for own in (first, second))
    t = ratio(first.mean(axis=0) - second.mean(axis=0), np.sqrt(one + two))
    freedom = ratio((one + two) ** 2, one**2 / (len(first) - 1) + two**2 / (len(second) - 1))
    return t, two_sided(t, np.maximum(freedom, 1))


def signed_rank(differences: Array) -> Array:
    """Wilcoxon's p. Ties are common in graphs, and SciPy's exact test of those takes seconds each."""
    columns = differences.reshape(len(differences), -1).T
    p = [stats.wilcoxon(own[own != 0], method=_method(own)).pvalue if own.any() else 1.0 for own in columns]
    return np.reshape(p, differences.shape[1:])


def _method(differences: Array) -> str:
    return "exact" if np.count_nonzero(differences) <= 50 else "approx"


def compare(pairs: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    """t and p of each person's two sets of trials: across the people, or with too few of them across the trials."""
    if len(pairs) >= FEWEST_UNITS:
        return paired(np.array([first.mean(axis=0) - second.mean(axis=0) for first, second in pairs]))
    centres = [(first.mean(axis=0) + second.mean(axis=0)) / 2 for first, second in pairs]
    return welch(
        *(np.concatenate([pair[side] - own for pair, own in zip(pairs, centres, strict=True)]) for side in (0, 1))
    )


def fdr(p: Array) -> Array:
    """Benjamini and Hochberg's adjusted p, over the whole array."""
    return np.asarray(stats.false_discovery_control(np.ravel(p))).reshape(np.shape(p))


def jackknife_sd(left_out: Array) -> Array:
    return np.asarray(left_out.std(axis=0) * np.sqrt(len(left_out) - 1))


def standardised(values: Array, axis: int = -1) -> Array:
    """Centred and of unit length, so that a dot product is Pearson's correlation."""
    centred = values - values.mean(axis=axis, keepdims=True)
    length = np.linalg.norm(centred, axis=axis, keepdims=True)
    return ratio(centred, length * (length > 1e-10 * np.abs(values).max(axis=axis, keepdims=True)))


def exceeded(observed: float, null: Array) -> float:
    """A permutation's p."""
    return float((1 + np.count_nonzero(null >= observed - 1e-12)) / (1 + len(null)))
