"""The `[erd]` table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from closedloop.core.model import Model, NonNegative, Number, Positive
from closedloop.settings.calibration import Band, Window


class ErdSettings(Model):
    """The cues, the levels and the band of the gate `erd`."""

    signal: str = ""
    """The signal whose band power is followed. Empty: that of `[phase]`."""
    band_hz: Band = (8.0, 20.0)
    """The band."""
    cues: tuple[str, ...] = ()
    """Texts of the markers that are cues. Empty: every marker but `onset.marker`."""
    baseline_s: Window = 2.0
    """The stretch before the cue."""
    window_s: Window = 2.0
    """The sliding window, which ends at the present."""
    step_s: Annotated[Number, Field(ge=0.02, le=1)] = 0.1
    """How often it is evaluated."""
    levels_percent: tuple[Annotated[Number, Field(lt=100)], ...] = (10.0, 20.0, 30.0, 40.0)
    """Pulse when the ERD reaches the trial's level. They are shuffled..."""
    fixed_delays_s: tuple[NonNegative, ...] = (0.033,)
    """...together with these conditions, which pulse that long after the cue."""
    timeout_s: Positive = 5.0
    """A cue gets no pulse after this long."""
    feedback_stream: str = "closedloop-erd"
    """The LSL stream on which the daemon publishes each value, in %. Empty: none."""

    @model_validator(mode="after")
    def _has_conditions(self) -> Self:
        if not self.levels_percent and not self.fixed_delays_s:
            raise ValueError("levels_percent and fixed_delays_s are both empty")
        if max(self.fixed_delays_s, default=0) >= self.timeout_s:
            raise ValueError("fixed_delays_s must be shorter than timeout_s")
        return self
