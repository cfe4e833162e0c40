"""Settings of how the coil is aimed, and of the navigator that sees it."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, Positive
from closedloop.settings.stimulation import Angle

NARROWEST_DEG = 30.0


def width_deg(range_deg: tuple[float, float]) -> float:
    """Anticlockwise from the first to the second."""
    return (range_deg[1] - range_deg[0]) % 360 or 360.0 * (range_deg[0] != range_deg[1])


class CoilSettings(Model):
    """Who aims the coil. All but `steering` is for a coil that is moved by hand."""

    steering: Literal["device", "hand"] = "device"
    """The stimulator sets place and orientation, if it can; or the operator moves an ordinary coil."""
    reach_mm: Annotated[Positive, Field(le=40)] = 18.0
    """How far from the starting pose a target may lie, along each axis."""
    range_deg: tuple[Angle, Angle] | None = None
    """The orientations that a search may ask for, anticlockwise from the first to the second. Unset: all."""
    tolerance_mm: Positive = 2.5
    """With a navigator, the coil must be this near to its target..."""
    tolerance_deg: Positive = 5.0
    """...and turned to within this..."""
    tilt_deg: Positive = 10.0
    """...and tilted no more than this, beyond what the head's curve explains..."""
    lift_mm: Positive = 4.0
    """...and no further than this from the scalp."""
    still_mm: Positive = 1.0
    """It counts as still while it stays within this..."""
    still_deg: Positive = 2.0
    """...and this."""
    settle_s: Annotated[NonNegative, Field(le=10)] = 0.7
    """How long it must have been still, or confirmed, before a pulse. The EEG must have calmed down too."""
    step_mm: Annotated[Number, Field(ge=1)] = 6.0
    """With no navigator, places come in these steps..."""
    step_deg: Annotated[Number, Field(ge=5, le=90)] = 15.0
    """...and orientations in these."""
    pulses_per_pose: Annotated[Count, Field(le=20)] = 2
    """A search gives at least this many pulses before it asks for another pose."""

    @property
    def by_hand(self) -> bool:
        return self.steering == "hand"

    @model_validator(mode="after")
    def _wide_enough(self) -> Self:
        if self.range_deg and width_deg(self.range_deg) < NARROWEST_DEG:
            raise ValueError(f"range_deg must span at least {NARROWEST_DEG:g}°")
        return self


class NavigatorSettings(Model):
    """The navigator that says where the coil is. Its link can neither fire a coil nor move a robot."""

    kind: str = ""
    """`invesalius`, `brainsight`, `localite`, a lab's own, or `none`. Empty: none, but a virtual one in `simulate`."""
    address: str = ""
    """`HOST:PORT` of the navigator. Empty: this machine, at the navigator's usual port."""
    stale_s: Annotated[Positive, Field(le=1)] = 0.3
    """A pose older than this counts as none."""
    exact_repeats: bool = False
    """The navigator rounds its poses, so one that is repeated to the last digit need not be old."""
    wait_s: Positive = 15.0
    """How long to wait for the navigator at the start."""
    options: dict[str, Any] = {}
    """The link's own settings."""

    @property
    def present(self) -> bool:
        return self.kind not in ("", "none")
