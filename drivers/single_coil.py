"""What the serial stimulators share: a thread that keeps the device as it is wished, and checks that it is."""

import math
import threading
from abc import abstractmethod
from contextlib import suppress
from typing import Annotated, Self

from pydantic import Field, model_validator
from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Model, NonNegative, Positive
from closedloop.core.target import Target
from closedloop.safety.device import Device, RefusedError
from drivers.course import Course, Reading
from drivers.ports import PORT_ERRORS, make_port
from drivers.trigger import Trigger, TriggerSettings, warn_of_line

SERIAL_TIMING_S = 0.05
_POLL_S = 0.05
_SILENT_S = 0.5


class LinkError(OSError):
    """The stimulator is silent, or makes no sense."""


class SerialSettings(Model):
    """Settings that the serial stimulators' drivers share."""

    port: Annotated[str, Field(min_length=1)]
    """The stimulator's serial port."""
    trigger: TriggerSettings | None = None
    """Unset: it fires by serial command, which may be tens of milliseconds late."""
    max_temperature_c: Annotated[Positive, Field(le=45)] = 40.0
    """A warmer coil is a fault."""
    recharge_s: NonNegative = 0.5
    """The shortest time between pulses that it can keep up."""
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if self.trigger and self.trigger.port == self.port and self.trigger.line == "byte":
            raise ValueError("a trigger box needs a port of its own")
        return self


class SingleCoil(Device):
    """A stimulator on a serial line, of which only the intensity can be set."""

    sets_while_disabled = True
    """Whether an intensity that is set before enabling is known to hold."""
    idle_s = math.inf
    """After this long without a pulse it is disabled and enabled again."""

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
        if trigger and self._shares:
            warn_of_line(trigger)
        try:
            self._connect()
            self._turn()  # disables it before any trigger port is opened
            self.survey()
            self._turn()
            self._trigger = Trigger(trigger, self.port if self._shares else None) if trigger else None
        except (*PORT_ERRORS, InputError) as error:
            self.port.close()
            raise InputError(
                str(error) if isinstance(error, InputError) else f"no {name} on {settings.port}: {error}"
            ) from None
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    @abstractmethod
    def read(self) -> Reading:
        """Ask for the state. This is the keep-alive too."""

    @abstractmethod
    def send_intensity(self, percent: int, previous: int) -> float:
        """Returns how long the charge takes to follow."""

    @abstractmethod
    def send_enabled(self, enabled: bool) -> None: ...

    @abstractmethod
    def send_fire(self) -> None: ...

    def before_opening(self) -> None:
        """Each time that the port is about to be opened."""

    def survey(self) -> None:
        """Once, to learn what this unit can tell."""

    def before_firing(self) -> None:
        """When nothing but the trigger is left to do."""

    def greet(self) -> None:
        """After the port has been opened."""

    def part(self) -> None:
        """Before it is closed."""

    def pause(self, duration_s: float) -> None:
        """Between two readings."""
        self._closing.wait(duration_s)

    def fault(self) -> str:
        silent = "the stimulator does not answer" if local_clock() - self._read_s > _SILENT_S else ""
        return self._course.fault or self._trouble or silent or (self._trigger.fault() if self._trigger else "")

    def set_armed(self, armed: bool) -> None:
        if armed != self._course.armed:
            self._course = Course(armed, self.sets_while_disabled)

    def prepare(self, target: Target) -> None:
        self._course.wanted = round(target.intensity)

    def unready(self, target: Target) -> str:
        course, reading = self._course, self.reading
        if not course.wanted == course.taken == reading.intensity == round(target.intensity):
            return "the stimulator to take the intensity"
        ready = course.enabled and reading.charged and self._read_s > course.settled_s
        return "" if ready else reading.waits_for

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        if fault := self.fault():
            raise RefusedError(fault)
        with self._deciding:
            if unready := self.unready(target):
                raise RefusedError(f"still waiting for {unready}", late=True)
            course = self._course
            course.settled_s = fire_s + _POLL_S  # only a later reading can show that it has charged again
            used_s, course.used_s = course.used_s, fire_s
        self.before_firing()
        try:
            return self._send_pulse(fire_s)
        except RefusedError:
            course.used_s = used_s
            raise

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
        with suppress(*PORT_ERRORS):
            self.part()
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
                self._fail(self._course, str(error) if isinstance(error, LinkError) else f"its port was lost: {error}")
                lost = True
                self._recover(error)
            except Exception as error:  # the stimulator must not stay enabled with nobody keeping it
                self._fail(self._course, f"the driver failed: {error!r}")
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
        self._fail(course, reading.fault or (f"the coil is at {reading.temperature_c:g} °C" if hot else ""))
        self._read_s = asked_s
        with self._deciding:
            if reading.enabled and local_clock() > course.used_s + self.idle_s:
                course.enable_again()
        step = course.follow(reading, local_clock())
        if step == "intensity" and course.sent is not None:
            follows_s = self.send_intensity(course.sent, reading.intensity)
            course.settled_s = max(course.settled_s, local_clock() + follows_s)
        elif step:
            self.send_enabled(step == "enable")
