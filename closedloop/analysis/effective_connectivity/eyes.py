"""Eye movements, found by second-order blind identification (Belouchrani et al. 1993)."""

from itertools import combinations

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array

_COMPONENTS = 20  # the eyes are among the largest
_LAGS_S = (0.004, 0.008, 0.012, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2)
_SWEEPS, _SMALLEST_TURN = 30, 1e-4
_SLOW_HZ, _SLOW_SHARE = 6.0, 0.7
_FRONT, _FRONT_SHARE, _FRONT_FACTOR = 0.75, 0.5, 3.0


def eye_projector(trials: Array, rate_hz: float, directions: Array) -> tuple[Array, int]:
    """What removes the components that are slow and lie at the forehead, and their number."""
    mixing, unmixing = sobi(trials, rate_hz)
    frequency_hz, power = signal.periodogram(unmixing @ trials[:: 1 + len(trials) // 100], rate_hz, "hann")
    power = power.sum(axis=0)
    slow = power[:, frequency_hz < _SLOW_HZ].sum(axis=1) > _SLOW_SHARE * power.sum(axis=1)
    front, energy = directions[:, 1] > _FRONT, np.square(mixing - np.median(mixing, axis=0))
    share = energy[front].sum(axis=0) / energy.sum(axis=0)
    eyes = slow & (share > max(_FRONT_SHARE, min(0.9, _FRONT_FACTOR * front.mean())))
    return np.eye(len(mixing)) - mixing[:, eyes] @ unmixing[eyes], int(eyes.sum())


def sobi(trials: Array, rate_hz: float) -> tuple[Array, Array]:
    """Mixing `(channels, components)` and unmixing, from trials without offsets."""
    variances, axes = np.linalg.eigh(_lagged(trials, 0))
    kept = np.flatnonzero(variances > 1e-6 * variances[-1])[-_COMPONENTS:]
    whitener = (axes[:, kept] / np.sqrt(variances[kept])).T
    white = whitener.astype(trials.dtype) @ trials
    lags = {max(1, round(lag_s * rate_hz)) for lag_s in _LAGS_S if lag_s * rate_hz < trials.shape[-1] / 2}
    unmixing = _diagonalise(np.array([_lagged(white, lag) for lag in sorted(lags)])) @ whitener
    return np.linalg.pinv(unmixing), unmixing


def _lagged(trials: Array, lag: int) -> Array:
    total = np.sum([trial[:, lag:] @ trial[:, : trial.shape[1] - lag].T for trial in trials], axis=0, dtype=float)
    return np.asarray((total + total.T) / (2 * len(trials) * (trials.shape[-1] - lag)))


def _diagonalise(matrices: Array) -> Array:
    """The rotation that makes them all most nearly diagonal, a plane at a time."""
    rotation = np.eye(matrices.shape[1])
    for _ in range(_SWEEPS):
        largest = 0.0
        for one, two in combinations(range(len(rotation)), 2):
            apart, across = matrices[:, one, one] - matrices[:, two, two], 2 * matrices[:, one, two]
            angle = np.arctan2(2 * apart @ across, apart @ apart - across @ across) / 4
            if abs(angle) > _SMALLEST_TURN:
                turn, pair = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]), [one, two]
                matrices[:, pair] = turn @ matrices[:, pair]
                matrices[:, :, pair] = matrices[:, :, pair] @ turn.T
                rotation[pair] = turn @ rotation[pair]
                largest = max(largest, abs(angle))
        if not largest:
            break
    return rotation
