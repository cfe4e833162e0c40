"""The responses of a session in numbers, as `summary.json` holds them."""

from typing import Literal

from closedloop.core.model import Model

Outcome = Literal["not begun", "running", "set aside", "completed", "skipped", "cut off"]


class Responses(Model):
    """The accepted responses of some trials."""

    name: str
    pulses: int = 0
    """All that were given, accepted or not, and sham or not. Each pulse of a pattern counts."""
    count: int = 0
    """Of the responses that the numbers describe."""
    median: float | None = None
    interval: tuple[float, float] | None = None
    """95% confidence interval of the median. It needs six responses."""
    quartiles: tuple[float, float] | None = None
    mean: float | None = None
    sd: float | None = None
    sham: bool = False
    """All its pulses were sham. Otherwise the numbers leave the shams out."""


class ConditionSummary(Responses):
    """The responses in one condition of a stage."""

    groups: list[Responses] = []
    """The same trials by the state that the gates waited for, and by sham, if those differ among them."""


class StageSummary(ConditionSummary):
    """The responses in one stage."""

    number: int
    take: int = 1
    outcome: Outcome = "completed"
    measure: str = ""
    """The one that gave the responses."""
    unit: str = ""
    conditions: list[ConditionSummary] = []


class Comparison(Model):
    """One median against another, with 95% confidence intervals."""

    of: str
    to: str
    ratio: float | None
    """Absent if the median of `to` is zero, or could be."""
    interval: tuple[float, float] | None
    difference: float
    difference_interval: tuple[float, float] | None
