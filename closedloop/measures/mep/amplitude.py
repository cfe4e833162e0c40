"""The motor-evoked potential: amplitude, latency, and rejection of a muscle that was already active."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Values
from closedloop.measures.base import Measurement
from closedloop.measures.mep.settings import MepSettings
from closedloop.stages.epoch import Epoch

_MAINS_HZ = (50.0, 60.0)
_HARMONICS = 5
_ONSET_SDS, _ONSET_SHARE, _RISE_SHARE = 3.0, 0.01, 0.2


def hum_designs(samples: int, rate_hz: float) -> list[Array]:
    """For each mains frequency, an offset and its harmonics as columns."""
    time_s, designs = np.arange(samples) / rate_hz, []
    for mains_hz in _MAINS_HZ:
        harmonics_hz = mains_hz * np.arange(1, _HARMONICS + 1)
        angles = 2 * np.pi * np.outer(time_s, harmonics_hz[harmonics_hz < 0.45 * rate_hz])
        designs.append(np.c_[np.ones(samples), np.cos(angles), np.sin(angles)])
    return designs


def without_hum(trace: Array, baseline: slice, rate_hz: float) -> Array:
    """Offset and mains are fitted on the baseline and carried on past the pulse: a notch filter would ring."""
    options: list[Array] = [
        trace - design @ np.linalg.lstsq(design[baseline], trace[baseline], rcond=None)[0]
        for design in hum_designs(len(trace), rate_hz)
    ]
    return min(options, key=lambda option: float(option[baseline].std()))


def onset_index(response: Array, noise_uv: float) -> int:
    """From the first clear rise, back to where the trace left the noise."""
    size = np.abs(response)
    rise = int(np.argmax(size >= _RISE_SHARE * size.max()))
    quiet = response[:rise] * np.sign(response[rise]) <= max(_ONSET_SDS * noise_uv, _ONSET_SHARE * size.max())
    return int(np.flatnonzero(quiet)[-1]) if quiet.any() else 0


def features(epoch: Epoch, channel: int, settings: MepSettings) -> tuple[float, float | None, float]:
    """The amplitude in µV, the latency in ms if there is an MEP, and the baseline's RMS in µV."""
    rate_hz, baseline, window = epoch.stream.rate_hz, epoch.span(settings.baseline_s), epoch.span(settings.window_s)
    trace = without_hum(epoch.data[channel].astype(float), baseline, rate_hz)
    amplitude_uv, rms_uv = float(np.ptp(trace[window])), float(trace[baseline].std())
    latency_ms = 1e3 * (window.start + onset_index(trace[window], rms_uv) - epoch.zero) / rate_hz
    return amplitude_uv, latency_ms if amplitude_uv >= settings.present_uv else None, rms_uv


def _wrong_activity(rms_uv: float, settings: MepSettings) -> str:
    if settings.contraction_uv is None:
        return f"pre-activation of {rms_uv:.0f} µV" if rms_uv > settings.preactivation_uv else ""
    low, high = settings.contraction_uv
    return "" if low <= rms_uv <= high else f"a contraction of {rms_uv:.1f} µV, outside {low:g} to {high:g}"


class Mep:
    """The MEP of one muscle."""

    def __init__(self, settings: MepSettings, stream: Stream) -> None:
        self.window_s = (settings.baseline_s[0], settings.window_s[1])
        muscles = [stream.index(settings.channel, "mep.channel")] if settings.channel else stream.of_kind("emg")
        if not muscles:
            raise InputError(f"{stream.name!r} has no EMG channel; set mep.channel, or emg.stream for a second stream")
        self.needs: tuple[int, ...] = (muscles[0],)

    def measure(self, epoch: Epoch, settings: MepSettings) -> Measurement:
        amplitude_uv, latency_ms, rms_uv = features(epoch.cropped(self.window_s), self.needs[0], settings)
        values: Values = {"mep_uv": amplitude_uv, "mep_latency_ms": latency_ms, "emg_rms_uv": rms_uv}
        rejection = _wrong_activity(rms_uv, settings)
        return Measurement(None if rejection else amplitude_uv, rejection, values)
