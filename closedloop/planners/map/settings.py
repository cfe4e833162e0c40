"""The `[map]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, NonNegative, Number


class MapSettings(Model):
    """The orientations and the blocks of a map."""

    step_deg: Annotated[Number, Field(ge=1, le=120)] = 10.0
    """The spacing of the orientations that are mapped."""
    repeats: Annotated[Count, Field(le=100)] = 4
    """How many pulses each orientation gets in a block."""
    blocks: Annotated[Count, Field(le=100)] = 12
    """The number of blocks. Each is shuffled anew."""
    lead_in: bool = True
    """If true, each block begins with an extra pulse that is left out of the analysis."""
    break_s: NonNegative = 120.0
    """The pause between blocks."""
    repeat_rejected: bool = False
    """If true, the pulse of a rejected trial is given again."""
    smooth_deg: Annotated[NonNegative, Field(le=90)] = 30.0
    """The mean curve averages the responses within this angle of each orientation."""
