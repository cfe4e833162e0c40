"""A subject on a real LSL outlet, in real time."""

import secrets
import time

import pylsl

from closedloop.core.channels import kind_of
from closedloop.core.subject import Subject
from closedloop.core.target import Target

_HOLD_S = 0.003  # lets the coil's word on a pulse arrive before that pulse's sample is made


class Amplifier:
    def __init__(self, subject: Subject, name: str, block_s: float, delay_s: float) -> None:
        self._subject, self._delay_s = subject, delay_s
        self._size = max(1, round(block_s * subject.rate_hz))
        info = pylsl.StreamInfo(name, "EEG", len(subject.channels), subject.rate_hz, "float32", secrets.token_hex(4))
        info.set_channel_labels(list(subject.channels))
        info.set_channel_types([kind_of(label).upper() for label in subject.channels])
        info.set_channel_units("microvolts")
        self._outlet = pylsl.StreamOutlet(info, max_buffered=30)
        self._zero_s: float = pylsl.local_clock()
        self._sent = 0

    def wait(self) -> None:
        """Until the next block is due."""
        time.sleep(max(0.0, self._stamp_s() + _HOLD_S - pylsl.local_clock()))

    def push(self) -> None:
        self._outlet.push_chunk(self._subject.read(self._size), self._stamp_s())
        self._sent += self._size

    def stimulate(self, fired_s: float, target: Target) -> None:
        self._subject.stimulate(max(fired_s - self._zero_s, self._sent / self._subject.rate_hz), target)

    def _stamp_s(self) -> float:
        return self._zero_s + (self._sent + self._size - 1) / self._subject.rate_hz + self._delay_s
