"""What a protocol asks of the calibration, checked against the stream before any EEG arrives."""

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.protocol import Config
from closedloop.core.rest import LeadField
from closedloop.states.signals import placed_channels, weighted_channels


def check_needs(config: Config, stream: Stream, own_head: LeadField | None) -> set[int]:
    """The channels that the signals name."""
    named: set[int] = set()
    for name, signal in config.used_signals.items():
        setting = name if name == "phase.weights" else f"signals.{name}"
        named |= set(weighted_channels(signal, stream, setting))
        if signal.mni_mm or signal.ica:
            placed_channels(stream, stream.of_kind("eeg"), own_head, setting)
    phase = config.phase
    bands_hz = {
        "phase.band_hz": config.follows_rhythm and (phase.search_hz if phase.band_hz == "auto" else phase.band_hz),
        "power.band_hz": "power" in config.gates and config.power.band_hz,
        "erd.band_hz": "erd" in config.gates and config.erd.band_hz,
    }
    highest_hz = 0.4 * min(stream.rate_hz, 250.0)
    for setting, band_hz in bands_hz.items():
        if isinstance(band_hz, tuple) and not 1 <= band_hz[0] < band_hz[1] <= highest_hz:
            raise InputError(f"{setting} must lie within 1 to {highest_hz:g} Hz for this stream")
    return named
