"""Settings of the pace and the target."""

from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from closedloop.core.model import Model, NonNegative, Number, Positive, Span
from closedloop.core.target import Target


def _above_zero(span: tuple[float, float]) -> tuple[float, float]:
    if not 0 < span[0] < span[1]:
        raise ValueError("must be two rising intensities above 0")
    return span


Intensities = Annotated[Span, AfterValidator(_above_zero)]
Angle = Annotated[Number, Field(ge=-360, le=360)]


class TimingSettings(Model):
    """The pace, and how exactly a pulse must be timed."""

    interval_s: Positive | None = None
    """Shortest wait between pulses. Unset: as short as the safety limits allow."""
    jitter_s: NonNegative = 0.3
    """Up to this much is added to each wait, at random."""
    lead_s: Annotated[Number, Field(ge=0.001, le=0.1)] = 0.02
    """How far ahead a pulse is scheduled."""
    tolerance_s: Annotated[Positive, Field(le=0.05)] = 0.002
    """The driver refuses a pulse that it would fire later than this."""
    precision_s: Positive = 0.003
    """A phase gate, or a measure timed by the driver alone, needs a driver that times at least this exactly."""
    stall_s: Positive = 600.0
    """Disarm when no pulse could be given for this long."""


class TargetSettings(Model):
    """Where to stimulate, and how strongly."""

    x_mm: Number = 0.0
    """Place, to the right of the coil's centre."""
    y_mm: Number = 0.0
    """Place, to the front of the coil's centre."""
    orientation_deg: Angle = 0.0
    """Direction of the field; 0 is posterior to anterior."""
    intensity: Positive | None = 60.0
    """The dose, in `unit`. The default is in V/m."""
    unit: str = ""
    """Of `intensity`, such as `V/m` or `% MSO`. A driver with another unit is refused. Empty: the driver's."""
    percent_mt: Annotated[Positive, Field(le=250)] | None = None
    """In place of `intensity`: % of the last threshold stage's result, else of `safety.motor_threshold`."""
    shift_x_mm: Number = 0.0
    """Added to the place, also to one that a search has found."""
    shift_y_mm: Number = 0.0
    """The same, to the front."""
    turn_deg: Angle = 0.0
    """Added to the orientation, also to one that a search has found."""
    place_from: str = ""
    """The name of the search stage whose estimate is used. Empty: the last one before."""
    threshold_from: str = ""
    """The name of the threshold stage that `percent_mt` refers to. Empty: the last one before."""
    site: str = ""
    """The electrode under the coil's centre. Empty: `tep.channel`."""

    @model_validator(mode="before")
    @classmethod
    def _default_dose(cls, table: Any) -> Any:
        """The default states its unit: a dose that nobody chose must not become 60% of a stimulator's output."""
        if not isinstance(table, dict) or "intensity" in table:
            return table
        return {**table, "unit": "V/m"} if table.get("percent_mt") is None else {**table, "intensity": None}

    @model_validator(mode="after")
    def _one_dose(self) -> Self:
        if (self.intensity is None) == (self.percent_mt is None):
            raise ValueError("give either intensity or percent_mt")
        return self

    def as_target(self) -> Target:
        """Before any shift. The intensity is 0 if it depends on a threshold."""
        return Target(
            x_mm=self.x_mm,
            y_mm=self.y_mm,
            orientation_deg=self.orientation_deg % 360,
            intensity=self.intensity or 0.0,
        )
