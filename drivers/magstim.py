"""Magstim 200², BiStim² and Rapid², with single pulses. The coil's safety switch is never overridden."""

import threading
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field
from pylsl import local_clock

from closedloop.core.validation import validate
from closedloop.safety.device import RefusedError
from drivers.single_coil import SERIAL_TIMING_S, LinkError, Reading, SerialSettings, SingleCoil

_ARMED, _READY, _COIL, _REPLACE_COIL, _ERROR, _REMOTE = 2, 4, 8, 16, 32, 128
_SINGLE_PULSE = 8  # of the Rapid's second status byte
_RAPID_BYTES = (21, 24)  # its parameters' length depends on its software
_ANSWER_S = 0.3
_UP_S, _DOWN_S, _ARMING_S = 0.01, 0.1, 1.1
_TEMPERATURE_EVERY_S = 0.4


class MagstimSettings(SerialSettings):
    model: Literal["200", "bistim", "rapid"] = "200"
    """A BiStim² must have its second pulse's power at 0, and a Rapid² must be in single-pulse mode."""
    unlock_code: Annotated[str, Field(pattern=r"^[ -~]*$")] = ""
    """For a Rapid² that needs one."""


class DeclinedError(LinkError):
    """It understood the message, and said no."""


def message(text: bytes) -> bytes:
    return text + bytes([~sum(text) & 0xFF])


def _number(digits: bytes) -> int:
    if not digits.isdigit():
        raise LinkError(f"the stimulator sent {digits!r} for a number")
    return int(digits)


def _fault(status: int) -> str:
    faults = {
        "it has left remote control": not status & _REMOTE,
        "no coil is connected": not status & _COIL,
        "its coil must be replaced": status & _REPLACE_COIL,
        "it reports an error": status & _ERROR,
    }
    return next((fault for fault, holds in faults.items() if holds), "")


class Magstim(SingleCoil):
    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._own = validate(MagstimSettings, settings)
        self._talking = threading.Lock()
        self._temperature_c = self._temperature_s = self._armed_s = 0.0
        super().__init__("magstim", self._own, 9600, confirms=False)

    def greet(self) -> None:
        self._ask(b"Q" + (self._own.unlock_code.encode() or b"@"))

    def part(self) -> None:
        self._ask(b"R@")

    def read(self) -> Reading:
        if local_clock() > self._temperature_s + _TEMPERATURE_EVERY_S:
            reply, self._temperature_s = self._ask(b"F@", 9), local_clock()
            self._temperature_c = max(_number(reply[2:5]), _number(reply[5:8])) / 10
        if self._own.model == "rapid":
            reply = self._ask(b"\\@", *_RAPID_BYTES)
            power, mode = reply[3:6], "" if reply[2] & _SINGLE_PULSE else "it is not in single-pulse mode"
        else:
            reply = self._ask(b"J@", 12)
            paired = self._own.model == "bistim" and _number(reply[5:8])
            power, mode = reply[2:5], "its second pulse's power is not 0" if paired else ""
        if not reply[1] & _REMOTE:
            raise LinkError(_fault(reply[1]))  # it is then greeted again
        charged = bool(reply[1] & _READY) and local_clock() > self._armed_s + _ARMING_S
        return Reading(
            _number(power), bool(reply[1] & (_ARMED | _READY)), charged, self._temperature_c, _fault(reply[1]) or mode
        )

    def send_intensity(self, percent: int, previous: int) -> float:
        self._ask(b"@%03d" % percent)
        return max(_UP_S * (percent - previous), _DOWN_S * (previous - percent))

    def send_enabled(self, enabled: bool) -> None:
        self._armed_s = local_clock()
        self._ask(b"EB" if enabled else b"EA")

    def send_fire(self) -> None:
        if not self._talking.acquire(timeout=SERIAL_TIMING_S / 2):
            raise RefusedError("the serial line was busy", late=True)
        try:
            self._exchange(b"EH", 3, 3)
        except DeclinedError as error:
            raise RefusedError(str(error)) from None
        finally:
            self._talking.release()

    def _ask(self, text: bytes, least: int = 3, most: int = 0) -> bytes:
        with self._talking:
            return self._exchange(text, least, most or least)

    def _exchange(self, text: bytes, least: int, most: int) -> bytes:
        self.port.reset_input_buffer()  # an answer that came too late is not this one's
        self.port.write(message(text))
        reply = self._receive(1, _ANSWER_S)
        if reply == b"?":
            raise LinkError(f"the stimulator does not know the command {text[:1].decode()}; is the model right?")
        reply += self._receive(2, _ANSWER_S) if reply else b""
        if reply in (message(text[:1] + b"?"), message(text[:1] + b"S")):
            raise DeclinedError(f"the stimulator declined {text[:1].decode() if text[:1] == b'Q' else text.decode()}")
        reply += self._receive(least - 3, _ANSWER_S) + self._receive(most - least, 0.025) if len(reply) == 3 else b""
        if not reply:
            raise LinkError("the stimulator does not answer")
        if len(reply) < least or reply[0] != text[0] or reply != message(reply[:-1]):
            raise LinkError(f"the stimulator sent a garbled reply: {reply.hex(' ')}")
        return reply

    def _receive(self, count: int, within_s: float) -> bytes:
        received, deadline_s = b"", local_clock() + within_s
        while len(received) < count and local_clock() < deadline_s:
            received += self.port.read(count - len(received))
        return received
