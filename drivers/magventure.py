"""MagVenture X100 and R30."""

import itertools
import logging
import struct
import threading
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pylsl import local_clock

from closedloop.core.patterns import Ability, Pattern
from closedloop.safety.device import UNASKED_FAULT
from drivers.course import Reading, in_words
from drivers.discharges import Discharges
from drivers.forms import OTHER, SINGLE, Form, Powers
from drivers.magventure_modes import BURST, LONGEST_BURST, TWIN, PairMode, Panel, setup_for
from drivers.serial_settings import SerialSettings
from drivers.single_coil import LinkError, SingleCoil

log = logging.getLogger("closedloop")
_START, _END = 0xFE, 0xFF
_STATUS, _AMPLITUDE, _ENABLE, _FIRE = range(4)
_LONG_STATUS, _MODE, _DELAYS, _TIMING = 5, 9, 10, 11
_DISCHARGE, _PAGE = 2, 8  # frames that come unasked
# Not every unit is known to answer these. Each has what it tells, and what the operator must check without it.
_OPTIONAL = {
    (_TIMING, 0): ("its timing", "a trigger does not start a sequence"),
    (_DELAYS, 0): ("its delays", "the trigger's input and output delays are 0"),
    (_LONG_STATUS,): ("whether a train is running", "none is"),
}
_TRAIN_FAULT = "it is running a train"
_ENABLING_S = 1.0
_ANSWER_S = 0.3
_LONGEST_PAYLOAD = 64


class MagVentureSettings(SerialSettings):
    """Settings of the driver `magventure`."""

    pairs: PairMode = "dual"
    """The stimulator's mode for paired pulses. `dual` sets both amplitudes exactly, and `twin` rounds their ratio down
    to a step of 0.05."""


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
    fault = "it is not in standard mode with single pulses" if mode or waveform == BURST else ""
    return Reading(payload[7], enabled, enabled, payload[5], fault)


def timing_fault(payload: bytes) -> str:
    return "its timing is set to start a sequence; set it to external trigger" if payload[2] & 3 >= 2 else ""


def parse_delays(payload: bytes) -> tuple[str, float]:
    """What is wrong with them, and the charge delay in seconds."""
    input_delay, output_delay, charge_ms = struct.unpack_from(">HhH", payload, 2)
    delays = (("input", input_delay), ("output", output_delay))
    faults = [f"its trigger {name} delay is {tenths / 10:g} ms; set it to 0" for name, tenths in delays if tenths]
    return "; ".join(faults), charge_ms / 1000


def count_discharges(payload: bytes, burst_pulses: int = LONGEST_BURST) -> int:
    """In one di/dt frame. One with no slope answers an enabling."""
    _, first, second, flags = payload
    count = bool(first) + bool(second and flags & 3 >= TWIN)
    return count * burst_pulses if flags >> 2 & 3 == BURST else count


def _at_amplitudes(reading: Reading, payload: bytes) -> Reading:
    return replace(reading, intensity=payload[1], second=None if reading.second is None else payload[2])


class MagVenture(SingleCoil):
    """It reports each discharge, whoever asked for it."""

    sets_while_disabled = False
    form_change_s = 1.0
    confirming_s = _ANSWER_S

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._own = MagVentureSettings.read(settings)
        self._panel: Panel | None = None
        self._buffer = bytearray()
        self._writing = threading.Lock()  # a frame that is cut into can hang its port
        self._discharges = Discharges()
        self._queries = itertools.cycle(_OPTIONAL)
        self._answered: set[int] = set()
        self._timing_fault = self._delay_fault = ""
        self._charge_delay_s = self._enabled_s = 0.0
        super().__init__("magventure", self._own, 38400, confirms=True)

    def greet(self) -> None:
        self._buffer.clear()

    def survey(self) -> None:
        for query, (what, advice) in _OPTIONAL.items():
            if not self._answers(*query):
                log.warning("warning: this stimulator does not tell %s; check on its panel that %s", what, advice)
        self.info = self.info.replace(recharge_s=self.info.recharge_s + self._charge_delay_s)
        if self._own.limits.patterns:
            if self._answers(_MODE, 0) and self._panel:
                self.info = self.info.replace(abilities=self._panel.abilities(self._own.pairs))
            else:
                log.warning("warning: this stimulator does not tell its mode, so it gives only single pulses")

    def read(self) -> Reading:
        if self.info.abilities:
            self._answered.discard(_MODE)
            self._write(_MODE, 0)
        self._write(_STATUS)
        deadline_s = local_clock() + _ANSWER_S
        while local_clock() < deadline_s:
            if statuses := self._listen():
                if self.info.abilities and _MODE not in self._answered:
                    raise LinkError("the stimulator does not tell its mode")
                return self._complete(statuses[-1])
        raise LinkError("the stimulator does not answer")

    def pause(self, duration_s: float) -> None:
        self._write(*next(self._queries))  # its answer is taken whenever it comes
        deadline_s = local_clock() + duration_s
        while local_clock() < deadline_s:
            self._listen()

    def send_intensity(self, powers: Powers, previous: Powers) -> float:
        self._write(_AMPLITUDE, *powers)
        drop = max(old - new for old, new in zip(previous, powers, strict=False))
        return max(self.info.recharge_s, 0.05 * drop)  # its status does not show the charge

    def setup_for(self, pattern: Pattern, ability: Ability) -> tuple[Form, Powers]:
        return setup_for(pattern, ability)

    def expect_patterns(self, patterns: Sequence[Pattern]) -> None:
        for pattern in patterns:
            (form, powers), asked = self._setup(pattern), pattern.targets[1].intensity
            if form.mode == "twin" and (given := powers[0] * form.second / 100) < asked:
                log.warning("warning: twin mode gives a second pulse of %g%% at %g%%; dual mode is exact", asked, given)

    def send_form(self, form: Form, previous: Form) -> float:
        if self._panel and (self._panel.is_biphasic or form.mode != "burst"):
            self._write(_MODE, 1, *self._panel.request(form))
        else:
            self.alarm("a burst is biphasic, and its waveform was changed to another")
        return 0.0

    def send_enabled(self, enabled: bool) -> None:
        self._enabled_s = local_clock()
        self._write(_ENABLE, enabled)

    def before_firing(self, form: Form, duration_s: float) -> None:
        self._discharges.ask(local_clock(), form.pulses)

    def send_fire(self) -> None:
        self._write(_FIRE, 1)

    def after_firing(self, form: Form, powers: Powers, duration_s: float) -> None:
        """It reports the current's slope after each discharge."""
        over_s = local_clock() + duration_s
        if not self._discharges.confirmed.wait(duration_s + _ANSWER_S):
            missing = "no discharge" if form == SINGLE else f"fewer than {form.pulses} discharges"
            raise LinkError(f"the stimulator reported {missing}")
        if (left_s := over_s - local_clock()) > 0:  # a burst may be reported as it begins
            self._closing.wait(left_s)
        if self.reading.form != form:
            raise LinkError(f"it was changed to {self.reading.form} as it fired")
        if self.reading.powers != powers:
            raise LinkError(f"the intensity was changed to {in_words(self.reading.powers)}% as it fired")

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

    def _answers(self, *query: int) -> bool:
        self._answered.discard(query[0])
        self._write(*query)
        deadline_s = local_clock() + _ANSWER_S
        while query[0] not in self._answered and local_clock() < deadline_s:
            self._listen()
        return query[0] in self._answered

    def _status(self, payload: bytes) -> Reading:
        """Where it gives patterns, the form is judged against the one that was set."""
        status, panel = parse_status(payload), self._panel
        if not (panel and self.info.abilities):
            return status
        form = panel.form if payload[1] & 15 == panel.mode | panel.waveform << 2 else OTHER
        form = form if status.fault else SINGLE  # the status is the newer of the two
        return replace(status, fault="", form=form, second=payload[8] if form.mode == "dual" else None)

    def _write(self, *payload: int) -> None:
        with self._writing:
            self.port.write(frame(*payload))

    def _listen(self) -> list[Reading]:
        self._discharges.settle(local_clock())
        self._buffer += self.port.read(self.port.in_waiting or 1)
        statuses = []
        for payload in payloads(self._buffer):
            if payload[0] == _STATUS and len(payload) == 9:
                statuses.append(self._status(payload))
            elif payload[0] == _AMPLITUDE and len(payload) == 4:
                # Known at once, so that a turn of the knob stops the very next pulse.
                statuses = [_at_amplitudes(status, payload) for status in statuses]
                if hasattr(self, "reading"):
                    self.reading = _at_amplitudes(self.reading, payload)
            elif payload[0] == _DISCHARGE and len(payload) == 4:
                held = self._forms.held
                self._hear_discharges(count_discharges(payload, held.pulses if held.mode == "burst" else LONGEST_BURST))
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
        elif kind == _MODE and length >= 10:
            self._panel = Panel.parse(payload)
        elif kind == _TIMING and length >= 3:
            self._timing_fault = timing_fault(payload)
        elif kind == _DELAYS and length >= 8:
            self._delay_fault, self._charge_delay_s = parse_delays(payload)
        else:
            return
        self._answered.add(kind)
