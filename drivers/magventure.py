"""MagVenture X100 and R30."""

import itertools
import logging
import struct
import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pylsl import local_clock

from closedloop.core.target import Target
from closedloop.core.validation import validate
from closedloop.safety.device import UNASKED_FAULT
from drivers.course import Reading
from drivers.discharges import Discharges
from drivers.single_coil import LinkError, SerialSettings, SingleCoil

log = logging.getLogger("closedloop")
_START, _END = 0xFE, 0xFF
_STATUS, _AMPLITUDE, _ENABLE, _FIRE = range(4)
_LONG_STATUS, _DELAYS, _TIMING = 5, 10, 11
_DISCHARGE, _PAGE = 2, 8  # frames that come unasked
# Not every unit is known to answer these. Each has what it tells, and what the operator must check without it.
_OPTIONAL = {
    (_TIMING, 0): ("its timing", "a trigger does not start a sequence"),
    (_DELAYS, 0): ("its delays", "the trigger's input and output delays are 0"),
    (_LONG_STATUS,): ("whether a train is running", "none is"),
}
_TWIN, _BURST = 2, 3  # a mode, and a waveform
_LONGEST_BURST = 5
_TRAIN_FAULT = "it is running a train"
_ENABLING_S = 1.0
_ANSWER_S = 0.3
_LONGEST_PAYLOAD = 64


def crc8_maxim(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = (crc >> 1) ^ (0x8C if crc & 1 else 0)
    return crc


def frame(*payload: int) -> bytes:
    return bytes([_START, len(payload), *payload, crc8_maxim(bytes(payload)), _END])


def payloads(buffer: bytearray) -> Iterator[bytes]:
    """Takes the whole frames off the buffer."""
    while len(buffer) >= 2:
        sound = buffer[0] == _START and 0 < buffer[1] <= _LONGEST_PAYLOAD
        if sound and len(buffer) < buffer[1] + 4:
            return
        whole = bytes(buffer[: buffer[1] + 4])
        if not sound or whole != frame(*whole[2:-2]):
            buffer.clear()
            raise LinkError(f"the stimulator sent a garbled frame: {whole[:16].hex(' ')}")
        del buffer[: len(whole)]
        yield whole[2:-2]


def parse_status(payload: bytes) -> Reading:
    mode, waveform, enabled = payload[1] & 3, payload[1] >> 2 & 3, bool(payload[1] & 16)
    fault = "it is not in standard mode with single pulses" if mode or waveform == _BURST else ""
    return Reading(payload[7], enabled, enabled, payload[5], fault)


def timing_fault(payload: bytes) -> str:
    return "its timing is set to start a sequence; set it to external trigger" if payload[2] & 3 >= 2 else ""


def parse_delays(payload: bytes) -> tuple[str, float]:
    """What is wrong with them, and the charge delay in seconds."""
    input_delay, output_delay, charge_ms = struct.unpack_from(">HhH", payload, 2)
    delays = (("input", input_delay), ("output", output_delay))
    faults = [f"its trigger {name} delay is {tenths / 10:g} ms; set it to 0" for name, tenths in delays if tenths]
    return "; ".join(faults), charge_ms / 1000


def count_discharges(payload: bytes) -> int:
    """In one di/dt frame. One with no slope answers an enabling."""
    _, first, second, flags = payload
    count = bool(first) + bool(second and flags & 3 >= _TWIN)
    return count * _LONGEST_BURST if flags >> 2 & 3 == _BURST else count


class MagVenture(SingleCoil):
    """It reports each discharge, whoever asked for it."""

    sets_while_disabled = False

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._buffer = bytearray()
        self._writing = threading.Lock()  # a frame that is cut into can hang its port
        self._discharges = Discharges()
        self._queries = itertools.cycle(_OPTIONAL)
        self._answered: set[int] = set()
        self._timing_fault = self._delay_fault = ""
        self._charge_delay_s = self._enabled_s = 0.0
        super().__init__("magventure", validate(SerialSettings, settings), 38400, confirms=True)

    def greet(self) -> None:
        self._buffer.clear()

    def survey(self) -> None:
        for query, (what, advice) in _OPTIONAL.items():
            self._write(*query)
            deadline_s = local_clock() + _ANSWER_S
            while query[0] not in self._answered and local_clock() < deadline_s:
                self._listen()
            if query[0] not in self._answered:
                log.warning("warning: this stimulator does not tell %s; check on its panel that %s", what, advice)
        self.info = self.info.replace(recharge_s=self.info.recharge_s + self._charge_delay_s)

    def read(self) -> Reading:
        self._write(_STATUS)
        deadline_s = local_clock() + _ANSWER_S
        while local_clock() < deadline_s:
            if statuses := self._listen():
                return self._complete(statuses[-1])
        raise LinkError("the stimulator does not answer")

    def pause(self, duration_s: float) -> None:
        self._write(*next(self._queries))  # its answer is taken whenever it comes
        deadline_s = local_clock() + duration_s
        while local_clock() < deadline_s:
            self._listen()

    def send_intensity(self, percent: int, previous: int) -> float:
        self._write(_AMPLITUDE, percent)
        return max(self.info.recharge_s, 0.05 * (previous - percent))  # its status does not show the charge

    def send_enabled(self, enabled: bool) -> None:
        self._enabled_s = local_clock()
        self._write(_ENABLE, enabled)

    def before_firing(self) -> None:
        self._discharges.ask(local_clock())

    def send_fire(self) -> None:
        self._write(_FIRE, 1)

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        """It reports the current's slope after each discharge."""
        fired_s = super().fire(fire_s, target, sham)
        if not self._discharges.confirmed.wait(_ANSWER_S):
            raise LinkError("the stimulator reported no discharge")
        if self.reading.intensity != round(target.intensity):
            raise LinkError(f"the intensity was changed to {self.reading.intensity}% as it fired")
        return fired_s

    def unasked(self) -> int:
        return self._discharges.unasked

    def _complete(self, status: Reading) -> Reading:
        """With what the other frames have told."""
        charged_s = self._enabled_s + _ENABLING_S
        if self._charge_delay_s:
            charged_s = max(charged_s, self._discharges.last_s + self._charge_delay_s + self._settings.recharge_s)
        train = _TRAIN_FAULT if self._discharges.train_running else ""
        fault = train or status.fault or self._timing_fault or self._delay_fault
        return replace(status, charged=status.charged and local_clock() > charged_s, fault=fault)

    def _write(self, *payload: int) -> None:
        with self._writing:
            self.port.write(frame(*payload))

    def _listen(self) -> list[Reading]:
        self._discharges.settle(local_clock())
        self._buffer += self.port.read(self.port.in_waiting or 1)
        statuses = []
        for payload in payloads(self._buffer):
            if payload[0] == _STATUS and len(payload) == 9:
                statuses.append(parse_status(payload))
            elif payload[0] == _AMPLITUDE and len(payload) == 4:
                # Known at once, so that a turn of the knob stops the very next pulse.
                statuses = [replace(status, intensity=payload[1]) for status in statuses]
                if hasattr(self, "reading"):
                    self.reading = replace(self.reading, intensity=payload[1])
            elif payload[0] == _DISCHARGE and len(payload) == 4:
                self._hear_discharges(count_discharges(payload))
            else:
                self._hear_panel(payload)
        return statuses

    def _hear_discharges(self, count: int) -> None:
        before = self.unasked()
        if count:
            self._discharges.report(count, local_clock())
        if self.unasked() > before:
            self.alarm(UNASKED_FAULT)

    def _hear_panel(self, payload: bytes) -> None:
        kind, length = payload[0], len(payload)
        if (kind, length) in ((_LONG_STATUS, 15), (_PAGE, 4)):
            running = bool(payload[2 if kind == _PAGE else 14])
            self._discharges.train(running, local_clock())
            if running:
                self.alarm(_TRAIN_FAULT)
        elif kind == _TIMING and length >= 3:
            self._timing_fault = timing_fault(payload)
        elif kind == _DELAYS and length >= 8:
            self._delay_fault, self._charge_delay_s = parse_delays(payload)
        else:
            return
        self._answered.add(kind)
