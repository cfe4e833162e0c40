"""Settings of what is measured."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, Number, Positive, Span


class CalibrationSettings(Model):
    duration_s: Annotated[Number, Field(ge=1, le=600)] = 10.0
    """Length of the resting EEG that a calibration stage records."""


class TepSettings(Model):
    channel: str = "FC1"
    """The channel whose response is measured."""
    epoch_s: Span = (-0.6, 0.6)
    """The stretch that is filtered. All windows are relative to the pulse."""
    bridge_s: Span = (-0.002, 0.008)
    """Replaced by piecewise cubic interpolation."""
    band_hz: Span = (1.0, 45.0)
    """Butterworth band-pass, forward and backward."""
    filter_order: Annotated[Count, Field(le=12, multiple_of=2)] = 6
    """Order of that band-pass."""
    baseline_s: Span = (-0.5, -0.01)
    """Its mean is subtracted."""
    reject_s: Span = (-0.5, 0.5)
    """Where the range of each channel is checked."""
    reject_uv: Positive = 75.0
    """Reject the trial when any channel's range exceeds this."""
    peak_s: Span = (0.015, 0.025)
    """The response is the maximum here (P20)..."""
    trough_s: Span = (0.035, 0.045)
    """...minus the minimum here (N40)."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        start_s, end_s = self.epoch_s
        if not -2 <= start_s < 0 < end_s <= 2:
            raise ValueError("epoch_s must hold the pulse and reach at most 2 s to either side")
        for name in ("bridge_s", "baseline_s", "reject_s", "peak_s", "trough_s"):
            window = getattr(self, name)
            if window[0] < start_s or window[1] > end_s:
                raise ValueError(f"{name} {list(window)} lies outside epoch_s {list(self.epoch_s)} (seconds)")
        if not 0 < self.band_hz[0] < self.band_hz[1]:
            raise ValueError("band_hz must be two rising frequencies above 0")
        return self
