"""MagVenture X100 and R30."""

import threading
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from pylsl import local_clock

from closedloop.core.target import Target
from closedloop.core.validation import validate
from drivers.single_coil import LinkError, Reading, SerialSettings, SingleCoil

_START, _END = 0xFE, 0xFF
_STATUS, _AMPLITUDE, _ENABLE, _FIRE = range(4)
_DISCHARGE = 2  # a frame that comes unasked
_BURST = 3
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


class MagVenture(SingleCoil):
    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._buffer = bytearray()
        self._writing = threading.Lock()  # a frame that is cut into can hang its port
        self._discharged = threading.Event()
        super().__init__("magventure", validate(SerialSettings, settings), 38400, confirms=True)

    def greet(self) -> None:
        self._buffer.clear()

    def read(self) -> Reading:
        self._write(_STATUS)
        deadline_s = local_clock() + _ANSWER_S
        while local_clock() < deadline_s:
            if statuses := self._listen():
                return statuses[-1]
        raise LinkError("the stimulator does not answer")

    def pause(self, duration_s: float) -> None:
        deadline_s = local_clock() + duration_s
        while local_clock() < deadline_s:
            self._listen()

    def send_intensity(self, percent: int, previous: int) -> float:
        self._write(_AMPLITUDE, percent)
        return max(self.info.recharge_s, 0.05 * (previous - percent))  # its status does not show the charge

    def send_enabled(self, enabled: bool) -> None:
        self._write(_ENABLE, enabled)

    def send_fire(self) -> None:
        self._write(_FIRE, 1)

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        """It reports the current's slope after each discharge."""
        self._discharged.clear()
        fired_s = super().fire(fire_s, target, sham)
        if not self._discharged.wait(_ANSWER_S):
            raise LinkError("the stimulator reported no discharge")
        if self.reading.intensity != round(target.intensity):
            raise LinkError(f"the intensity was changed to {self.reading.intensity}% as it fired")
        return fired_s

    def _write(self, *payload: int) -> None:
        with self._writing:
            self.port.write(frame(*payload))

    def _listen(self) -> list[Reading]:
        self._buffer += self.port.read(self.port.in_waiting or 1)
        statuses = []
        for payload in payloads(self._buffer):
            if payload[0] == _STATUS and len(payload) == 9:
                statuses.append(parse_status(payload))
            elif payload[0] == _DISCHARGE and len(payload) == 4 and payload[1]:  # 0 answers an enabling
                self._discharged.set()
            elif payload[0] == _AMPLITUDE and len(payload) == 4:
                # Known at once, so that a turn of the knob stops the very next pulse.
                statuses = [replace(status, intensity=payload[1]) for status in statuses]
                if hasattr(self, "reading"):
                    self.reading = replace(self.reading, intensity=payload[1])
        return statuses
