"""Fit the phase forecast to a person's rest, and say how well it will do."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.rest import Rhythm
from closedloop.gates.phase.autoregressive import ArForecast
from closedloop.gates.phase.hindsight import Hindsight, fit_kernel
from closedloop.gates.phase.learned import fit_learned, spatial_components
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.shared.rhythm import analytic
from closedloop.gates.shared.working import SAMPLING_S, Working, windows

_TRUTH_EDGE_S = 0.3
_ROW_S = 0.016


@dataclass(frozen=True)
class PhaseModel:
    """All that the gate `phase` has learnt from a calibration."""

    matrix: Array
    """`(channels, signals)`: what the forecast reads."""
    forecast: Callable[[Array], complex]
    length: int
    """Of its window, in working samples."""
    ahead: float
    """From the window's last stream sample to the moment that is forecast, in stream samples."""
    frequency_hz: float
    amplitudes_uv: Array
    error_deg: float
    hindsight: Hindsight


def fit_phase(
    working: Working, weights: Array, good: list[int], rhythm: Rhythm, settings: PhaseSettings, age_s: float, step: int
) -> PhaseModel:
    """`age_s` is from the newest sample's event to the pulse. `step` is the stream samples in a working one."""
    rate_hz = working.rate_hz
    length, ahead = working.count(settings.window_s), working.count(age_s)
    trace = working.samples @ weights
    truth = analytic(trace, rate_hz, rhythm.band_hz)
    every_s = max(_ROW_S, len(trace) / rate_hz / 8000) if settings.method == "learned" else SAMPLING_S
    ends = working.ends(length, ahead + working.count(_TRUTH_EDGE_S), every_s)
    wanted = truth[ends - 1 + ahead]
    forecast: Callable[[Array], complex]
    if settings.method == "learned":
        matrix = np.c_[weights, spatial_components(working, good, rhythm)]
        forecast, held_out = fit_learned(working.samples @ matrix, ends, wanted, length, rate_hz, rhythm.peak_hz)
    else:
        matrix, forecast = weights[:, None], ArForecast(settings, rhythm.band_hz, rate_hz, ahead)
        held_out = np.array([forecast(window) for window in windows(trace[:, None], ends, length)])
    turn = np.angle(np.vdot(truth[:-1][working.clean[1:]], truth[1:][working.clean[1:]]))
    frequency_hz = float(np.clip(turn * rate_hz / (2 * np.pi), *rhythm.band_hz))
    kernel = fit_kernel(working, trace, truth, settings.hit_blank_s)
    return PhaseModel(
        matrix,
        forecast,
        length,
        ahead * step - (step - 1) / 2,
        frequency_hz,
        np.abs(held_out)[:: max(1, round(SAMPLING_S / every_s))],
        _error_at_pulses_deg(held_out, wanted, settings),
        Hindsight(weights, kernel, step, 360 * frequency_hz / (rate_hz * step)),
    )


def _error_at_pulses_deg(forecasts: Array, truth: Array, settings: PhaseSettings) -> float:
    """Pulses come soon after the amplitude passes its threshold, so the strongest moments are left out."""
    amplitudes = np.abs(forecasts)
    low = settings.amplitude_quantile
    if settings.patience_s:
        low = (low + max(low, settings.eager_quantile)) / 2
    chosen = (amplitudes >= np.quantile(amplitudes, low, method="lower")) & (
        amplitudes <= np.quantile(amplitudes, low + 0.8 * (1 - low), method="higher")
    )
    return float(np.degrees(np.abs(np.angle(forecasts[chosen] * truth[chosen].conj()))).mean())
