"""Where and how a pulse is given."""

from typing import Literal, TypeVar

from closedloop.core.model import Model

Parameter = Literal["x_mm", "y_mm", "orientation_deg", "intensity"]
PARAMETERS: tuple[Parameter, ...] = ("x_mm", "y_mm", "orientation_deg", "intensity")
Searchable = Literal["x_mm", "y_mm", "orientation_deg", "intensity", "phase_deg"]

Angle = TypeVar("Angle")


class Target(Model):
    """Where and how strongly a pulse is given.

    A target accepts any numbers. The limits are checked when a pulse is asked for, and that check also refuses NaN.
    """

    x_mm: float = 0.0
    """The place, in millimetres to the right of the coil's centre. A coil that is moved by hand counts from its
    starting pose."""
    y_mm: float = 0.0
    """The place, in millimetres to the front of that same point."""
    orientation_deg: float = 0.0
    """The direction of the induced field, where 0 is posterior to anterior. Plots draw it anticlockwise, seen from
    above, so 90 points left. The driver passes the angle on as it is; that a stimulator turns the same way is
    unconfirmed."""
    intensity: float = 0.0
    """The strength, in the unit that the driver declares, such as V/m or % MSO."""


def wrap_deg(angle_deg: Angle) -> Angle:
    """The same angle, or array of angles, in [-180, 180)."""
    return (angle_deg + 180.0) % 360.0 - 180.0  # type: ignore[operator, return-value]
