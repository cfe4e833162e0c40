"""The phase slope index (Nolte et al. 2008) and its multivariate form (Basti et al. 2018)."""

from collections.abc import Callable

import numpy as np
from scipy import fft, signal

from closedloop.analysis.checks import as_trials, check_band
from closedloop.analysis.statistics import jackknife_sd, ratio
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

TAPERS = 5
_FEWEST_SEGMENTS = 3


def bins(samples: int, rate_hz: float, band_hz: tuple[float, float]) -> Array:
    frequency_hz = fft.rfftfreq(samples, 1 / rate_hz)
    return np.flatnonzero(
        (frequency_hz >= band_hz[0] - 1e-6) & (frequency_hz <= band_hz[1] + 1e-6) & (frequency_hz > 0)
    )


def spectra(trials: Array, rate_hz: float, band_hz: tuple[float, float]) -> Array:
    """`(segments, frequencies, channels)`. One trial would give a coherency of 1, so it is seen through tapers."""
    check_band((band_hz[0], min(band_hz[1], max(band_hz[0], rate_hz / 2))), rate_hz)
    samples = trials.shape[-1]
    if len(chosen := bins(samples, rate_hz, band_hz)) < 2 or samples <= 2 * TAPERS:
        raise InputError(
            f"{samples / rate_hz:.3g} s are too short for a phase slope at {band_hz[0]:g} to {band_hz[1]:g} Hz"
        )
    few = len(trials) < _FEWEST_SEGMENTS
    tapers = signal.windows.dpss(samples, (TAPERS + 1) / 2, TAPERS) if few else np.hanning(samples)[None]
    centred = trials - trials.mean(axis=-1, keepdims=True)
    values = fft.rfft(centred[:, None] * tapers[:, None])[..., chosen]
    return np.asarray(values.reshape(-1, *values.shape[2:]).swapaxes(1, 2))


def phase_slope(series: Array, rate_hz: float, band_hz: tuple[float, float]) -> tuple[Array, Array]:
    """Compute the phase slope index between every two channels (Nolte et al. 2008).

    Args:
        series: Trials of shape `(trials, channels, times)`, or one trial of shape `(channels, times)`. With fewer than
            three trials, five tapers of each stand in for them.
        rate_hz: The sampling rate.
        band_hz: The lowest and the highest frequency.

    Returns:
        The index, and the index divided by its jackknife standard deviation. Both have the shape `(leader, follower)`,
        so a positive value at `[i, j]` means that channel `i` leads channel `j`.

    Raises:
        InputError: The trials are too short to hold two frequencies of the band.
    """
    return _with_jackknife(_slope, spectra(as_trials(series, "series"), rate_hz, band_hz))


def multivariate_phase_slope(
    first: Array, second: Array, rate_hz: float, band_hz: tuple[float, float]
) -> tuple[float, float]:
    """Compute the phase slope index between two sets of channels (Basti et al. 2018).

    The result does not depend on how the channels within each set are mixed.

    Args:
        first: The first set, of shape `(trials, channels, times)` or `(channels, times)`.
        second: The second set, with the same trials and times.
        rate_hz: The sampling rate.
        band_hz: The lowest and the highest frequency.

    Returns:
        The index, and the index divided by its jackknife standard deviation. Both are positive if `first` leads.
    """
    first, second = as_trials(first, "first"), as_trials(second, "second")
    if first.shape[::2] != second.shape[::2]:
        raise InputError(f"first {first.shape} and second {second.shape} differ in their trials or times")
    values = spectra(np.concatenate([first, second], axis=1), rate_hz, band_hz)
    index, z = _with_jackknife(lambda cross: _multivariate_slope(cross, first.shape[1]), values)
    return float(index), float(z)


def _with_jackknife(index: Callable[[Array], Array], values: Array) -> tuple[Array, Array]:
    total = np.einsum("sfi,sfj->fij", values, values.conj())
    left_out = np.array([index(total - own[:, :, None] * own[:, None].conj()) for own in values])
    whole, sd = index(total), jackknife_sd(left_out)
    return whole, ratio(whole, sd * (sd > 1e-9))  # copies of one signal leave only rounding


def _slope(cross: Array) -> Array:
    size = np.sqrt(np.abs(np.einsum("fii->fi", cross)))
    coherency = ratio(cross, size[:, :, None] * size[:, None])
    return np.asarray((coherency[:-1].conj() * coherency[1:]).imag.sum(axis=0))


def _multivariate_slope(cross: Array, count: int) -> Array:
    own, other = slice(count), slice(count, None)
    both = (cross[:-1] + cross[1:]).real
    left, right = (np.linalg.pinv(both[:, part, part], 1e-9, hermitian=True) for part in (own, other))
    above, below = cross[1:, own, other], cross[:-1, other, own]
    terms = left @ above.imag @ right @ below.real + left @ above.real @ right @ below.imag
    return np.asarray(4 * np.einsum("fii->", terms))
