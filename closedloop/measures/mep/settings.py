"""The `[mep]` table."""

from typing import Self

from pydantic import model_validator

from closedloop.core.model import Model, Positive, Span


class MepSettings(Model):
    channel: str = ""
    """The muscle. Empty: the first EMG channel."""
    window_s: Span = (0.015, 0.06)
    """The amplitude is the peak-to-peak here."""
    baseline_s: Span = (-0.105, -0.005)
    """Where mains hum is fitted and pre-activation is measured."""
    preactivation_uv: Positive = 15.0
    """Reject the trial when the baseline's RMS, without the hum, exceeds this."""
    present_uv: Positive = 50.0
    """A smaller MEP has no latency."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not (-2 <= self.baseline_s[0] <= self.baseline_s[1] - 0.04 and self.baseline_s[1] <= 0):
            raise ValueError("baseline_s must be at least 0.04 s long, within the 2 s before the pulse")
        if not 0 <= self.window_s[0] < self.window_s[1] <= 1:
            raise ValueError("window_s must lie within the second after the pulse")
        return self
