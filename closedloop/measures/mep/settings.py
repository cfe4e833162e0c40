"""The `[mep]` table."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from closedloop.core.model import Model, OneOrMany, Positive, Span


class MepSettings(Model):
    """The muscles, and how an MEP is measured and rejected."""

    channel: str = ""
    """The muscle that steers and gives the `response`. Empty: the first EMG channel."""
    others: Annotated[tuple[str, ...], OneOrMany] = ()
    """Further muscles, each with columns of its own."""
    others_reject: bool = False
    """Reject the trial when one of the others is dead, or above `preactivation_uv`."""
    window_s: Span = (0.015, 0.06)
    """The amplitude is the peak-to-peak here."""
    baseline_s: Span = (-0.105, -0.005)
    """Where mains hum is fitted and pre-activation is measured."""
    preactivation_uv: Positive = 15.0
    """Reject the trial when the baseline's RMS, without the hum, exceeds this."""
    present_uv: Positive = 50.0
    """A smaller MEP has no latency, and counts as none for a threshold."""
    contraction_uv: Annotated[Span | None, BeforeValidator(lambda span: None if span == [] else span)] = None
    """The pulse waits until the steering muscle's RMS is in this window, and a trial outside it is rejected."""
    hold_s: Annotated[Positive, Field(le=2)] = 0.3
    """How long the contraction must have been in its window."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (-2 <= self.baseline_s[0] <= self.baseline_s[1] - 0.04 and self.baseline_s[1] <= 0):
            raise ValueError("baseline_s must be at least 0.04 s long, within the 2 s before the pulse")
        if not 0 <= self.window_s[0] < self.window_s[1] <= 1:
            raise ValueError("window_s must lie within the second after the pulse")
        if self.contraction_uv and not 0 < self.contraction_uv[0] < self.contraction_uv[1]:
            raise ValueError("contraction_uv must be two rising values above 0")
        if self.others and not self.channel:
            raise ValueError("with others, set channel to the muscle that steers")
        if self.others_reject and not self.others:
            raise ValueError("others_reject needs others")
        return self
