"""The settings of a stimulator on a serial line."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from closedloop.core.limits import Limits
from closedloop.core.model import Model, NonNegative, Positive
from drivers.nerve import check_apart
from drivers.trigger import TriggerSettings


class SerialSettings(Model):
    """Settings that the serial stimulators' drivers share."""

    port: Annotated[str, Field(min_length=1, examples=["COM3"])]
    """The stimulator's serial port, such as `COM3` on Windows or `/dev/ttyUSB0` on Linux."""
    trigger: TriggerSettings | None = None
    """Unset: it fires by serial command, which may be tens of milliseconds late."""
    nerve: TriggerSettings | None = None
    """A second output, on a port of its own, that triggers a nerve stimulator. It needs `trigger`."""
    max_temperature_c: Annotated[Positive, Field(le=45)] = 40.0
    """A warmer coil is a fault."""
    recharge_s: NonNegative = 0.5
    """The shortest time between pulses that it can keep up."""
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _apart(self) -> Self:
        if self.trigger and self.trigger.port == self.port and self.trigger.line == "byte":
            raise ValueError("a trigger box needs a port of its own")
        if self.nerve:
            if not self.trigger:
                raise ValueError("nerve needs a trigger, since a pulse by serial command keeps no interval to it")
            check_apart(self.nerve, self.port, self.trigger.port)
        return self
