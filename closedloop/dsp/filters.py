"""Filters on `(..., times)` arrays."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import signal
from scipy.interpolate import PchipInterpolator

from closedloop.core.arrays import Array


@lru_cache(maxsize=32)
def _butterworth(order: int, band_hz: tuple[float, float], rate_hz: float) -> Array:
    return np.asarray(signal.butter(order // 2, band_hz, "bandpass", fs=rate_hz, output="sos"))


def band_pass(data: Array, band_hz: tuple[float, float], rate_hz: float, order: int) -> Array:
    """A Butterworth band-pass of that order, run forward and backward."""
    return np.asarray(signal.sosfiltfilt(_butterworth(order, band_hz, rate_hz), data))


def bridge(data: Array, span: slice) -> Array:
    """A copy with `span` replaced by a shape-preserving cubic through its neighbours."""
    bridged = np.array(data, dtype=float)
    known = np.r_[max(span.start - 2, 0) : span.start, span.stop : min(span.stop + 2, data.shape[-1])]
    bridged[..., span] = PchipInterpolator(known, bridged[..., known], axis=-1)(np.arange(span.start, span.stop))
    return bridged


def block_means(samples: Array, step: int) -> Array:
    """Each `step` rows of `(samples, channels)` as one: decimation that adds no delay of its own."""
    if step == 1:
        return samples
    with np.errstate(invalid="ignore", over="ignore"):
        means: Array = samples[: len(samples) // step * step].reshape(-1, step, samples.shape[1]).sum(axis=1) / step
    return means


def resample(data: Array, rate_hz: float, new_rate_hz: float, *, periodic: bool = False) -> Array:
    ratio = Fraction(new_rate_hz / rate_hz).limit_denominator(1000)
    padding = "wrap" if periodic else "line"
    return np.asarray(signal.resample_poly(data, ratio.numerator, ratio.denominator, axis=-1, padtype=padding))
