"""Band power and iPLV of one window. Filter and Hilbert transform are one matrix, made once."""

import numpy as np
from scipy import signal, stats

from closedloop.core.arrays import Array

_PAD_S = 2.0


class BandWindow:
    """The analytic signal of a window of fixed length, in one band."""

    def __init__(self, band_hz: tuple[float, float], rate_hz: float, length: int) -> None:
        """A fourth-order Butterworth band-pass, both ways, on a window that has lost its trend and is padded."""
        self.length = length
        pad = round(_PAD_S * rate_hz)
        padded = np.pad(signal.detrend(np.eye(length), axis=0), ((pad, pad), (0, 0)))
        band = signal.sosfiltfilt(signal.butter(2, band_hz, "bandpass", fs=rate_hz, output="sos"), padded, axis=0)
        # The envelope and phase differences change no faster than the band is wide.
        stride = max(1, min(length // 25, int(rate_hz / (3 * (band_hz[1] - band_hz[0])))))
        matrix = signal.hilbert(band, axis=0)[pad + stride // 2 : pad + length : stride]
        self._real, self._imaginary = np.ascontiguousarray(matrix.real), np.ascontiguousarray(matrix.imag)

    def analytic(self, window: Array) -> Array:
        """From `(..., times, signals)`, at fewer times."""
        values: Array = self._real @ window + 1j * (self._imaginary @ window)
        return values

    def power_uv2(self, window: Array) -> Array:
        """The median over time of the first signal's instantaneous power."""
        return np.asarray(np.median(np.abs(self.analytic(window)[..., 0]) ** 2, axis=-1) / 2)

    def lag(self, window: Array) -> Array:
        """The mean sine of the first signal's phase lead over each other one. Its size is the iPLV."""
        values = self.analytic(window)
        cross = values[..., :1] * values[..., 1:].conj()
        sines: Array = (cross.imag / (abs(cross) + 1e-30)).sum(axis=-2) / cross.shape[-2]
        return sines


def lag_is_consistent(lags: Array) -> bool:
    """Whether any link of `(separate windows, links)` leads or lags on average, at 1% overall."""
    if len(lags) < 3:
        return False
    t = np.abs(lags.mean(axis=0)) * np.sqrt(len(lags)) / (lags.std(axis=0, ddof=1) + 1e-9)
    return bool((2 * stats.t.sf(t, len(lags) - 1) * lags.shape[1] < 0.01).any())
