"""From a navigator's own units and axes to a pose."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import model_validator

from closedloop.core.arrays import Array
from closedloop.core.model import Model
from closedloop.core.pose import Pose

Axis = Literal["x", "-x", "y", "-y", "z", "-z"]
Mirror = Literal["none", "x", "y", "z"]
NONSENSE = Pose(problem="what it sends makes no sense")
MM_PER = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_FARTHEST_MM = 1e4


class Frame(Model):
    """How a navigator's numbers are to be read. `closedloop doctor --moves` finds these."""

    unit: Literal["mm", "cm", "m"] = "mm"
    """The unit of the positions that the navigator sends."""
    right: Axis = "x"
    """Which of the coil's own axes points to its right."""
    front: Axis = "y"
    """Which of the coil's own axes points to its front."""
    mirror: Mirror = "none"
    """The coordinate of a position whose sign is opposite to the one in the rotation's frame, if there is one."""
    inverse: bool = False
    """True if the navigator's rotation leads from the head's frame to the coil's, and not the other way."""

    @model_validator(mode="after")
    def _square(self) -> Self:
        if self.right[-1] == self.front[-1]:
            raise ValueError("right and front must be different axes")
        return self

    def pose(self, position: Array, rotation: Array) -> Pose:
        """Raises `ValueError` if they are no rigid pose near a head."""
        position_mm = position * [-1 if axis == self.mirror else 1 for axis in "xyz"] * MM_PER[self.unit]
        rigid = np.abs(rotation @ rotation.T - np.eye(3)).max() < 0.02 and np.linalg.det(rotation) > 0
        if not (rigid and np.abs(position_mm).max() < _FARTHEST_MM):
            raise ValueError("no rigid pose")
        axes = rotation if self.inverse else rotation.T
        right, front = (axes["xyz".index(name[-1])] * (-1 if "-" in name else 1) for name in (self.right, self.front))
        right, front = right / np.linalg.norm(right), front / np.linalg.norm(front)
        return Pose(position_mm=position_mm.tolist(), right=right.tolist(), front=front.tolist())


def numbers(values: Any, count: int) -> Array:
    """Raises `ValueError` unless it is a list of that many numbers of a sane size."""
    if not (isinstance(values, list) and len(values) == count):
        raise ValueError(f"not {count} numbers")
    if not all(type(value) in (int, float) and abs(value) < 1e9 for value in values):
        raise ValueError("not a number")
    return np.array(values, float)
