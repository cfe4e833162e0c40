"""The result of a recruitment stage."""

from closedloop.core.model import Model


class Fitted(Model):
    """One number of a fitted curve."""

    value: float
    """The estimate, which is the median of the posterior."""
    interval: tuple[float, float]
    """Its 90% credible interval."""


class Recruitment(Model):
    """A recruitment curve: the MEP's geometric mean as a function of the intensity, which is in the driver's unit.

    A number that the trials do not determine is `None`.
    """

    stage: int = 0
    """The number of the stage that measured it, from 1."""
    trials: int
    """The number of trials that it was fitted to."""
    present_uv: float
    """The size from which an MEP counts as present, which is the setting `mep.present_uv`."""
    threshold: Fitted | None = None
    """The intensity at which the curve reaches `present_uv`. No dose and no limit refers to it."""
    slope: Fitted | None = None
    """The slope at the steepest point, in microvolts for each unit of intensity."""
    plateau_uv: Fitted | None = None
    """The size at which the MEPs level off."""
    midpoint: Fitted | None = None
    """The intensity that gives half the plateau."""
    plateau_reached: bool = False
    """Whether the highest intensity came near the plateau. If not, plateau and slope may be higher."""
    reliable: bool = False
    """Whether the intensities span the threshold and reach the plateau. If they do not, `doubt` says why."""
    doubt: str = ""
    """Why it is not reliable, or an empty string."""
    at: list[float] = []
    """The intensities at which the next three are listed."""
    curve_uv: list[float] = []
    """The fitted size at each intensity."""
    low_uv: list[float] = []
    """The lower end of the curve's 90% credible band."""
    high_uv: list[float] = []
    """The upper end of that band."""

    def describe(self) -> str:
        """Give the threshold, the slope and the plateau with their intervals, as one line of text."""
        numbers = (
            ("threshold", self.threshold, ".1f", ""),
            ("slope", self.slope, ".0f", " µV per unit of intensity"),
            ("plateau", self.plateau_uv, ".0f", " µV"),
        )
        parts = [
            f"{name} {each.value:{form}}{unit} (90% interval {each.interval[0]:{form}} to {each.interval[1]:{form}})"
            for name, each, form, unit in numbers
            if each
        ]
        doubt = "" if self.reliable else f"UNRELIABLE ({self.doubt})"
        return ": ".join(filter(None, [f"recruitment curve of stage {self.stage}", doubt, "; ".join(parts)]))
