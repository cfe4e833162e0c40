"""Magstim 200², BiStim² and Rapid², and pairs on a BiStim². The coil's safety switch is never overridden."""

import logging
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field
from pylsl import local_clock

from closedloop.core.patterns import Ability, Pattern
from closedloop.safety.device import UNASKED_FAULT, RefusedError
from drivers.course import Reading
from drivers.forms import ANY_RATIO, LONGEST_S, SINGLE, Form, Powers, gap_tenths_ms
from drivers.serial_settings import SerialSettings
from drivers.single_coil import SERIAL_TIMING_S, LinkError, SingleCoil

log = logging.getLogger("closedloop")
QUICKFIRE_WARNING = (
    "a QuickFire cable wires RTS to the trigger input, so opening or closing the stimulator's port can fire it; "
    "keep it disarmed, and the coil off the head, whenever the driver starts or the cable is plugged in"
)
_ARMED, _READY, _COIL, _REPLACE_COIL, _ERROR, _REMOTE = 2, 4, 8, 16, 32, 128
_SINGLE_PULSE, _COIL_READY = 8, 32  # of the Rapid's second status byte
_RAPID_BYTES = (21, 24)  # its parameters' length depends on its software
_ANSWER_S = 0.3
_UP_S, _DOWN_S, _ARMING_S = 0.01, 0.1, 1.1
_TEMPERATURE_EVERY_S = 0.4
_LAPSE_S = 1.5  # with no message for a second, a unit under remote control disarms
_SHOWS_S = 0.3  # for a pulse or a command to show in the status
_BISTIM_MODES = b"1234"  # in the answer to X@, where 0 is a single stimulator
_PAIR = Ability(
    name="bistim",
    timed_by="device",
    pulses=(2, 2),
    gaps_s=((0.001, 0.0999, 0.0001), (0.1, LONGEST_S, 0.001)),
    longest_s=LONGEST_S,
    ratio=ANY_RATIO,
    recharge_s=4.0,
)


class MagstimSettings(SerialSettings):
    """Settings of the driver `magstim`."""

    model: Annotated[Literal["200", "bistim", "rapid"], BeforeValidator(str)] = "200"
    """The kind of Magstim. Before the driver starts, set a BiStim² to a second power of 0 and an interval above 0, and
    a Rapid² to single-pulse mode."""
    unlock_code: Annotated[str, Field(pattern=r"^[ -~]*$")] = ""
    """The code that unlocks remote control, for a Rapid² that needs one."""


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


def _follows_s(percent: int, previous: int) -> float:
    return max(_UP_S * (percent - previous), _DOWN_S * (previous - percent))


def _pair_fault(model: str, second_power: int, interval: int, tells_bistim: bool) -> str:
    if model == "200":
        found = f"second power {second_power}%, interval {interval}"
        bistim = second_power or interval or tells_bistim
        return f'it is a BiStim² ({found}), not a 200²; set model = "bistim"' if bistim else ""
    if second_power:
        return "its second pulse's power is not 0"
    return "" if interval else "its pulse interval is 0, at which a BiStim² discharges both units together"


class Magstim(SingleCoil):
    """It reports no discharge. One that nobody asked for shows as a charge that is lost for no reason."""

    idle_s = 50.0  # it disarms itself at 60 s, which could not be told from someone's stopping it

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._own = MagstimSettings.read(settings)
        self._talking = threading.Lock()
        self._temperature_c = self._temperature_s = self._armed_s = 0.0
        self._acted_s = self._ready_s = self._rested_s = -math.inf
        self._knows_mode = self._tells_bistim = self._warned = False
        self._in_tenths = False
        """The interval's unit cannot be read, so it is sent with each interval."""
        self._unasked = 0
        super().__init__("magstim", self._own, 9600, confirms=False)

    def before_opening(self) -> None:
        if not self._warned:
            log.warning("warning: about to open %s: %s", self._own.port, QUICKFIRE_WARNING)
        self._warned = True
        self._closing.wait(_LAPSE_S)  # it may still be armed, by this driver or by one that was killed

    def greet(self) -> None:
        self._warned, self._ready_s = False, -math.inf
        self._ask(b"Q" + (self._own.unlock_code.encode() or b"@"))

    def survey(self) -> None:
        """With both of its second values at 0, only its mode tells a BiStim² from a 200². Few sources know of it."""
        if self._own.model == "200":
            try:
                self._read_mode()
                self._knows_mode = True
            except LinkError:
                self._closing.wait(_SHOWS_S / 3)  # for the rest of its complaint
                self.greet()
        elif self._own.model == "bistim" and self._own.limits.patterns:
            self.info = self.info.replace(abilities=(_PAIR,), recharge_s=max(self.info.recharge_s, _PAIR.recharge_s))

    def part(self) -> None:
        self._ask(b"R@")

    def read(self) -> Reading:
        if local_clock() > self._temperature_s + _TEMPERATURE_EVERY_S:
            reply, self._temperature_s = self._ask(b"F@", 9), local_clock()
            self._temperature_c = max(_number(reply[2:5]), _number(reply[5:8])) / 10
            if self._knows_mode:
                self._read_mode()
        asked_s, coil_ready, form = local_clock(), True, SINGLE
        if self._own.model == "rapid":
            reply = self._ask(b"\\@", *_RAPID_BYTES)
            power, mode = reply[3:6], "" if reply[2] & _SINGLE_PULSE else "it is not in single-pulse mode"
            coil_ready = bool(reply[2] & _COIL_READY)
        else:
            reply = self._ask(b"J@", 12)
            power, second, interval = reply[2:5], _number(reply[5:8]), _number(reply[8:11])
            if second and self.info.abilities:  # it is then judged against the pair that was set
                form, second = Form("bistim", 2, interval * (1 if self._in_tenths else 10), second), 0
            mode = _pair_fault(self._own.model, second, interval, self._tells_bistim)
        if not reply[1] & _REMOTE:
            raise LinkError(_fault(reply[1]))  # it is then greeted again
        stray = self._follow_charge(reply[1], asked_s, coil_ready)
        charged = coil_ready and bool(reply[1] & _READY) and asked_s > max(self._armed_s + _ARMING_S, self._rested_s)
        enabled, fault = bool(reply[1] & (_ARMED | _READY)), stray or _fault(reply[1]) or mode
        reading = Reading(_number(power), enabled, charged, self._temperature_c, fault, form=form)
        return reading if coil_ready else replace(reading, waits_for="the coil to be ready; hold its safety switch")

    def unasked(self) -> int:
        return self._unasked

    def before_firing(self, form: Form, duration_s: float) -> None:
        self._acted_s = local_clock() + duration_s
        if self.info.abilities:  # arming it again for a change of form could make it ready sooner
            self._rested_s = local_clock() + _PAIR.recharge_s

    def after_firing(self, form: Form, powers: Powers, duration_s: float) -> None:
        if duration_s:
            self._closing.wait(self._acted_s - local_clock())

    def setup_for(self, pattern: Pattern, ability: Ability) -> tuple[Form, Powers]:
        first, second = (round(each.intensity) for each in pattern.targets)
        return Form("bistim", 2, gap_tenths_ms(pattern), second), (first,)

    def send_form(self, form: Form, previous: Form) -> float:
        """The interval comes before the second power, and is never 0: a change of its unit sets it to 1 or 10 ms."""
        whole_ms, tenths = divmod(form.gap_tenths_ms, 10)
        if form != SINGLE:
            self._send_unit(in_tenths=bool(tenths))
            self._ask(b"C%03d" % (form.gap_tenths_ms if tenths else whole_ms))
        self._ask(b"A%03d" % form.second)
        if form == SINGLE and self._in_tenths:
            self._send_unit(in_tenths=False)
        self._acted_s = local_clock()
        return _follows_s(form.second, previous.second)

    def _send_unit(self, *, in_tenths: bool) -> None:
        self._ask(b"Y@" if in_tenths else b"Z@")
        self._in_tenths = in_tenths

    def send_intensity(self, powers: Powers, previous: Powers) -> float:
        self._ask(b"@%03d" % powers[0])
        self._acted_s = local_clock()
        return _follows_s(powers[0], previous[0])

    def send_enabled(self, enabled: bool) -> None:
        self._armed_s = self._acted_s = local_clock()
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

    def _read_mode(self) -> None:
        self._tells_bistim = self._ask(b"X@", 4)[2] in _BISTIM_MODES

    def _follow_charge(self, status: int, asked_s: float, coil_ready: bool) -> str:
        """The fault, if it was ready and is charging again though nothing was sent."""
        charging = coil_ready and status & _ARMED and not status & _READY
        stray = bool(charging and self._ready_s > self._acted_s + _SHOWS_S)
        self._ready_s = asked_s if status & _READY else -math.inf
        self._unasked += stray
        return UNASKED_FAULT if stray else ""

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
