"""The `[threshold]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, Number, Positive
from closedloop.settings.stimulation import Intensities


class ThresholdSettings(Model):
    """The range of the staircase, and when it stops."""

    intensity: Intensities | None = None
    """The lowest and the highest intensity to try. A threshold stage needs this, and starts at the lowest."""
    unit: str = ""
    """The unit of `intensity`. If it is empty, the driver's unit is meant."""
    step_intensity: Annotated[Number, Field(ge=0.1)] = 1.0
    """The spacing of the intensities that may be tried."""
    max_rise: Positive = 5.0
    """The most by which the intensity may rise from one pulse to the next."""
    precision: Annotated[Positive, Field(le=0.15)] = 0.05
    """The stage stops when the 90% interval reaches no further than this share of the threshold to either side."""
    min_pulses: Count = 12
    """The stage does not stop before this many pulses."""
    max_pulses: Annotated[Count, Field(le=1000)] = 30
    """The stage stops after this many pulses at the latest."""
