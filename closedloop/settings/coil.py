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
    """Who aims the coil. With `device`, the stimulator sets the place and the orientation, if it can. With `hand`, the
    operator moves an ordinary coil, and the other keys of this table apply."""
    reach_mm: Annotated[Positive, Field(le=40)] = 18.0
    """How far from the starting pose a target may lie, along each axis."""
    range_deg: tuple[Angle, Angle] | None = None
    """The orientations that a search may ask for, running anticlockwise from the first angle to the second. If it is
    unset, all are allowed."""
    tolerance_mm: Positive = 2.5
    """With a navigator, a pulse waits until the coil is within this distance of its target."""
    tolerance_deg: Positive = 5.0
    """With a navigator, a pulse waits until the coil's orientation is within this angle of its target."""
    tilt_deg: Positive = 10.0
    """With a navigator, a pulse waits while the coil is tilted by more than this, beyond what the head's curve
    explains."""
    lift_mm: Positive = 4.0
    """With a navigator, a pulse waits while the coil is further than this from the scalp."""
    still_mm: Positive = 1.0
    """The coil counts as still while it moves by no more than this."""
    still_deg: Positive = 2.0
    """The coil counts as still while it turns by no more than this."""
    settle_s: Annotated[NonNegative, Field(le=10)] = 0.7
    """How long a pulse waits after the coil has come to rest, or the operator has confirmed its placement. The EEG must
    have calmed down too."""
    step_mm: Annotated[Number, Field(ge=1)] = 6.0
    """With no navigator, the places that the operator is asked for are this far apart."""
    step_deg: Annotated[Number, Field(ge=5, le=90)] = 15.0
    """With no navigator, the orientations that the operator is asked for are this far apart."""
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
    """The navigator: `invesalius`, `brainsight`, `localite`, a lab's own class, or `none`. If it is empty, a live
    session has none, and `simulate` has a virtual one."""
    address: str = ""
    """The navigator's address, as `HOST:PORT`. If it is empty, this machine and the navigator's usual port are used."""
    stale_s: Annotated[Positive, Field(le=1)] = 0.3
    """A pose that is older than this is ignored, so pulses wait."""
    exact_repeats: bool = False
    """Set this if the navigator rounds its poses. Otherwise a pose that is repeated to the last digit is taken to be an
    old one."""
    wait_s: Positive = 15.0
    """How long to wait for the navigator at the start."""
    options: dict[str, Any] = {}
    """The settings of the link to that kind of navigator. A lab's own class gets them as keyword arguments."""

    @property
    def present(self) -> bool:
        return self.kind not in ("", "none")
