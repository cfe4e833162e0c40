"""The `[on_target]` table."""

from typing import Literal

from closedloop.core.model import Model, Positive


class OnTargetSettings(Model):
    """How near to its target the gate `on_target` wants the coil."""

    target: Literal["marked", "navigator"] = "marked"
    """The starting pose that the operator has marked, or the target that is chosen in the navigator."""
    tolerance_mm: Positive = 3.0
    """The largest distance along the scalp."""
    tolerance_deg: Positive = 5.0
    """The largest turn."""
