"""The size of an early TEP, and what else dominates an average."""

import numpy as np
from scipy.special import stdtrit

from closedloop.core.arrays import Array

EARLY_MS = (15.0, 50.0)
FEWEST_TRIALS = 5
_DECAY_MS, _DECAY_UV, _DECAY_SHARE = (20.0, 80.0), 10.0, 0.8
_MUSCLE_MS, _AFTER_MUSCLE_MS, _MUSCLE_UV = (0.0, 25.0), (25.0, 60.0), 25.0
_N100_MS, _P200_MS, _VERTEX_UV = (90.0, 120.0), (170.0, 220.0), 6.0
_NOISE_SDS = 6.0


def within(times_ms: Array, window_ms: tuple[float, float]) -> Array:
    return np.asarray((times_ms >= window_ms[0] - 1e-6) & (times_ms <= window_ms[1] + 1e-6))


def peak_to_peak(trials: Array) -> tuple[float, float]:
    """Of the mean of `(trials, times)`, with its standard error.

    The range of a mean is positive in pure noise too. So each trial is read at the times at which the mean of the
    other trials has its peak and its trough, and noise alone gives 0 on average.
    """
    count, total = len(trials), trials.sum(axis=0)
    values = _read(trials, total - trials)
    # Trial j helps to choose the times for trial i and the reverse, so their values covary. `swing[i, j]` is what
    # j's say changes in i's noise, and the products of the two directions estimate that covariance.
    noise = trials - total / count
    without_both = total - trials[:, None] - trials[None]
    swing = _read(noise, total - trials)[:, None] - _read(noise[:, None], without_both)
    np.fill_diagonal(swing, 0)
    shared = max(0.0, float(np.sum(swing * swing.T))) / count**2
    return float(values.mean()), float(np.sqrt(values.var(ddof=1) / count + shared))


def _read(traces: Array, guides: Array) -> Array:
    peak, trough = guides.argmax(axis=-1)[..., None], guides.argmin(axis=-1)[..., None]
    return np.asarray(np.take_along_axis(traces, peak, -1) - np.take_along_axis(traces, trough, -1))[..., 0]


def decay_uv(mean: Array, times_ms: Array) -> Array:
    """For each channel, how far it falls back from 20 to 80 ms, if a decay explains it. Else 0."""
    late = within(times_ms, _DECAY_MS)
    fit = _best_decay(mean[:, late], times_ms[late])
    fall = np.abs(fit[:, 0] - fit[:, -1])
    explains = np.sum(fit**2, axis=1) > _DECAY_SHARE * np.sum(mean[:, late] ** 2, axis=1)
    return np.where(explains & (fall > np.maximum(_DECAY_UV, _NOISE_SDS * _noise_uv(mean, times_ms))), fall, 0.0)


def muscle_uv(mean: Array, times_ms: Array) -> Array:
    """For each channel, the range before 25 ms that no decay explains, if it dwarfs what follows. Else 0."""
    after = within(times_ms, (1.0, _DECAY_MS[1]))
    times, rest = times_ms[after], mean[:, after] - _best_decay(mean[:, after], times_ms[after])
    if not within(times, _MUSCLE_MS).any():
        return np.zeros(len(mean))
    early, later = (np.ptp(rest[:, within(times, each)], axis=1) for each in (_MUSCLE_MS, _AFTER_MUSCLE_MS))
    # A decay of a shape between those that are tried leaves a little of itself behind.
    misfit = 0.25 * np.ptp(mean[:, after], axis=1)
    least = np.maximum.reduce([2 * later, misfit, _NOISE_SDS * _noise_uv(mean, times_ms)])
    return np.where(early > np.maximum(least, _MUSCLE_UV), early, 0.0)


def vertex_uv(trials: Array, times_ms: Array, early_uv: float) -> float:
    """P200 minus N100 in `(trials, times)`, if it is large, certain, and above the early response. Else 0."""
    sizes = trials[:, within(times_ms, _P200_MS)].mean(axis=1) - trials[:, within(times_ms, _N100_MS)].mean(axis=1)
    sizes = sizes[np.isfinite(sizes)]
    if len(sizes) < FEWEST_TRIALS:
        return 0.0
    chance_uv = stdtrit(len(sizes) - 1, 0.995) * sizes.std(ddof=1) / np.sqrt(len(sizes))
    return float(sizes.mean()) if sizes.mean() > max(_VERTEX_UV, early_uv, chance_uv) else 0.0


def _best_decay(mean: Array, times_ms: Array) -> Array:
    """Electrodes discharge as a power of time, and amplifiers recover exponentially."""
    powers = times_ms ** -np.arange(1, 2.6, 0.25)[:, None]
    shapes = np.vstack([powers, np.exp(-times_ms / np.geomspace(8, 128, 9)[:, None])])
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    sizes = mean @ shapes.T
    best = np.abs(sizes).argmax(axis=1)
    return np.asarray(sizes[np.arange(len(mean)), best, None] * shapes[best])


def _noise_uv(mean: Array, times_ms: Array) -> Array:
    before = mean[:, times_ms < -10]  # a long pattern's cut leaves none
    return np.asarray(before.std(axis=1)) if before.size else np.zeros(len(mean))
