"""The `[power]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Positive
from closedloop.gates.shared.settings import States
from closedloop.settings.calibration import Band, Window


class PowerSettings(Model):
    """The band and the states of the gate `power`."""

    signal: str = ""
    """The signal whose band power is followed. Empty: that of `[phase]`."""
    band_hz: Band = (8.0, 13.0)
    """The band."""
    window_s: Window = 0.5
    """The stretch before the pulse."""
    state: States = ("high",)
    """`high`, `low`, or `any` to only record. A list is shuffled."""
    share: Annotated[Positive, Field(le=0.5)] = 0.25
    """The share of usual values that count as high, and as low."""
    running_s: Annotated[NonNegative, Field(le=600)] = 30.0
    """The usual values are those of this much recent clean EEG. 0: those of the calibration."""
