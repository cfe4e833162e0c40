"""A MagVenture X100 with MagOption. Its attributes are its panel, and the choices where public sources disagree."""

import math
from typing import Literal

from pylsl import local_clock

from closedloop.core.target import Target
from simulators.emulators.terminal import TerminalEmulator

_POLYNOMIAL = 0b100110001  # x⁸ + x⁵ + x⁴ + 1
# The modes and the waveforms of an R30, an X100, and each with MagOption.
_MODES = {0: (0,), 1: (0,), 2: (0, 2, 3), 3: (0, 1, 2, 3)}
_WAVEFORMS = {0: (1,), 1: (0, 1, 3), 2: (0, 1), 3: (0, 1, 2, 3)}
# An interval's index grows by one for each step down from the longest: from, to and step, in ms.
_BURST_DIAL = ((100, 20, 1), (20, 10, 0.5), (10, 0.5, 0.1))
_PAIR_DIAL = ((3000, 1000, 100), (1000, 500, 50), (500, 100, 10), (100, 20, 1), (20, 10, 0.5), (10, 1, 0.1))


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


def _index(interval_ms: float, mode: int) -> int:
    dial = _PAIR_DIAL if mode >= 2 else _BURST_DIAL
    return sum(round((top - min(top, max(bottom, interval_ms))) / step) for top, bottom, step in dial)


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
        self.repeats_first = False
        """Whether the second of a pair's two frames has both slopes."""
        self.direction, self.burst_pulses, self.interval_ms, self.ratio, self.second_amplitude = 0, 2, 10.0, 1.0, 0
        self.change_s = 0.9
        """A new mode shows only after this long."""
        self._change: tuple[float, list[int]] | None = None
        self._reports: list[tuple[float, int, int]] = []
        self._train_s: list[float] = []
        self._delayed_s = math.inf
        self.mode, self.waveform, self.model = 0, 1, 3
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
        self._report()
        if self._change and local_clock() >= self._change[0]:
            self._set_mode(*self._change[1])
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
        first_s, later = self.fired[-1][0], self._later_amplitudes()
        for place, amplitude in enumerate(later, 1):
            self.fired.append((first_s + place * self.interval_ms / 1000, Target(intensity=amplitude)))
        last_s, (a, b) = self.fired[-1][0], (max(1, round(1.5 * each)) for each in (self.intensity, self._amplitude_b))
        if self.reports_train_pulses or not self._train_s:
            if self.mode < 2:
                self._reports.append((first_s, a, 0))
            elif self.pair_frames == 1:
                self._reports.append((last_s, a, b))
            else:
                self._reports += [(first_s, a, 0), (last_s, a * self.repeats_first, b)]
            self._report()
        return True

    def _later_amplitudes(self) -> list[float]:
        if self.mode >= 2:
            return [self._amplitude_b]
        return [self.intensity] * (self.burst_pulses - 1) if self.waveform == 3 else []

    @property
    def _amplitude_b(self) -> float:
        return {2: min(100, round(self.intensity * self.ratio, 6)), 3: self.second_amplitude}.get(self.mode, 0)

    def _report(self) -> None:
        while self._reports and self._reports[0][0] <= local_clock():
            self._send(2, *self._reports.pop(0)[1:], self._flags)
            self._send(3, self.temperature_c, 60, self._flags)

    def _set_mode(self, model: int, mode: int, direction: int, waveform: int, fewer: int, *words: int) -> None:
        """A request for what this unit lacks changes nothing."""
        self._change = None
        if model == self.model and mode in _MODES[model] and waveform in _WAVEFORMS[model]:
            self.mode, self.direction, self.waveform, self.burst_pulses = mode, direction, waveform, 5 - fewer
            least_ms = 0.5 if mode < 2 else 1.0 if waveform else 2.0
            self.interval_ms = max(least_ms, (256 * words[0] + words[1]) / 10)
            self.ratio = round((256 * words[2] + words[3]) / 5) / 20

    def turn_knob(self) -> None:
        super().turn_knob()
        self._send(1, round(self.intensity), round(self._amplitude_b), self._flags)

    @property
    def _flags(self) -> int:
        return self.mode | self.waveform << 2 | self.enabled << 4 | self.model << 5

    def _obey(self, payload: list[int]) -> None:
        if payload[0] in self.unanswered:
            return
        match payload:
            case [1, percent, *second]:
                self._set_amplitudes(percent, second[0] if second and self.mode == 3 else self.second_amplitude)
            case [2, enabled]:
                self._enable(bool(enabled))
            case [3, 1]:
                self.discharge()
            case [9, 1, *request] if len(request) == 9:
                self._change = (local_clock() + self.change_s, request)
            case _:
                self._tell(payload)

    def _tell(self, query: list[int]) -> None:
        status = (self._flags, 0, 3, 9, self.temperature_c, 60, round(self.intensity), round(self._amplitude_b))
        match query:
            case [0]:
                self._send(0, *status)
            case [5]:
                self._send(5, *status, round(self.intensity), 0, 100, 100, 1, bool(self._train_s))
            case [9, 0, *_]:
                index = _index(self.interval_ms, self.mode).to_bytes(2, "little")
                mode = (self.model, self.mode, self.direction, self.waveform, 5 - self.burst_pulses)
                self._send(9, 0, *mode, *index, round((5 - self.ratio) / 0.05))
            case [10, 0]:
                delays = _words(10 * self.input_delay_ms, 10 * self.output_delay_ms, self.charge_delay_ms)
                self._send(10, 0, *delays)
            case [11, 0]:
                sequence = _words(10 / self.sequence_interval_s, self.sequence_pulses, 1, 10)
                self._send(11, 0, self.timing, *sequence, 0, 100, 1)

    def _set_amplitudes(self, first: int, second: int) -> None:
        ignored = "stubborn" in self.faults or (self.while_disabled == "ignores" and not self.enabled)
        if not ignored and max(first, second) <= 100:
            self.intensity, self.second_amplitude = first, second
        self._send(1, round(self.intensity), round(self._amplitude_b), self._flags)

    def _enable(self, enabled: bool) -> None:
        if enabled and not self.enabled and self.while_disabled == "zeroes":
            self.intensity = self.second_amplitude = 0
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
