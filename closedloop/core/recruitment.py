"""The result of a recruitment stage."""

from closedloop.core.model import Model


class Fitted(Model):
    """One number of a fitted curve."""

    value: float
    interval: tuple[float, float]
    """90% credible."""


class Recruitment(Model):
    """The MEP's geometric mean against the intensity, in the driver's unit. What the trials do not show is absent."""

    stage: int = 0
    trials: int
    """Those that it was fitted to."""
    present_uv: float
    threshold: Fitted | None = None
    """The intensity at which the curve reaches `present_uv`. No dose and no limit refers to it."""
    slope: Fitted | None = None
    """At the steepest point, in microvolts for each unit of intensity."""
    plateau_uv: Fitted | None = None
    midpoint: Fitted | None = None
    """The intensity that gives half the plateau."""
    plateau_reached: bool = False
    reliable: bool = False
    doubt: str = ""
    """Why it is not reliable."""
    at: list[float] = []
    """The intensities at which the curve and its 90% band are listed."""
    curve_uv: list[float] = []
    low_uv: list[float] = []
    high_uv: list[float] = []

    def describe(self) -> str:
        """In a line."""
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
