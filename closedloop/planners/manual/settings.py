"""The `[manual]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, Positive


class ManualSettings(Model):
    """How far the operator may go in a manual stage, within the limits."""

    max_rise: Positive = 5.0
    """The most by which the intensity may rise from one pulse to the next, in the driver's unit."""
    max_run: Annotated[Count, Field(le=100)] = 30
    """The most pulses that one `pulse` command may give."""
    max_intensity: Positive | None = None
    """The highest intensity that the operator may choose in this stage, in the driver's unit. If it is unset, that is
    `safety.max_intensity`."""
