"""A TTL edge: from a trigger box that takes a byte, or from a serial port's modem line."""

import logging
import math
import time
from contextlib import suppress
from typing import Annotated, Literal, Self

import serial
from pydantic import Field, Strict, model_validator
from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.failures import system_reason
from closedloop.core.model import Count, Model, Positive
from closedloop.safety.device import RefusedError
from drivers.ports import PORT_ERRORS, make_port

log = logging.getLogger("closedloop")
LINE_WARNING = "opening or closing this port, or killing the driver, moves the line, and that edge can fire the coil"
_REOPEN_S = 0.5
Byte = Annotated[int, Strict(), Field(ge=0, le=255)]


class TriggerSettings(Model):
    """The port and the signal that fire a stimulator."""

    port: Annotated[str, Field(min_length=1, examples=["COM4"])]
    """The serial port of the trigger box or line, such as `COM4` or `/dev/ttyACM0`."""
    line: Literal["byte", "rts", "dtr"] = "byte"
    """What makes the edge: a trigger box that takes a byte, or one of the port's modem lines."""
    accept_line_risk: bool = False
    """Set this to use a modem line, which can fire the coil when its port is opened or closed."""
    baud: Count = 115200
    """The trigger box's baud rate."""
    byte: Byte = 1
    """The byte that raises the box's output."""
    idle_byte: Byte | Literal["none"] = 0
    """The byte that lowers the box's output, or `"none"` if the box lowers it by itself."""
    width_s: Annotated[Positive, Field(le=0.02)] = 0.002
    """How long the output stays high."""
    timing_s: Positive = 0.002
    """How far a pulse may be from the time that the driver reports. Set it to what `doctor` measures."""

    @model_validator(mode="after")
    def _accepted(self) -> Self:
        if self.line != "byte" and not self.accept_line_risk:
            raise ValueError(f"{LINE_WARNING}; use a trigger box, or set accept_line_risk = true")
        if self.byte == self.idle_byte:
            raise ValueError("byte and idle_byte must differ")
        return self


def warn_of_line(settings: TriggerSettings, name: str = "trigger") -> None:
    """Before the port is opened."""
    if settings.line != "byte":
        log.warning("warning: the %s is on %s: %s", name, settings.line.upper(), LINE_WARNING)


class Trigger:
    """The output that fires the stimulator."""

    def __init__(self, settings: TriggerSettings, shared: serial.Serial | None = None, name: str = "trigger") -> None:
        """`shared` is the stimulator's own port, when its cable carries the line."""
        self._settings, self._owned, self._name = settings, shared is None, name
        self._port = shared or make_port(
            settings.port, settings.baud, low=() if settings.line == "byte" else ("rts", "dtr")
        )
        self._tried_s, self._lost = -math.inf, ""
        if self._owned:
            warn_of_line(settings, name)
        try:
            self._open()
        except PORT_ERRORS as error:
            raise InputError(f"cannot open the {name} port {settings.port}: {system_reason(error)}") from None

    def fault(self) -> str:
        try:
            # A line is never opened again by itself, since that could fire.
            if self._lost and self._settings.line == "byte" and local_clock() > self._tried_s + _REOPEN_S:
                self._tried_s = local_clock()
                self._open()
            if not self._lost and self._owned and self._port.in_waiting:
                self._port.reset_input_buffer()  # some boxes echo
        except PORT_ERRORS as error:
            self._lose(error)
        return self._lost

    def fire(self) -> float:
        """Returns the time of the edge."""
        if self._lost:
            raise RefusedError(self._lost)
        try:
            fired_s: float = local_clock()
            self._set(high=True)
            time.sleep(self._settings.width_s)
            if self._settings.line == "byte" and self._port.out_waiting:
                raise serial.SerialTimeoutException("the box does not take its byte")
            self._set(high=False)
        except PORT_ERRORS as error:
            self._lose(error)
            raise
        return fired_s

    def close(self) -> None:
        if self._owned:
            with suppress(*PORT_ERRORS):
                self._port.reset_output_buffer()  # a byte that is stuck must not fire later
            self._port.close()

    def _open(self) -> None:
        if self._owned:
            self._port.open()
        self._set(high=False)
        self._lost = ""

    def _set(self, *, high: bool) -> None:
        settings = self._settings
        if settings.line != "byte":
            setattr(self._port, settings.line, high)
        elif (value := settings.byte if high else settings.idle_byte) != "none":
            self._port.write(bytes([int(value)]))

    def _lose(self, error: Exception) -> None:
        self._lost = f"the {self._name} port {self._settings.port} was lost: {system_reason(error)}"
        self.close()
