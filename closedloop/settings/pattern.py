"""The `[pattern]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, Number, OneOrMany, Positive
from closedloop.core.patterns import Offsets, Percents, check_one_or_each, for_each

_EACH = ("percent_mt", "intensity", "shift_x_mm", "shift_y_mm", "turn_deg")


class PatternSettings(Model):
    """The pulses of one trial. More than one need an approval, in the protocol and in the driver."""

    offsets_s: Offsets = (0.0,)
    """The time of each pulse of a trial, counted from the first. The default is a single pulse."""
    percent_mt: Percents = ()
    """The dose in % of the motor threshold. Give one value for all pulses, or one for each. If it is empty, the
    target's dose is used."""
    intensity: Annotated[tuple[Positive, ...], OneOrMany] = ()
    """The dose in the driver's unit, in place of `percent_mt`. Give one value for all pulses, or one for each."""
    shift_x_mm: Annotated[tuple[Number, ...], OneOrMany] = ()
    """For each pulse, how far it lies to the right of the test pulse. This needs a multi-locus coil."""
    shift_y_mm: Annotated[tuple[Number, ...], OneOrMany] = ()
    """For each pulse, how far it lies to the front of the test pulse. This needs a multi-locus coil."""
    turn_deg: Annotated[tuple[Number, ...], OneOrMany] = ()
    """For each pulse, the angle that is added to the test pulse's orientation. This needs a multi-locus coil."""
    test: Count | None = None
    """Which pulse is the test pulse, counted from 1. Responses are timed from it. If it is unset, that is the last
    pulse."""
    phase_of: Literal["first", "test"] = "first"
    """Which pulse of the pattern the gate `phase` aims at the target phase."""
    nerve_s: Annotated[Number, Field(ge=-0.08, le=0.25)] | None = None
    """When the driver's second output triggers a nerve stimulator, counted from the test pulse. A negative time lies
    before the test pulse."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in _EACH:
            check_one_or_each(name, getattr(self, name), self.pulses)
        if self.percent_mt and self.intensity:
            raise ValueError("give either intensity or percent_mt")
        if (self.test or 1) > self.pulses:
            raise ValueError(f"test is {self.test}, but there are only {self.pulses} pulse(s)")
        if name := next((name for name in _EACH[2:] if self.each(name)[self.test_place]), ""):
            raise ValueError(f"{name} must be 0 for the test pulse; move that with target.{name}")
        return self

    @property
    def pulses(self) -> int:
        return len(self.offsets_s)

    @property
    def test_place(self) -> int:
        return (self.test or self.pulses) - 1

    @property
    def test_s(self) -> float:
        return self.offsets_s[self.test_place]

    @property
    def aimed_s(self) -> float:
        """The offset of the pulse whose phase counts."""
        return self.test_s if self.phase_of == "test" else 0.0

    @property
    def nerve_offset_s(self) -> float | None:
        """From the first pulse."""
        return None if self.nerve_s is None else round(self.test_s + self.nerve_s, 9)

    def each(self, name: str) -> tuple[float, ...]:
        """That key's value for each pulse; 0 if it is not set."""
        return for_each(getattr(self, name) or (0.0,), self.pulses)
