"""Where the coil is: as a navigator says it, and relative to the starting pose."""

from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.model import Model
from closedloop.core.target import Target

Finite = Annotated[float, Field(allow_inf_nan=False)]
Vector = tuple[Finite, Finite, Finite]


class Pose(Model):
    """One reading of the coil's pose from a navigator. Its frame may be any that is fixed to the head."""

    type: Literal["pose"] = "pose"
    position_mm: Vector | None = None
    """The position of the coil's centre. It is `None` if the coil or the head is hidden, or if the navigator has said
    nothing usable."""
    right: Vector = (1.0, 0.0, 0.0)
    """A unit vector in the coil's plane that points to its right."""
    front: Vector = (0.0, 1.0, 0.0)
    """A unit vector in the coil's plane that points to its front. `right` × `front` points away from the head."""
    age_s: Finite = 0.0
    """How old the reading was when it was handed on, if that is known."""
    on_target: bool | None = None
    """Whether the navigator takes the coil to be on the target that is chosen in it, or `None` if it does not say."""
    off_target_mm: Finite | None = None
    """The distance from the coil to the navigator's own target, if it gives one."""
    off_target_deg: Finite | None = None
    """The anticlockwise turn from the coil to that target, if it gives one."""
    problem: str = ""
    """Why there is no position, in words for the operator."""


class Held(Model):
    """The coil's pose relative to the starting pose, in the terms of a target."""

    x_mm: float
    """The distance to the right of the starting pose."""
    y_mm: float
    """The distance to the front of the starting pose."""
    orientation_deg: float
    """The turn from the starting pose, from 0 to 360, anticlockwise as seen from above."""
    tilt_deg: float
    """The tilt beyond what the head's curve can explain."""
    lift_mm: float
    """The distance from the scalp, as far as the head's curve leaves that certain."""

    def at(self, target: Target) -> Target:
        """That target's intensity, at this pose."""
        return Target(x_mm=self.x_mm, y_mm=self.y_mm, orientation_deg=self.orientation_deg, intensity=target.intensity)


class HandState(Model):
    """What the operator has said about the coil. Each change is on the record."""

    type: Literal["hand_state"] = "hand_state"
    mark: Pose | None = None
    """The starting pose."""
    range_deg: tuple[float, float] | None = None
    """The orientations that a search may ask for, anticlockwise from the first to the second."""
    declined: tuple[Target, ...] = ()


class Placement(Model):
    """Where the coil is wanted, and where it is."""

    target: Target | None = None
    """The pose that is asked for, or `None` while no pulse is planned."""
    number: int = 0
    """A count that rises with each new pose that is asked for. The commands `placed` and `decline` may name it."""
    by_hand: bool = False
    """Whether the operator moves the coil."""
    navigated: bool = False
    """Whether the protocol has a navigator."""
    marked: bool = False
    """Whether the starting pose has been marked."""
    navigators_own: bool = False
    """Whether the target is the one that is chosen in the navigator. Only the distance to it is then known."""
    held: Held | None = None
    """The pose that the navigator sees, or `None` if it sees none or none has been marked."""
    distance_mm: float | None = None
    """How far the coil must still be moved, if that is known."""
    angle_deg: float | None = None
    """How far it must still be turned anticlockwise, if that is known."""
    tolerance_mm: float = 0.0
    """The largest distance at which a pulse is given."""
    tolerance_deg: float = 0.0
    """The largest turn at which a pulse is given."""
    there: bool = False
    """Whether the coil is within those tolerances, or the operator has confirmed its pose."""
    waiting_for: str = ""
    """What is missing until it is there, in words."""
    range_deg: tuple[float, float] | None = None
    """The orientations that a search may ask for, anticlockwise from the first to the second, or `None` for all."""
    may_decline: bool = False
    """Whether the operator may decline this pose."""
