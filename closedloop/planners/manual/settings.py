"""The `[manual]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, Positive


class ManualSettings(Model):
    """How far the operator may go in a manual stage, within the limits."""

    max_rise: Positive = 5.0
    """No pulse is stronger than the one before it by more than this, in the driver's unit."""
    max_run: Annotated[Count, Field(le=100)] = 30
    """The most pulses that one command gives."""
    max_intensity: Positive | None = None
    """The highest intensity of this stage, in the driver's unit. Unset: `safety.max_intensity`."""
