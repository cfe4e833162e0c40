"""A MagVenture X100. Its attributes are its panel, and the choices where public sources disagree."""

import math
from typing import Literal

from pylsl import local_clock

from simulators.emulators.terminal import TerminalEmulator

_POLYNOMIAL = 0b100110001  # x⁸ + x⁵ + x⁴ + 1


def _mirrored(byte: int) -> int:
    return int(f"{byte:08b}"[::-1], 2)


def checksum(payload: bytes) -> int:
    """CRC-8/Maxim, by long division."""
    remainder = int.from_bytes(bytes(map(_mirrored, payload))) << 8
    while remainder.bit_length() > 8:
        remainder ^= _POLYNOMIAL << (remainder.bit_length() - 9)
    return _mirrored(remainder)


def _words(*values: float) -> bytes:
    return b"".join((round(value) % 65536).to_bytes(2) for value in values)


class MagVentureEmulator(TerminalEmulator):
    """It starts in standard mode, with biphasic pulses, an external trigger and no delays."""

    reply_s = 0.02  # real ones take 20 to 80 ms

    def __init__(self, while_disabled: Literal["keeps", "ignores", "zeroes"] = "keeps") -> None:
        """`while_disabled` is what becomes of an amplitude that is sent before enabling."""
        super().__init__()
        self.while_disabled = while_disabled
        self.timing = 1
        """0 is sequence and 1 external trigger. With 2 and 3, a trigger starts the stored sequence."""
        self.sequence_pulses, self.sequence_interval_s = 5, 0.1
        self.input_delay_ms, self.output_delay_ms, self.charge_delay_ms = 0.0, 0.0, 0
        self.unanswered: set[int] = set()
        """The commands that this unit does not know."""
        self.announces_trains = self.reports_train_pulses = True
        self.pair_frames: Literal[1, 2] = 1
        self._train_s: list[float] = []
        self._delayed_s = math.inf
        self.mode, self.waveform, self.model = 0, 1, 1
        self.hung = False
        """After a malformed frame, as the real one may be."""
        self._buffer = b""

    def take(self, data: bytes) -> None:
        self._buffer += data
        while not self.hung and len(self._buffer) > 1 and len(self._buffer) >= (length := self._buffer[1] + 4):
            frame, self._buffer = self._buffer[:length], self._buffer[length:]
            self.hung = (frame[0], frame[-2], frame[-1]) != (0xFE, checksum(frame[2:-2]), 0xFF)
            if not self.hung:
                self._obey(list(frame[2:-2]))

    def trigger(self) -> None:
        if self.timing >= 2:
            self.start_train()
        elif self.input_delay_ms:
            self._delayed_s = local_clock() + self.input_delay_ms / 1000
        else:
            self.discharge()

    def start_train(self) -> None:
        """As its start button does."""
        if self.enabled and not self._train_s:
            self._set_train([local_clock() + n * self.sequence_interval_s for n in range(self.sequence_pulses)])

    def tick(self) -> None:
        if local_clock() >= self._delayed_s:
            self._delayed_s = math.inf
            self.discharge()
        if self._train_s and local_clock() >= self._train_s[0]:
            self._charged_s = -math.inf  # it keeps up with its own sequence
            self.discharge()
            self._set_train(self._train_s[1:] if self.enabled else [])

    def discharge(self) -> bool:
        if not super().discharge():
            return False
        self._charged_s += self.charge_delay_ms / 1000
        slope = max(1, round(1.5 * self.intensity))
        slopes = [(slope, 0)]
        if self.mode >= 2:  # twin and dual
            self.fired.append(self.fired[-1])
            slopes = [(slope, slope)] if self.pair_frames == 1 else [(slope, 0), (0, slope)]
        if self.reports_train_pulses or not self._train_s:
            for first, second in slopes:
                self._send(2, first, second, self._flags)
            self._send(3, self.temperature_c, 60, self._flags)
        return True

    def turn_knob(self) -> None:
        super().turn_knob()
        self._send(1, round(self.intensity), 0, self._flags)

    @property
    def _flags(self) -> int:
        return self.mode | self.waveform << 2 | self.enabled << 4 | self.model << 5

    def _obey(self, payload: list[int]) -> None:
        if payload[0] in self.unanswered:
            return
        status = (self._flags, 0, 3, 9, self.temperature_c, 60, round(self.intensity), 0)
        match payload:
            case [0]:
                self._send(0, *status)
            case [1, percent]:
                ignored = "stubborn" in self.faults or (self.while_disabled == "ignores" and not self.enabled)
                self.intensity = self.intensity if ignored or percent > 100 else percent
                self._send(1, round(self.intensity), 0, self._flags)
            case [2, enabled]:
                self._enable(bool(enabled))
            case [3, 1]:
                self.discharge()
            case [5]:
                self._send(5, *status, round(self.intensity), 0, 100, 100, 1, bool(self._train_s))
            case [10, 0]:
                delays = _words(10 * self.input_delay_ms, 10 * self.output_delay_ms, self.charge_delay_ms)
                self._send(10, 0, *delays)
            case [11, 0]:
                sequence = _words(10 / self.sequence_interval_s, self.sequence_pulses, 1, 10)
                self._send(11, 0, self.timing, *sequence, 0, 100, 1)

    def _enable(self, enabled: bool) -> None:
        if enabled and not self.enabled and self.while_disabled == "zeroes":
            self.intensity = 0
        self.enabled = enabled
        self._send(2, 0, 0, self._flags)
        if not enabled:
            self._set_train([])

    def _set_train(self, times_s: list[float]) -> None:
        was_running, self._train_s = bool(self._train_s), times_s
        if self.announces_trains and was_running != bool(times_s):
            self._send(8, 2, bool(times_s), self._flags)

    def _send(self, *payload: int) -> None:
        self.say(bytes([0xFE, len(payload), *payload, checksum(bytes(payload)), 0xFF]))
