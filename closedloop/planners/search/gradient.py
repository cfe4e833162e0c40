"""The exact knowledge gradient for correlated normal beliefs (Frazier et al. 2009), on a log scale.

Measuring candidate x moves the mean of point i to a_i + b_xi Z, with Z standard normal. The gradient is
E[max_i (a_i + b_xi Z)] - max_i a_i: a sum over the corners of the upper envelope of those lines.
"""

import numpy as np
from scipy.special import erfcx

from closedloop.core.arrays import Array

# Neighbours alone uncover a long run of hidden lines one at a time.
_REACHES = (8, 32, 16, 8, 4, 2)


def log_knowledge_gradient(mean: Array, covariance: Array, noise: float) -> Array:
    """The log of each candidate's expected gain in the highest posterior mean."""
    slopes = covariance / np.sqrt(noise + np.diag(covariance))[:, None]
    rows, a, b = _envelopes(mean, slopes)
    same = rows[1:] == rows[:-1]
    rise = np.diff(b)[same]
    terms = np.log(rise) + _log_tail(np.abs(np.diff(a)[same] / rise))
    return _log_sum_by_row(terms, rows[1:][same], len(slopes))


def first_best(values: Array) -> int:
    """The first index within rounding error of the maximum, so that ties fall alike on every machine."""
    return int(np.argmax(values >= values.max() - 1e-9 * (1 + abs(values.max()))))


def _envelopes(intercepts: Array, slopes: Array) -> tuple[Array, Array, Array]:
    """Row, intercept and slope of the lines on each row's envelope, in order of slope.

    All rows are pruned at once: a stack per row, in Python, takes longer than a trial may.
    """
    order = np.argsort(slopes, axis=1)
    a, b = intercepts[order], np.take_along_axis(slopes, order, axis=1)
    # A line can lead only if it starts above all flatter lines, or above all steeper ones.
    keep = (a >= np.maximum.accumulate(a, axis=1)) | (a >= np.maximum.accumulate(a[:, ::-1], axis=1)[:, ::-1])
    lines = (np.repeat(np.arange(len(keep)), keep.sum(axis=1)), a[keep], b[keep])
    for reach in _REACHES:
        left = ~(_below(*lines, 1, reach) | _below(*lines, reach, 1))
        lines = (lines[0][left], lines[1][left], lines[2][left])
    settled = []
    while len(lines[0]):
        hidden = _hidden(*lines)
        changed = np.zeros(len(slopes), bool)
        changed[lines[0][hidden]] = True
        active = changed[lines[0]]
        done, left = ~active, active & ~hidden
        settled.append([column[done] for column in lines])
        lines = (lines[0][left], lines[1][left], lines[2][left])
    rows, a, b = (np.concatenate(column) for column in zip(*settled, strict=True))
    return rows, a, b


def _hidden(rows: Array, a: Array, b: Array) -> Array:
    """Lines that never rise above their two neighbours."""
    hidden = _below(rows, a, b, 1, 1)
    if (parallel := (rows[1:] == rows[:-1]) & (b[1:] == b[:-1])).any():
        hidden[:-1] |= parallel & (a[1:] >= a[:-1])
        hidden[1:] |= parallel & (a[1:] < a[:-1])
    return hidden


def _below(rows: Array, a: Array, b: Array, back: int, ahead: int) -> Array:
    """Lines that never rise above both the one `back` places before and the one `ahead` places after."""
    below, count = np.zeros(len(rows), bool), max(len(rows) - back - ahead, 0)
    flat, own, steep = (slice(start, start + count) for start in (0, back, back + ahead))
    rise, next_rise = b[own] - b[flat], b[steep] - b[own]
    crossing = (rows[flat] == rows[steep]) & (rise > 0) & (next_rise > 0)
    below[own] = crossing & ((a[own] - a[flat]) * next_rise <= (a[steep] - a[own]) * rise)
    return below


def _log_tail(z: Array) -> Array:
    """log(pdf(z) - z cdf(-z)) for z >= 0, finite long after the difference has underflowed."""
    z = np.minimum(z, 1e100)
    far = z > 1e3
    near_z = np.where(far, 0.0, z)
    ratio = np.where(far, 1 / (z**2 + 3), 1 - near_z * np.sqrt(np.pi / 2) * erfcx(near_z / np.sqrt(2)))
    return np.asarray(np.log(ratio) - z**2 / 2 - np.log(2 * np.pi) / 2)


def _log_sum_by_row(terms: Array, rows: Array, n_rows: int) -> Array:
    peak = np.full(n_rows, -np.inf)
    np.maximum.at(peak, rows, terms)
    with np.errstate(divide="ignore"):
        return np.asarray(peak + np.log(np.bincount(rows, np.exp(terms - peak[rows]), n_rows)))
