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
    """The shortest wait between pulses. If it is unset, the wait is as short as the safety limits allow."""
    jitter_s: NonNegative = 0.3
    """A random time of up to this much is added to each wait."""
    lead_s: Annotated[Number, Field(ge=0.001, le=0.1)] = 0.02
    """How long before its time a pulse is sent to the driver."""
    tolerance_s: Annotated[Positive, Field(le=0.05)] = 0.002
    """The driver refuses a pulse if it would fire it later than planned by more than this."""
    precision_s: Positive = 0.003
    """How exactly the driver must be able to time a pulse. This is required only with a phase gate, or when only the
    driver's report times a measure."""
    stall_s: Positive = 600.0
    """The session disarms when no pulse could be given for this long."""


class TargetSettings(Model):
    """Where to stimulate, and how strongly."""

    x_mm: Number = 0.0
    """The place to stimulate, as a distance to the right of the coil's centre."""
    y_mm: Number = 0.0
    """The place to stimulate, as a distance to the front of the coil's centre."""
    orientation_deg: Angle = 0.0
    """The direction of the induced field, where 0 is posterior to anterior."""
    intensity: Positive | None = 60.0
    """The dose, in `unit`. The default is in V/m."""
    unit: str = ""
    """The unit of `intensity`, such as `V/m` or `% MSO`. A driver with another unit is refused. If it is empty, the
    driver's unit is meant."""
    percent_mt: Annotated[Positive, Field(le=250)] | None = None
    """The dose in % of the motor threshold, in place of `intensity`. The threshold is the last threshold stage's
    result, or else `safety.motor_threshold`."""
    shift_x_mm: Number = 0.0
    """This moves the place to the right, also when a search has found the place."""
    shift_y_mm: Number = 0.0
    """This moves the place to the front, also when a search has found the place."""
    turn_deg: Angle = 0.0
    """This is added to the orientation, also when a search has found the orientation."""
    place_from: str = ""
    """The name of the search stage whose estimate is used. If it is empty, that is the last search before this
    stage."""
    threshold_from: str = ""
    """The name of the threshold stage that `percent_mt` refers to. If it is empty, that is the last one before this
    stage."""
    site: str = ""
    """The electrode under the coil's centre. If it is empty, that is `tep.channel`."""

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
