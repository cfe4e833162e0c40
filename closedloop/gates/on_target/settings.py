"""The `[on_target]` table."""

from typing import Literal

from closedloop.core.model import Model, Positive


class OnTargetSettings(Model):
    """How near to its target the gate `on_target` wants the coil."""

    target: Literal["marked", "navigator"] = "marked"
    """What the coil is compared with. `marked` is the starting pose that the operator has marked, and `navigator` is
    the target that is chosen in the navigator."""
    tolerance_mm: Positive = 3.0
    """The gate is open only while the coil is within this distance of the target, along the scalp."""
    tolerance_deg: Positive = 5.0
    """The gate is open only while the coil's orientation is within this angle of the target's."""
