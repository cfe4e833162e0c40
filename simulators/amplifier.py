"""A subject on real LSL outlets, in real time."""

import secrets
import time
from typing import Any

import pylsl

from closedloop.core.channels import Stream
from closedloop.core.subject import Subject, new_markers, split_streams
from closedloop.core.target import Target
from closedloop.protocol.config import Config

_HOLD_S = 0.003  # lets the coil's word on a pulse arrive before that pulse's sample is made


def _outlet(stream: Stream, kind: str) -> pylsl.StreamOutlet:
    info = pylsl.StreamInfo(stream.name, kind, len(stream.channels), stream.rate_hz, "float32", secrets.token_hex(4))
    info.set_channel_labels(list(stream.channels))
    info.set_channel_types([own.upper() for own in stream.kinds])
    info.set_channel_units("microvolts")
    info.desc().append_child_value("simulated", "1")
    return pylsl.StreamOutlet(info, max_buffered=30)


class Amplifier:
    """Sends a subject's samples a block at a time, as an amplifier's app does."""

    hold_s = _HOLD_S

    def __init__(self, subject: Subject, name: str, config: Config) -> None:
        self._subject, self._delay_s = subject, config.eeg.arrival_s
        self._size = max(1, round(config.simulation.block_s * subject.rate_hz))
        streams, delays_s = split_streams(subject, name, config.emg.stream), (config.eeg.delay_s, config.emg.delay_s)
        parts = zip(streams, ("EEG", "EMG"), delays_s, strict=False)
        self._outlets = [(self._open(stream, kind), columns, delay_s) for (stream, columns), kind, delay_s in parts]
        self._markers = None
        if config.eeg.marker_stream:
            info = pylsl.StreamInfo(config.eeg.marker_stream, "Markers", 1, 0, "string", secrets.token_hex(4))
            self._markers = pylsl.StreamOutlet(info)
        self._zero_s: float = pylsl.local_clock()
        self._sent = 0

    def _open(self, stream: Stream, kind: str) -> Any:
        return _outlet(stream, kind)

    def wait(self) -> None:
        """Until the next block is due."""
        time.sleep(max(0.0, self._last_s() + self._delay_s + self.hold_s - pylsl.local_clock()))

    def push(self) -> None:
        samples = self._subject.read(self._size)
        for onset_s, text in new_markers(self._subject):
            if self._markers:
                self._markers.push_sample([text], self._zero_s + onset_s)
        for outlet, columns, delay_s in self._outlets:
            outlet.push_chunk(samples[:, columns], self._last_s() + delay_s)
        self._sent += self._size

    def stimulate(self, fired_s: float, target: Target) -> None:
        self._subject.stimulate(max(fired_s - self._zero_s, self._sent / self._subject.rate_hz), target)

    def _last_s(self) -> float:
        """When the next block's last sample happens."""
        return self._zero_s + (self._sent + self._size - 1) / self._subject.rate_hz
