"""Settings of when, where and how to pulse."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, Positive
from closedloop.core.target import Target


class TimingSettings(Model):
    interval_s: Positive | None = None
    """Shortest wait between pulses. Unset: as short as the safety limits allow."""
    jitter_s: NonNegative = 0.3
    """Up to this much is added to each wait, at random."""
    lead_s: Annotated[Number, Field(ge=0.001, le=0.1)] = 0.02
    """How far ahead a pulse is scheduled."""
    tolerance_s: Annotated[Positive, Field(le=0.05)] = 0.002
    """The driver refuses a pulse that it would fire later than this."""
    stall_s: Positive = 600.0
    """Disarm when no pulse could be given for this long."""


class TargetSettings(Model):
    x_mm: Number = 0.0
    """Place, to the right of the coil's centre."""
    y_mm: Number = 0.0
    """Place, to the front of the coil's centre."""
    orientation_deg: Annotated[Number, Field(ge=-360, le=360)] = 0.0
    """Direction of the field; 0 is posterior to anterior."""
    intensity: Positive = 60.0
    """In the driver's unit: V/m for the simulated coil."""
    site: str = ""
    """The electrode under the coil's centre. Empty: `tep.channel`."""

    def as_target(self) -> Target:
        return Target(
            x_mm=self.x_mm,
            y_mm=self.y_mm,
            orientation_deg=self.orientation_deg % 360,
            intensity=self.intensity,
        )


class SearchSettings(Model):
    min_pulses: Count = 30
    """The search does not stop before this many. Unless set, it follows a lower `max_pulses`."""
    max_pulses: Annotated[Count, Field(le=1000)] = 60
    """The search stops at this many."""
    count: Literal["pulses", "accepted"] = "pulses"
    """What those two count: every pulse given, or accepted trials."""
    step_deg: Annotated[Number, Field(ge=0.5, le=90)] = 1.0
    """Spacing of the candidate orientations."""
    settle_deg: Positive = 5.0
    """Converged when the estimate has stayed within this..."""
    settle_trials: Count = 10
    """...for this many accepted trials."""
    smoothness: Positive = 0.5
    """The periodic kernel's a1. Larger values allow a rougher curve."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_pulses > self.max_pulses:
            raise ValueError(f"min_pulses ({self.min_pulses}) exceeds max_pulses ({self.max_pulses})")
        return self


class MapSettings(Model):
    step_deg: Annotated[Number, Field(ge=1, le=120)] = 10.0
    """Spacing of the orientations."""
    repeats: Annotated[Count, Field(le=100)] = 4
    """Pulses per orientation in a block."""
    blocks: Annotated[Count, Field(le=100)] = 12
    """Number of blocks, each shuffled anew."""
    lead_in: bool = True
    """Begin each block with a pulse that is left out of the analysis."""
    break_s: NonNegative = 120.0
    """Pause between blocks."""
    repeat_rejected: bool = False
    """Give a rejected trial's pulse again."""
    smooth_deg: Annotated[NonNegative, Field(le=90)] = 30.0
    """The mean curve averages the responses within this distance."""
