"""The imaginary phase-locking value of short trials."""

import numpy as np
from scipy import linalg, signal

from closedloop.analysis.checks import as_trials, check_band
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.dsp.filters import band_pass

_PAD_S, _ORDER_S = 0.064, 0.03
_KEPT_HZ = 25.0  # phase differences change no faster than the band is wide


def iplv(series: Array, rate_hz: float, band_hz: tuple[float, float], seed: int = 0) -> Array:
    """Compute the imaginary phase-locking value between one channel and each of the others, within each trial.

    Args:
        series: Trials of shape `(trials, channels, times)`, or one trial of shape `(channels, times)`.
        rate_hz: The sampling rate.
        band_hz: The lowest and the highest frequency of the rhythm.
        seed: The index of the seed channel. It has nothing to do with randomness.

    Returns:
        Values from 0 to 1, of shape `(trials, channels)`. The seed's own is 0.
    """
    trials = as_trials(series, "series")
    if not -trials.shape[1] <= seed < trials.shape[1]:
        raise InputError(f"the seed {seed} is not among {trials.shape[1]} channels")
    values = analytic(trials, rate_hz, band_hz)
    return np.asarray(np.abs(lags(values[:, seed], values)))


def lags(seed: Array, targets: Array) -> Array:
    """The mean sine of the seed's lead over each target. Its size is the iPLV."""
    cross = seed[..., None, :] * targets.conj()
    return np.asarray((cross.imag / (np.abs(cross) + 1e-30)).mean(axis=-1))


def analytic(trials: Array, rate_hz: float, band_hz: tuple[float, float]) -> Array:
    """Filtered both ways, padded by a forecast, and Hilbert-transformed; at fewer times."""
    check_band(band_hz, rate_hz)
    times, pad, order = trials.shape[-1], max(1, round(_PAD_S * rate_hz)), max(2, round(_ORDER_S * rate_hz))
    if not 0 < band_hz[0] < band_hz[1] < rate_hz / 2 or times < max(16, 4 * order):
        raise InputError(f"{times} samples at {rate_hz:g} Hz are too few for {band_hz[0]:g} to {band_hz[1]:g} Hz")
    stride = max(1, int(rate_hz / max(_KEPT_HZ, 3 * (band_hz[1] - band_hz[0]))))
    padded = (_padded(band_pass(trial, band_hz, rate_hz, 4), order, pad) for trial in trials.astype(float))
    return np.array([signal.hilbert(own)[:, pad : pad + times : stride] for own in padded], np.complex64)


def _padded(trial: Array, order: int, pad: int) -> Array:
    """One Yule-Walker model for all channels keeps this linear, so that it holds for every source as well."""
    times = trial.shape[1]
    correlation = np.array([np.vdot(trial[:, lag:], trial[:, : times - lag]) for lag in range(order + 1)])
    padded = np.pad(trial, ((0, 0), (pad, pad)))
    if correlation[0] > 0:
        weights = linalg.solve_toeplitz(correlation[:-1], correlation[1:])
        for step in range(pad):
            end, start = pad + times + step, pad - step
            padded[:, end] = padded[:, end - order : end] @ weights[::-1]
            padded[:, start - 1] = padded[:, start : start + order] @ weights
    return padded
