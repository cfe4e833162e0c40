"""Any stimulator, through its trigger input alone."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.limits import DeviceInfo
from closedloop.core.model import Model, NonNegative, OneOrMany, Positive
from closedloop.core.patterns import Ability, Offsets, Pattern, check_one_or_each, for_each
from closedloop.core.target import Target
from closedloop.safety.approvals import approval_of
from closedloop.safety.device import Device, DeviceSettings, RefusedError
from drivers.nerve import Nerve, check_apart
from drivers.trigger import Trigger, TriggerSettings

_LEAST_SHARE = 0.9  # of a gap, when the edge before it is as late as the interlock allows
_SPARE_S = 0.001
_LONGEST_GAP_S = 600.0


class SetPattern(Model):
    """A pattern that the operator has set on the stimulator, and that every edge starts."""

    offsets_s: Annotated[Offsets, Field(min_length=2)]
    """The time of each pulse after the first, beginning with 0, such as `[0, 0.003]`."""
    intensity: Annotated[tuple[Positive, ...], OneOrMany] = ()
    """Each pulse's intensity, if they differ. The driver's own `intensity` must then be the highest of them."""


class TtlSettings(DeviceSettings):
    """Settings of the driver `ttl`."""

    trigger: TriggerSettings
    """The trigger box or line that fires the stimulator, as a `[trigger]` table with its `port`."""
    intensity: Positive
    """The intensity that the operator has set on the stimulator. The driver can neither set nor read it."""
    intensity_unit: str = "% MSO"
    """The unit of `intensity`."""
    recharge_s: NonNegative = 1.0
    """How long the stimulator needs between pulses at that intensity."""
    confirm: Literal["recording", "none"] = "recording"
    """With `recording`, a pulse counts as delivered only if a trigger, a marker or its artefact shows in the recording.
    With `none`, every edge is trusted to have given a pulse."""
    follows_edges: bool = False
    """Set this if the stimulator gives a full pulse for every edge that comes at least `recharge_s` after the last. The
    host can then time patterns."""
    set_pattern: SetPattern | None = None
    """The pattern that is set on the stimulator. Single pulses and all other patterns are then refused."""
    nerve: TriggerSettings | None = None
    """A second output, on a port of its own, that triggers a nerve stimulator."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_apart(self.nerve, self.trigger.port)
        if pattern := self.set_pattern:
            check_one_or_each("set_pattern.intensity", pattern.intensity, len(pattern.offsets_s))
            if self.follows_edges:
                raise ValueError("give either follows_edges or set_pattern, since every edge starts a set pattern")
            if max(pattern.intensity, default=self.intensity) != self.intensity:
                raise ValueError("intensity must be the highest of set_pattern.intensity")
            if approval_of(self.limits, pattern.offsets_s) is None:
                raise ValueError("set_pattern needs an entry with the same offsets_s in [[limits.patterns]]")
        return self


def _abilities(own: TtlSettings) -> tuple[Ability, ...]:
    if pattern := own.set_pattern:
        intensities = for_each(pattern.intensity or (own.intensity,), len(pattern.offsets_s))
        only = Ability(name="the set pattern", timed_by="device", only_offsets_s=pattern.offsets_s, ratio=None)
        return (only.replace(only_intensities=tuple(round(each, 6) for each in intensities)),)
    # The output must be low for as long as it was high.
    least_s = round(max(own.recharge_s / _LEAST_SHARE, 2 * own.trigger.width_s + _SPARE_S), 6)
    name = f"edges at least {1e3 * least_s:.4g} ms apart"
    return (Ability(name=name, timed_by="host", gaps_s=((least_s, _LONGEST_GAP_S, 0.0),)),) * own.follows_edges


class Ttl(Device):
    """Fires by an edge, at the intensity that the operator has set by hand."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        own = TtlSettings.read(settings)
        unequal = own.set_pattern and len(set(own.set_pattern.intensity)) > 1  # its ability then holds each of them
        self._nerve = Nerve(own.nerve)
        self.info = DeviceInfo(
            name="ttl",
            simulated=False,
            intensity_unit=own.intensity_unit,
            steers=(),
            max_intensity=own.intensity,
            fixed_intensity=None if unequal else own.intensity,
            recharge_s=own.recharge_s,
            timing_s=own.trigger.timing_s,
            confirms=own.confirm == "none",
            abilities=_abilities(own),
            single_pulses=own.set_pattern is None,
            nerve_clear_s=self._nerve.clear_s(firing_s=own.trigger.width_s),
            limits=own.limits,
        )
        self._trigger = Trigger(own.trigger)

    def fault(self) -> str:
        return self._trigger.fault() or self._nerve.fault()

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        if not self.info.single_pulses:
            raise RefusedError("a pattern is set on the stimulator, so it cannot give a single pulse")
        return self._trigger.fire()

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        """Returns at once, since nothing could be heard by waiting. The guards count the pattern to its end."""
        if self.info.single_pulses or self.info.ability_for(pattern) is None:
            raise RefusedError("that pattern is not set on the stimulator")
        return self._trigger.fire()

    def trigger_nerve(self, at_s: float) -> None:
        self._nerve.fire()

    def close(self) -> None:
        self._nerve.close()
        self._trigger.close()
