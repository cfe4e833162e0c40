"""The responses of a session in numbers, as `summary.json` holds them."""

from typing import Literal

from closedloop.core.model import Model

Outcome = Literal["not begun", "running", "set aside", "completed", "skipped", "cut off"]


class Responses(Model):
    """The statistics of the accepted responses of some trials, in the measure's unit."""

    name: str
    """The name of the stage, the condition or the group."""
    pulses: int = 0
    """The number of pulses given, accepted or not, and sham or not. Each pulse of a pattern counts."""
    count: int = 0
    """The number of responses that the statistics describe. With none, they are all `None`."""
    median: float | None = None
    """The median response."""
    interval: tuple[float, float] | None = None
    """The 95% confidence interval of the median. It needs six responses."""
    quartiles: tuple[float, float] | None = None
    """The first and the third quartile."""
    mean: float | None = None
    """The mean response."""
    sd: float | None = None
    """The standard deviation. It needs two responses."""
    sham: bool = False
    """Whether all the pulses were sham. Otherwise the statistics leave the sham trials out."""


class ConditionSummary(Responses):
    """The responses in one condition of a stage."""

    groups: list[Responses] = []
    """The same trials, split by the state that the gates waited for and by sham. It is empty if those do not differ."""


class StageSummary(ConditionSummary):
    """The responses in one stage."""

    number: int
    """The stage's number, from 1."""
    take: int = 1
    """This is 1, or 2 once the operator has repeated the stage, and so on."""
    outcome: Outcome = "completed"
    """What became of the stage. It is `cut off` if it began and did not finish."""
    measure: str = ""
    """The name of the measure that gave the responses."""
    unit: str = ""
    """The unit of the responses."""
    conditions: list[ConditionSummary] = []
    """The responses in each of the stage's conditions."""


class Comparison(Model):
    """One median response against another."""

    of: str
    """The name of the first stage, condition or group."""
    to: str
    """The name of the one that it is compared with."""
    ratio: float | None
    """The median of `of` divided by that of `to`. It is `None` if the second is zero, or could be."""
    interval: tuple[float, float] | None
    """The 95% confidence interval of the ratio. It needs six responses on each side."""
    difference: float
    """The median of `of` minus that of `to`, in the measure's unit."""
    difference_interval: tuple[float, float] | None
    """The 95% confidence interval of the difference."""
