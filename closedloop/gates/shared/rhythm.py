"""The individual peak, and the phase that hindsight gives."""

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array


def spectrum(traces: Array, rate_hz: float) -> tuple[Array, Array]:
    """Welch's, along the first axis, at 0.1 Hz."""
    length = min(len(traces), round(2 * rate_hz))
    frequency_hz, power = signal.welch(traces, rate_hz, nperseg=length, nfft=round(10 * rate_hz), axis=0)
    return frequency_hz, power + 1e-20


def find_peak(frequency_hz: Array, power: Array, band_hz: tuple[float, float]) -> tuple[float, float]:
    """Frequency and height in dB of the band's largest excess over a power law fitted on either side."""
    low, high = band_hz
    sides = ((frequency_hz >= low / 4) & (frequency_hz <= 0.8 * low)) | (
        (frequency_hz >= 1.15 * high) & (frequency_hz <= 2.7 * high)
    )
    inside = (frequency_hz >= low - 0.05) & (frequency_hz <= high + 0.05)
    line = np.polyfit(np.log(frequency_hz[sides]), np.log(power[sides]), 1)
    background = np.exp(np.polyval(line, np.log(frequency_hz[inside])))
    peak = np.argmax(power[inside] - background)
    return float(frequency_hz[inside][peak]), float(10 * np.log10(power[inside][peak] / background[peak]))


def analytic(traces: Array, rate_hz: float, band_hz: tuple[float, float]) -> Array:
    """After a zero-phase FIR of 1 s, along the first axis. It needs the future, so it serves as the truth."""
    taps = signal.firwin(int(rate_hz) | 1, band_hz, pass_zero=False, fs=rate_hz)
    both_ways = np.convolve(taps, taps).reshape(-1, *[1] * (traces.ndim - 1))
    return np.asarray(signal.hilbert(signal.fftconvolve(traces, both_ways, "same", axes=0), axis=0))
