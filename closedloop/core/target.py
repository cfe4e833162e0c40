"""Where and how a pulse is given."""

from typing import Literal, TypeVar

from closedloop.core.model import Model

Parameter = Literal["x_mm", "y_mm", "orientation_deg", "intensity"]
PARAMETERS: tuple[Parameter, ...] = ("x_mm", "y_mm", "orientation_deg", "intensity")
Searchable = Literal["x_mm", "y_mm", "orientation_deg", "intensity", "phase_deg"]

Angle = TypeVar("Angle")


class Target(Model):
    """Not validated on purpose: the safety guard refuses what is out of range, NaN included."""

    x_mm: float = 0.0
    """To the right of the coil's centre."""
    y_mm: float = 0.0
    """To the front of the coil's centre."""
    orientation_deg: float = 0.0
    """Direction of the field; 0 is posterior to anterior. Plots draw it anticlockwise, seen from above, so 90 points
    left. The driver passes the angle on as it is; that a stimulator turns the same way is unconfirmed."""
    intensity: float = 0.0
    """In the unit that the driver declares."""


def wrap_deg(angle_deg: Angle) -> Angle:
    """The same angle, or array of angles, in [-180, 180)."""
    return (angle_deg + 180.0) % 360.0 - 180.0  # type: ignore[operator, return-value]
