"""The `[search]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, OneOrMany, Positive, Span
from closedloop.core.target import Searchable
from closedloop.settings.stimulation import Intensities


class SearchSettings(Model):
    """What a search varies, what it looks for, and when it stops."""

    method: Literal["published", "bayesian"] = "published"
    """The orientation search of Tervo et al. 2022, or the one that takes any parameters and stops on its posterior."""
    parameters: Annotated[tuple[Searchable, ...], OneOrMany, Field(min_length=1)] = ("orientation_deg",)
    """Any of `x_mm`, `y_mm`, `orientation_deg`, `intensity` and `phase_deg`. The others stay as in `[target]`."""
    goal: Literal["maximise", "minimise", "reach"] = "maximise"
    """`reach` looks for the lowest intensity that gives `amplitude`."""
    amplitude: Positive | None = None
    """The response to reach."""
    min_pulses: Count = 30
    """The search does not stop before this many. Unless set, it follows a lower `max_pulses`."""
    max_pulses: Annotated[Count, Field(le=10_000)] = 60
    """The search stops at this many."""
    count: Literal["pulses", "accepted"] = "pulses"
    """What those two count: every pulse given, or accepted trials."""
    step_deg: Annotated[Number, Field(ge=0.5, le=90)] = 1.0
    """Spacing of the candidate orientations."""
    x_mm: Span | None = None
    """Range of the place. Unset: all that the driver and the limits allow."""
    y_mm: Span | None = None
    """The same, from back to front."""
    step_mm: Annotated[Number, Field(ge=0.1)] = 3.0
    """Spacing of the candidate places."""
    intensity: Intensities | None = None
    """Range of the intensity. A search over it needs this, and starts at its lower end."""
    unit: str = ""
    """Of `intensity`. Empty: the driver's."""
    step_intensity: Positive = 2.5
    """Spacing of the candidate intensities."""
    max_rise: Positive = 5.0
    """No pulse is stronger than the one before it by more than this."""
    worth_deg: NonNegative = 0.4
    """`bayesian` stops when its estimate is reliable and one more pulse would take less than this off its error..."""
    worth_mm: NonNegative = 0.02
    """...and less than this off the place's..."""
    worth_intensity: NonNegative = 0.04
    """...and less than this off the intensity's."""
    either_way: bool = True
    """Either of two opposite maxima will do. If false, the estimate's uncertainty spans both."""
    log_floor: Positive | None = None
    """Model the response's logarithm, with smaller responses raised to this."""
    hot_spot: bool = False
    """Model the response as a motor map. This acts when a search maximises over the place, with or without the
    orientation, and has `log_floor` and no `phase_covariate`."""
    phase_covariate: bool = False
    """Allow for the effect of the phase that each pulse happened to hit."""
    harmonic: bool = True
    """The kernel expects maxima about 180° apart."""
    robust: bool = True
    """The further a trial lies from what the others predict, the less it counts."""
    settle_deg: Positive = 5.0
    """`published` has converged when the estimate has stayed within this..."""
    settle_trials: Count = 10
    """...for this many accepted trials."""
    smoothness: Positive = 0.5
    """The published kernel's a1. Larger values allow a rougher curve."""

    @property
    def models_hot_spot(self) -> bool:
        others = set(self.parameters) - {"orientation_deg"}
        plain = self.goal == "maximise" and self.log_floor is not None and not self.phase_covariate
        return self.hot_spot and plain and bool(others) and others <= {"x_mm", "y_mm"}

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_pulses > self.max_pulses:
            raise ValueError(f"min_pulses ({self.min_pulses}) exceeds max_pulses ({self.max_pulses})")
        return self

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(set(self.parameters)) < len(self.parameters):
            raise ValueError("a parameter is listed twice")
        plain = (self.parameters, self.goal, self.log_floor, self.phase_covariate)
        if self.method == "published" and plain != (("orientation_deg",), "maximise", None, False):
            raise ValueError("the published method only maximises over the orientation; set method = 'bayesian'")
        if self.method == "published" and self.max_pulses > 1000:
            raise ValueError("the published method takes at most 1000 pulses; set method = 'bayesian'")
        if "intensity" in self.parameters and self.intensity is None:
            raise ValueError("a search over intensity needs its range, such as intensity = [40, 70]")
        if (self.goal == "reach") != (self.amplitude is not None):
            raise ValueError("goal = 'reach', and no other goal, takes an amplitude")
        if self.goal == "reach" and "intensity" not in self.parameters:
            raise ValueError("goal = 'reach' needs intensity among the parameters")
        if self.amplitude and self.amplitude <= (self.log_floor or 0):
            raise ValueError("amplitude must be above log_floor")
        if self.phase_covariate and "phase_deg" in self.parameters:
            raise ValueError("the phase is either searched or a covariate")
        return self
