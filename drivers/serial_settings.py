"""The settings of a stimulator on a serial line."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from closedloop.core.model import NonNegative, Positive
from closedloop.safety.device import DeviceSettings
from drivers.nerve import check_apart
from drivers.trigger import TriggerSettings


class SerialSettings(DeviceSettings):
    """Settings that the serial stimulators' drivers share."""

    port: Annotated[str, Field(min_length=1, examples=["COM3"])]
    """The stimulator's serial port, such as `COM3` on Windows or `/dev/ttyUSB0` on Linux."""
    trigger: TriggerSettings | None = None
    """The trigger box or line that fires the stimulator. Without it the driver fires by serial command, which may be
    tens of milliseconds late."""
    nerve: TriggerSettings | None = None
    """A second output, on a port of its own, that triggers a nerve stimulator. It needs `trigger`."""
    max_temperature_c: Annotated[Positive, Field(le=45)] = 40.0
    """The highest allowed temperature of the coil, in °C. A warmer coil is a fault, and disarms."""
    recharge_s: NonNegative = 0.5
    """How long the stimulator needs between two pulses."""

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if self.trigger and self.trigger.port == self.port and self.trigger.line == "byte":
            raise ValueError("trigger.port is the stimulator's port, but a trigger box needs a port of its own")
        if self.nerve:
            if not self.trigger:
                raise ValueError("nerve needs a trigger too, since a pulse by serial command cannot be timed to it")
            check_apart(self.nerve, self.port, self.trigger.port)
        return self
