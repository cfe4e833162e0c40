"""The learned forecast: one linear filter from the recent past of all channels to the true analytic signal.

The followed signal gets a free weight per lag. The other channels enter through their strongest spatial
components in the band, each through two damped resonators, which keeps the number of weights small.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from closedloop.core.arrays import Array
from closedloop.core.rest import Rhythm
from closedloop.dsp.filters import band_pass
from closedloop.gates.phase.ridge import fit_ridge
from closedloop.gates.shared.working import Working, windows

_COMPONENTS = 10
_DECAYS_S = (0.04, 0.12)
_COMPONENT_SCALES = (0.1, 0.3)


@dataclass(frozen=True)
class LearnedForecast:
    """Forecasts the analytic signal with a filter that was fitted to the person's rest."""

    kernel: Array
    """`(2, times, signals)`: the real and the imaginary part."""

    def __call__(self, window: Array) -> complex:
        real, imaginary = (self.kernel.reshape(2, -1) @ window.ravel()).tolist()
        return complex(real, imaginary)


def spatial_components(working: Working, good: list[int], rhythm: Rhythm) -> Array:
    """`(channels, components)`, half whitened so that weak ones get a say without getting all of it."""
    matrix = np.zeros((working.samples.shape[1], min(_COMPONENTS, len(good))))
    if good:
        band = band_pass(working.samples[:, good].T, rhythm.band_hz, working.rate_hz, 4)[:, working.clean]
        variances, vectors = np.linalg.eigh(band @ band.T)
        variances = np.maximum(variances / max(variances[-1], 1e-30), 1e-4)
        matrix[good] = (vectors / variances**0.25)[:, ::-1][:, :_COMPONENTS]
    return matrix


def fit_learned(
    signals: Array, ends: Array, truth: Array, length: int, rate_hz: float, peak_hz: float
) -> tuple[LearnedForecast, Array]:
    """The filter for windows of `signals` (the followed one first), and its cross-validated forecasts."""
    lags = windows(signals[:, 0], ends, length)
    lags = lags - lags.mean(axis=1, keepdims=True)
    resonators = _resonators(length, rate_hz, peak_hz)
    outputs = [
        signal.fftconvolve(signals[:, 1:], taps[::-1, None], "valid", axes=0)[ends - length] for taps in resonators
    ]
    others = np.concatenate(outputs, axis=1) if signals.shape[1] > 1 else np.empty((len(ends), 0))
    unit = max(float(lags.var()), 1e-12)
    balance = np.sqrt(unit / max(float(np.square(others).sum()) / max(others.size, 1), 1e-12))
    margin = round(length / np.median(np.diff(ends)))
    fits = {
        scale: fit_ridge(np.c_[lags, scale * balance * others], truth, unit=unit, margin=margin)
        for scale in _COMPONENT_SCALES
    }
    scale = min(fits, key=lambda key: fits[key].loss)
    own, mixed = np.split(fits[scale].weights, [length])
    kernel = np.c_[own - own.mean(), scale * balance * resonators.T @ mixed.reshape(len(resonators), -1)]
    return LearnedForecast(np.ascontiguousarray([kernel.real, kernel.imag])), fits[scale].held_out


def _resonators(length: int, rate_hz: float, peak_hz: float) -> Array:
    """`(4, length)` real kernels that ignore an offset."""
    age_s = np.arange(length)[::-1] / rate_hz
    kernels = []
    for decay_s in _DECAYS_S:
        envelope = np.exp(-age_s / decay_s)
        wave = envelope * np.exp(2j * np.pi * peak_hz * age_s)
        wave -= envelope * wave.sum() / envelope.sum()
        kernels += [part / np.linalg.norm(part) for part in (wave.real, wave.imag)]
    return np.array(kernels)
