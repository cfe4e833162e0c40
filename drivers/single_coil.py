"""What the serial stimulators share: a thread that keeps the device as it is wished, and checks that it is."""

import math
import threading
from abc import abstractmethod
from contextlib import suppress

from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.failures import describe_exception, system_reason
from closedloop.core.limits import DeviceInfo
from closedloop.core.patterns import Ability, Pattern
from closedloop.core.target import Target
from closedloop.safety.device import Device, RefusedError
from drivers.course import Course, Reading
from drivers.forms import SINGLE, Form, FormKeeper, Powers
from drivers.nerve import Nerve
from drivers.ports import PORT_ERRORS, make_port
from drivers.serial_settings import SerialSettings
from drivers.trigger import Trigger, warn_of_line

SERIAL_TIMING_S = 0.05
_POLL_S = 0.05
_SILENT_S = 0.5


class LinkError(OSError):
    """The stimulator is silent, or makes no sense."""


class SingleCoil(Device):
    """A stimulator on a serial line, of which the intensity can be set, and on some a pair or a burst."""

    sets_while_disabled = True
    """Whether an intensity that is set before enabling is known to hold."""
    idle_s = math.inf
    """After this long without a pulse it is disabled and enabled again."""
    form_change_s = 0.0
    """How long it stays disabled for a change of form, at least."""
    confirming_s = 0.0
    """How long the driver may wait for its word after the last pulse."""

    def __init__(self, name: str, settings: SerialSettings, baud: int, *, confirms: bool) -> None:
        trigger = settings.trigger
        self.info = DeviceInfo(
            name=name,
            simulated=False,
            intensity_unit="% MSO",
            steers=("intensity",),
            max_intensity=100.0,
            grid={"intensity": 1.0},
            recharge_s=settings.recharge_s,
            timing_s=trigger.timing_s if trigger else SERIAL_TIMING_S,
            prepares=True,
            confirms=confirms,
            limits=settings.limits,
        )
        self._settings, self._course, self._closing = settings, Course(), threading.Event()
        self._deciding = threading.Lock()  # so that it is not disabled for idleness just as it fires
        self._shares = trigger is not None and trigger.port == settings.port
        self.port = make_port(settings.port, baud, low=("rts", "dtr") if self._shares else ("rts",), timeout_s=0.005)
        self._trouble, self._read_s = "", -math.inf
        self._forms, self._trigger = FormKeeper(self.form_change_s), None
        if trigger and self._shares:
            warn_of_line(trigger)
        try:
            self._connect()
            self._turn()  # disables it before any trigger port is opened
            self.survey()
            self._turn()
            self._trigger = Trigger(trigger, self.port if self._shares else None) if trigger else None
            self._nerve = Nerve(settings.nerve)
        except (*PORT_ERRORS, InputError) as error:
            if self._trigger:
                self._trigger.close()
            self.port.close()
            raise InputError(
                str(error) if isinstance(error, InputError) else f"no {name} on {settings.port}: {system_reason(error)}"
            ) from None
        if trigger:
            self.info = self.info.replace(
                nerve_clear_s=self._nerve.clear_s(firing_s=trigger.width_s + self.confirming_s)
            )
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    @abstractmethod
    def read(self) -> Reading:
        """Ask for the state. This is the keep-alive too."""

    @abstractmethod
    def send_intensity(self, powers: Powers, previous: Powers) -> float:
        """Returns how long the charge takes to follow."""

    @abstractmethod
    def send_enabled(self, enabled: bool) -> None: ...

    @abstractmethod
    def send_fire(self) -> None: ...

    @abstractmethod
    def setup_for(self, pattern: Pattern, ability: Ability) -> tuple[Form, Powers]:
        """What must be set for a pattern. No pulse may come out stronger than its target."""

    @abstractmethod
    def send_form(self, form: Form, previous: Form) -> float:
        """While it is disabled. Returns how long the charge takes to follow."""

    def before_opening(self) -> None:
        """Each time that the port is about to be opened."""

    def survey(self) -> None:
        """Once, to learn what this unit can tell, and to declare its abilities if the limits approve a pattern."""

    def before_firing(self, form: Form, duration_s: float) -> None:
        """When nothing but the trigger is left to do."""

    def after_firing(self, form: Form, powers: Powers, duration_s: float) -> None:
        """Wait until it is over. An error means that the outcome is unknown."""

    def greet(self) -> None:
        """After the port has been opened."""

    def part(self) -> None:
        """Before it is closed."""

    def pause(self, duration_s: float) -> None:
        """Between two readings."""
        self._closing.wait(duration_s)

    def fault(self) -> str:
        silent = "the stimulator does not answer" if local_clock() - self._read_s > _SILENT_S else ""
        own = self._course.fault or self._trouble or silent
        return own or (self._trigger.fault() if self._trigger else "") or self._nerve.fault()

    def set_armed(self, armed: bool) -> None:
        if armed != self._course.armed:
            self._course = Course(armed, self.sets_while_disabled)

    def prepare(self, target: Target) -> None:
        self._prepare(SINGLE, (round(target.intensity),))

    def prepare_pattern(self, pattern: Pattern) -> None:
        self._prepare(*self._setup(pattern))

    def unready(self, target: Target) -> str:
        return self._unready(SINGLE, (round(target.intensity),))

    def unready_for(self, pattern: Pattern) -> str:
        return self._unready(*self._setup(pattern))

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        return self._fire(fire_s, SINGLE, (round(target.intensity),), 0.0)

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        return self._fire(fire_s, *self._setup(pattern), pattern.duration_s)

    def trigger_nerve(self, at_s: float) -> None:
        self._nerve.fire()

    def _setup(self, pattern: Pattern) -> tuple[Form, Powers]:
        if (ability := self.info.ability_for(pattern)) is None:
            raise RefusedError(f"the {self.info.name} driver cannot give that pattern")
        return self.setup_for(pattern, ability)

    def _prepare(self, form: Form, powers: Powers) -> None:
        with self._deciding:  # so that one form never gets another's intensity
            self._course.form, self._course.wanted = form, powers

    def _unready(self, form: Form, powers: Powers) -> str:
        course, reading = self._course, self.reading
        if not (course.form == reading.form == form and self._forms.holds(form)):
            return f"the stimulator to change to {form}"
        if not course.wanted == course.taken == reading.powers == powers:
            return "the stimulator to take the intensity"
        ready = course.enabled and reading.charged and self._read_s > course.settled_s
        return "" if ready else reading.waits_for

    def _fire(self, fire_s: float, form: Form, powers: Powers, duration_s: float) -> float:
        if fault := self.fault():
            raise RefusedError(fault)
        with self._deciding:
            if unready := self._unready(form, powers):
                raise RefusedError(f"still waiting for {unready}", late=True)
            course = self._course
            course.settled_s = fire_s + duration_s + _POLL_S  # only a later reading can show that it has charged again
            used_s, course.used_s = course.used_s, fire_s
        self.before_firing(form, duration_s)
        try:
            fired_s = self._send_pulse(fire_s)
        except RefusedError:
            course.used_s = used_s
            raise
        self.after_firing(form, powers, duration_s)
        return fired_s

    def _send_pulse(self, fire_s: float) -> float:
        if self._trigger:
            return self._trigger.fire()
        self.send_fire()
        return fire_s

    def close(self) -> None:
        self._closing.set()
        self._thread.join(2.0)
        with suppress(*PORT_ERRORS):
            self.send_enabled(False)
            if self._forms.is_ours:
                self.send_form(SINGLE, self.reading.form)
        with suppress(*PORT_ERRORS):
            self.part()
        self._nerve.close()
        if self._trigger:
            self._trigger.close()
        self.port.close()

    def _connect(self) -> None:
        if not self.port.is_open:
            self.before_opening()
            if self._closing.is_set():
                raise LinkError("the driver was stopped")
            self.port.open()
        self.port.reset_input_buffer()
        self.greet()

    def _keep(self) -> None:
        lost = False
        while not self._closing.is_set():
            try:
                if lost:
                    self._connect()
                self._turn()
                lost = False
                self.pause(_POLL_S)
            except PORT_ERRORS as error:
                self._fail(
                    self._course,
                    str(error) if isinstance(error, LinkError) else f"its port was lost: {system_reason(error)}",
                )
                lost = True
                self._recover(error)
            except Exception as error:  # the stimulator must not stay enabled with nobody keeping it
                self._fail(self._course, f"the driver failed: {describe_exception(error)}")
                lost = True
                self._recover(LinkError())

    def _recover(self, error: Exception) -> None:
        with suppress(*PORT_ERRORS):
            self.send_enabled(False)  # it may hear us, though we cannot hear it
        # A port that carries the trigger line is never opened again by itself, since that could fire.
        if not isinstance(error, LinkError) and not self._shares:
            self.port.close()
        self._closing.wait(0.2)

    def alarm(self, fault: str) -> None:
        """From the keeping thread: a fault that cannot wait for the next reading."""
        course = self._course
        if course.armed:
            course.fault = course.fault or fault
        self.send_enabled(False)

    def _fail(self, course: Course, trouble: str) -> None:
        """While armed, even a trouble that passes must be seen."""
        self._trouble = trouble
        if course.armed:
            course.fault = course.fault or trouble

    def _turn(self) -> None:
        course, asked_s = self._course, local_clock()
        reading = self.reading = self.read()
        hot = reading.temperature_c > self._settings.max_temperature_c
        misformed = self._forms.check(reading.form, asked_s)
        self._fail(
            course, reading.fault or misformed or (f"the coil is at {reading.temperature_c:g} °C" if hot else "")
        )
        self._read_s = asked_s
        with self._deciding:
            if reading.enabled and local_clock() > course.used_s + self.idle_s:
                course.enable_again()
            form = SINGLE if course.fault else course.form
            step = course.follow(reading, local_clock()) if self._forms.holds(form) else course.hold_off(reading)
        if step == "intensity" and course.sent is not None:
            course.settle(self.send_intensity(course.sent, reading.powers) + local_clock())
        elif step:
            self.send_enabled(step == "enable")
        elif not reading.enabled and self._forms.begin(form, reading.form, local_clock()):
            course.settle(self.send_form(form, reading.form) + local_clock())
