"""The `[threshold]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, Number, Positive
from closedloop.settings.stimulation import Intensities


class ThresholdSettings(Model):
    """The range of the staircase, and when it stops."""

    intensity: Intensities | None = None
    """Range of the staircase, which needs this and starts at its lower end."""
    unit: str = ""
    """Of `intensity`. Empty: the driver's."""
    step_intensity: Annotated[Number, Field(ge=0.1)] = 1.0
    """Spacing of its intensities."""
    max_rise: Positive = 5.0
    """No pulse is stronger than the one before it by more than this."""
    precision: Annotated[Positive, Field(le=0.15)] = 0.05
    """It stops when the 90% interval is within this share of the threshold, either way."""
    min_pulses: Count = 12
    """It does not stop before this many."""
    max_pulses: Annotated[Count, Field(le=1000)] = 30
    """It stops at this many."""
