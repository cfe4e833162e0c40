"""The `[power]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Positive
from closedloop.gates.shared.settings import States
from closedloop.settings.calibration import Band, Window


class PowerSettings(Model):
    """The band and the states of the gate `power`."""

    signal: str = ""
    """The name of the signal whose band power is followed. If it is empty, the signal of `[phase]` is used."""
    band_hz: Band = (8.0, 13.0)
    """The frequency band whose power is followed."""
    window_s: Window = 0.5
    """The length of EEG before the pulse over which the power is computed."""
    state: States = ("high",)
    """The states to wait for: `high` or `low`. `any` waits for nothing and only records. Several are shuffled over the
    trials."""
    share: Annotated[Positive, Field(le=0.5)] = 0.25
    """The share of the usual values that counts as high. The same share at the other end counts as low."""
    running_s: Annotated[NonNegative, Field(le=600)] = 30.0
    """The usual values are taken from this much recent clean EEG. With 0, they are taken from the calibration."""
