"""The `[mep]` table."""

from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from closedloop.core.model import Model, OneOrMany, Positive, Span


class MepSettings(Model):
    """The muscles, and how an MEP is measured and rejected."""

    channel: str = ""
    """The EMG channel whose MEP is the trial's `response`, and so steers a search or a threshold. If it is empty, the
    first EMG channel is used."""
    others: Annotated[tuple[str, ...], OneOrMany] = ()
    """Further EMG channels to measure. Each gets columns of its own in the table of trials."""
    others_reject: bool = False
    """If true, a trial is also rejected when one of `others` is dead, or is above `preactivation_uv`."""
    window_s: Span = (0.015, 0.06)
    """The window after the pulse in which the peak-to-peak amplitude is measured."""
    baseline_s: Span = (-0.105, -0.005)
    """The window before the pulse in which the mains hum is fitted and pre-activation is measured."""
    preactivation_uv: Positive = 15.0
    """A trial is rejected when the RMS of its baseline, without the hum, exceeds this."""
    present_uv: Positive = 50.0
    """An MEP that is smaller than this gets no latency, and counts as no response for a threshold."""
    contraction_uv: Annotated[Span | None, BeforeValidator(lambda span: None if span == [] else span)] = None
    """For an active muscle, the lowest and the highest RMS of `channel`. A pulse waits until the RMS is in this range,
    and a trial outside it is rejected."""
    hold_s: Annotated[Positive, Field(le=2)] = 0.3
    """How long the contraction must have stayed within `contraction_uv` before a pulse."""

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
