"""The `[erd]` table."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from closedloop.core.model import Model, NonNegative, Number, Positive
from closedloop.settings.calibration import Band, Window


class ErdSettings(Model):
    """The cues, the levels and the band of the gate `erd`."""

    signal: str = ""
    """The name of the signal whose band power is followed. If it is empty, the signal of `[phase]` is used."""
    band_hz: Band = (8.0, 20.0)
    """The frequency band whose power is followed."""
    cues: tuple[str, ...] = ()
    """The texts of the markers that are cues. If it is empty, every marker except `onset.marker` is a cue."""
    baseline_s: Window = 2.0
    """The length of EEG before the cue that gives the baseline power."""
    window_s: Window = 2.0
    """The length of the sliding window, which ends at the present."""
    step_s: Annotated[Number, Field(ge=0.02, le=1)] = 0.1
    """How often the ERD is computed."""
    levels_percent: tuple[Annotated[Number, Field(lt=100)], ...] = (10.0, 20.0, 30.0, 40.0)
    """The ERD levels at which a pulse is given. Each trial has one, and they are shuffled over the trials."""
    fixed_delays_s: tuple[NonNegative, ...] = (0.033,)
    """Control conditions, whose pulse comes this long after the cue whatever the ERD. They are shuffled together with
    `levels_percent`."""
    timeout_s: Positive = 5.0
    """A cue gets no pulse if none was given within this time."""
    feedback_stream: str = "closedloop-erd"
    """The name of the LSL stream on which the daemon publishes each ERD value, in %. If it is empty, nothing is
    published."""

    @model_validator(mode="after")
    def _has_conditions(self) -> Self:
        if not self.levels_percent and not self.fixed_delays_s:
            raise ValueError("levels_percent and fixed_delays_s are both empty")
        if max(self.fixed_delays_s, default=0) >= self.timeout_s:
            raise ValueError("fixed_delays_s must be shorter than timeout_s")
        return self
