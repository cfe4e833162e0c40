"""Any stimulator, through its trigger input alone."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import model_validator

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Model, NonNegative, Positive
from closedloop.core.target import Target
from closedloop.core.validation import validate
from closedloop.safety.device import Device
from drivers.nerve import Nerve, check_apart
from drivers.trigger import Trigger, TriggerSettings


class TtlSettings(Model):
    """Settings of the driver `ttl`."""

    trigger: TriggerSettings
    """The trigger box or line."""
    intensity: Positive
    """What the operator has set on the stimulator. The driver can neither set nor read it."""
    intensity_unit: str = "% MSO"
    """Its unit."""
    recharge_s: NonNegative = 1.0
    """How long the stimulator needs between pulses at that intensity."""
    confirm: Literal["recording", "none"] = "recording"
    """A pulse is delivered only if a trigger, a marker or the artefact shows it; or the edge is taken on trust."""
    nerve: TriggerSettings | None = None
    """A second output, on a port of its own, that triggers a nerve stimulator."""
    limits: Limits = Limits()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_apart(self.nerve, self.trigger.port)
        return self


class Ttl(Device):
    """Fires by an edge, at the intensity that the operator has set by hand."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        own = validate(TtlSettings, settings)
        self._nerve = Nerve(own.nerve)
        self.info = DeviceInfo(
            name="ttl",
            simulated=False,
            intensity_unit=own.intensity_unit,
            steers=(),
            max_intensity=own.intensity,
            fixed_intensity=own.intensity,
            recharge_s=own.recharge_s,
            timing_s=own.trigger.timing_s,
            confirms=own.confirm == "none",
            nerve_clear_s=self._nerve.clear_s(firing_s=own.trigger.width_s),
            limits=own.limits,
        )
        self._trigger = Trigger(own.trigger)

    def fault(self) -> str:
        return self._trigger.fault() or self._nerve.fault()

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        return self._trigger.fire()

    def trigger_nerve(self, at_s: float) -> None:
        self._nerve.fire()

    def close(self) -> None:
        self._nerve.close()
        self._trigger.close()
