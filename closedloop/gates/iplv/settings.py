"""The `[iplv]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Positive
from closedloop.gates.shared.settings import States
from closedloop.settings.calibration import Window


class IplvSettings(Model):
    """The network and the states of the gate `iplv`."""

    seed: str = "left_m1"
    """The signal at one end of every link."""
    targets: Annotated[tuple[str, ...], Field(min_length=1)] = ("left_sma", "right_m1")
    """The signals at the other ends."""
    state: States = ("high",)
    """`high`: every link above its median. `low`: every link below. `any`: only record. A list is shuffled."""
    window_s: Window = 1.0
    """The stretch before the pulse."""
    bandwidth_hz: Annotated[Positive, Field(le=8)] = 2.0
    """Width of the band around the peak of the `[phase]` signal."""
    running_s: Annotated[NonNegative, Field(le=600)] = 60.0
    """Medians are over this much recent clean EEG. 0: over the calibration."""
    floor: Annotated[NonNegative, Field(lt=1)] = 0.2
    """A link below this is never high. When the medians average less, the gate stays shut: that is zero-lag mixing."""
    require_lag: bool = False
    """Also keep it shut unless the calibration shows a consistent lag."""
