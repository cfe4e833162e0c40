"""The `[map]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, NonNegative, Number


class MapSettings(Model):
    """The orientations and the blocks of a map."""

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
