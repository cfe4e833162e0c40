"""The `[search]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, OneOrMany, Positive, Span
from closedloop.core.target import Searchable
from closedloop.settings.stimulation import Intensities


class SearchSettings(Model):
    """What a search varies, what it looks for, and when it stops."""

    method: Literal["published", "bayesian"] = "published"
    """`published` is the orientation search of Tervo et al. 2022. `bayesian` can search any of the parameters, and
    stops when its estimate is good enough."""
    parameters: Annotated[tuple[Searchable, ...], OneOrMany, Field(min_length=1)] = ("orientation_deg",)
    """What the search varies: any of `x_mm`, `y_mm`, `orientation_deg`, `intensity` and `phase_deg`. The others stay as
    in `[target]`."""
    goal: Literal["maximise", "minimise", "reach"] = "maximise"
    """What the search looks for: the largest response, the smallest, or with `reach` the lowest intensity that gives
    `amplitude`."""
    amplitude: Positive | None = None
    """The size of response that the goal `reach` looks for."""
    min_pulses: Count = 30
    """The search does not stop before this many pulses. If you lower only `max_pulses`, this is lowered to match. A
    `bayesian` search by hand adds the extra pulses of its opening sweep."""
    max_pulses: Annotated[Count, Field(le=10_000)] = 60
    """The search stops after this many pulses at the latest."""
    count: Literal["pulses", "accepted"] = "pulses"
    """What `min_pulses` and `max_pulses` count: every pulse that is given, or only accepted trials."""
    step_deg: Annotated[Number, Field(ge=0.5, le=90)] = 1.0
    """The spacing of the orientations that the search may try."""
    x_mm: Span | None = None
    """The range of places to search, from left to right. If it is unset, it is all that the driver and the limits
    allow."""
    y_mm: Span | None = None
    """The range of places to search, from back to front. If it is unset, it is all that the driver and the limits
    allow."""
    step_mm: Annotated[Number, Field(ge=0.1)] = 3.0
    """The spacing of the places that the search may try."""
    intensity: Intensities | None = None
    """The lowest and the highest intensity to search. A search over the intensity needs this, and starts at the
    lowest."""
    unit: str = ""
    """The unit of `intensity`. If it is empty, the driver's unit is meant."""
    step_intensity: Positive = 2.5
    """The spacing of the intensities that the search may try."""
    max_rise: Positive = 5.0
    """The most by which the intensity may rise from one pulse to the next."""
    worth_deg: NonNegative = 0.4
    """`bayesian` stops when its estimate is reliable, and one more pulse would reduce the orientation's expected error
    by less than this. Lower it for a longer and more exact search."""
    worth_mm: NonNegative = 0.02
    """`bayesian` goes on while one more pulse would reduce the place's expected error by at least this."""
    worth_intensity: NonNegative = 0.04
    """`bayesian` goes on while one more pulse would reduce the intensity's expected error by at least this."""
    either_way: bool = True
    """If true, either of two opposite best orientations will do. If false, the estimate's uncertainty spans both until
    the search can tell them apart."""
    log_floor: Positive | None = None
    """If it is set, the search models the logarithm of the response, and treats smaller responses as if they had this
    size."""
    hot_spot: bool = False
    """If true, the response is modelled as a motor map with one peak. This applies only to a search that maximises over
    the place, with or without the orientation, and that has `log_floor` and no `phase_covariate`."""
    phase_covariate: bool = False
    """If true, the model allows for the effect of the EEG phase that each pulse happened to hit."""
    harmonic: bool = True
    """If true, the model expects two best orientations about 180° apart."""
    robust: bool = True
    """If true, a trial counts for less the further it lies from what the other trials predict."""
    settle_deg: Positive = 5.0
    """`published` has converged when its estimate has stayed within this angle for `settle_trials` trials."""
    settle_trials: Count = 10
    """For how many accepted trials the estimate of `published` must stay within `settle_deg`."""
    smoothness: Positive = 0.5
    """The parameter a1 of the kernel of `published`. Larger values allow a rougher curve."""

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
            raise ValueError("goal = 'reach' needs an amplitude, and no other goal takes one")
        if self.goal == "reach" and "intensity" not in self.parameters:
            raise ValueError("goal = 'reach' needs intensity among the parameters")
        if self.amplitude and self.amplitude <= (self.log_floor or 0):
            raise ValueError("amplitude must be above log_floor")
        if self.phase_covariate and "phase_deg" in self.parameters:
            raise ValueError("phase_deg is among the parameters, so phase_covariate must be false")
        return self
