"""Where the coil is: as a navigator says it, and relative to the starting pose."""

from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.model import Model
from closedloop.core.target import Target

Finite = Annotated[float, Field(allow_inf_nan=False)]
Vector = tuple[Finite, Finite, Finite]


class Pose(Model):
    """One word from a navigator. Its frame may be any that is fixed to the head."""

    type: Literal["pose"] = "pose"
    position_mm: Vector | None = None
    """Of the coil's centre. None: the coil or the head is hidden, or the navigator has said nothing usable."""
    right: Vector = (1.0, 0.0, 0.0)
    """A unit vector in the coil's plane, to its right."""
    front: Vector = (0.0, 1.0, 0.0)
    """A unit vector in the coil's plane, to its front. `right` × `front` points away from the head."""
    age_s: Finite = 0.0
    """How old it was when it was handed on, if that is known."""
    on_target: bool | None = None
    """The navigator's own verdict on its own target, if it gives one."""
    off_target_mm: Finite | None = None
    off_target_deg: Finite | None = None
    problem: str = ""
    """Why there is no position."""


class Held(Model):
    """The coil's pose relative to the starting pose, in the terms of a target."""

    x_mm: float
    y_mm: float
    orientation_deg: float
    """From 0 to 360, anticlockwise as seen from above."""
    tilt_deg: float
    """Beyond what the head's curve can explain."""
    lift_mm: float
    """From the scalp, as far as the head's curve leaves that certain."""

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
    """For the consoles: where the coil is wanted, and where it is."""

    target: Target | None = None
    """None while no pulse is planned."""
    number: int = 0
    """Rises with each new pose that is asked for. `placed` and `decline` may name it."""
    by_hand: bool = False
    navigated: bool = False
    marked: bool = False
    navigators_own: bool = False
    """The target is the one that is chosen in the navigator, so only the distance to it is known."""
    held: Held | None = None
    distance_mm: float | None = None
    angle_deg: float | None = None
    """How far the coil must still be turned, anticlockwise."""
    tolerance_mm: float = 0.0
    tolerance_deg: float = 0.0
    there: bool = False
    """It is within tolerance, or the operator has confirmed it."""
    waiting_for: str = ""
    range_deg: tuple[float, float] | None = None
    may_decline: bool = False
