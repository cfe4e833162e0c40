"""The `[iplv]` table."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Model, NonNegative, Positive
from closedloop.gates.shared.settings import States
from closedloop.settings.calibration import Window


class IplvSettings(Model):
    """The network and the states of the gate `iplv`."""

    seed: str = "left_m1"
    """The name of the signal at one end of every link."""
    targets: Annotated[tuple[str, ...], Field(min_length=1)] = ("left_sma", "right_m1")
    """The names of the signals at the other ends of the links."""
    state: States = ("high",)
    """The states to wait for. `high` needs every link above its median, and `low` every link below. `any` waits for
    nothing and only records. Several are shuffled over the trials."""
    window_s: Window = 1.0
    """The length of EEG before the pulse over which the iPLV is computed."""
    bandwidth_hz: Annotated[Positive, Field(le=8)] = 2.0
    """The width of the band, which lies around the spectral peak of the `[phase]` signal."""
    running_s: Annotated[NonNegative, Field(le=600)] = 60.0
    """The medians are taken from this much recent clean EEG. With 0, they are taken from the calibration."""
    floor: Annotated[NonNegative, Field(lt=1)] = 0.2
    """A link whose iPLV is below this never counts as high. If the medians average less than this, the gate stays shut,
    because the signals then show only zero-lag mixing."""
    require_lag: bool = False
    """If true, the gate also stays shut unless the calibration shows a consistent lag between the signals."""
