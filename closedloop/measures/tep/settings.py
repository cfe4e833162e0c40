"""The `[tep]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Count, Model, Number, Positive, Span


class TepSettings(Model):
    """How a single trial's TEP is cleaned and measured."""

    channel: str = "FC1"
    """The channel whose response is measured."""
    method: Literal["published", "matched"] = "published"
    """How the TEP is measured. `published` takes the P20-N40 in `channel`. `matched` uses a matched filter over all
    channels, and needs a calibration."""
    match_until_s: Annotated[Number, Field(ge=0.03, le=0.15)] = 0.072
    """`matched` reads the response from the end of `bridge_s` to this time."""
    learn: bool = True
    """If true, `matched` improves its template as the trials come in."""
    remove: tuple[Literal["sound", "decay", "muscle"], ...] = ("sound", "decay", "muscle")
    """The artefacts that `matched` removes from each trial: `sound` for noisy electrodes, `decay` for their discharge,
    and `muscle` for scalp muscles."""
    reject_factor: Annotated[Number, Field(ge=1)] = 6.0
    """`matched` rejects a trial whose noise is this many times the usual SD. A less noisy trial is kept, and only
    counts for less."""
    epoch_s: Span = (-0.6, 0.6)
    """The stretch of EEG that is filtered. This and all other windows are counted from the pulse."""
    bridge_s: Span = (-0.002, 0.008)
    """The window that holds the pulse's artefact. `published` replaces it by piecewise cubic interpolation, and
    `matched` leaves it out."""
    band_hz: Span = (1.0, 45.0)
    """The pass band of the Butterworth filter, which is applied forward and backward."""
    filter_order: Annotated[Count, Field(le=12, multiple_of=2)] = 6
    """The order of the Butterworth filter."""
    baseline_s: Span = (-0.5, -0.01)
    """The window whose mean is subtracted from each channel."""
    reject_s: Span = (-0.5, 0.5)
    """The window in which each channel's range is compared with `reject_uv`."""
    reject_uv: Positive = 75.0
    """`published` rejects the trial when any channel's range exceeds this."""
    peak_s: Span = (0.015, 0.025)
    """The window in which the positive peak (P20) is looked for. The response is that peak minus the trough in
    `trough_s`."""
    trough_s: Span = (0.035, 0.045)
    """The window in which the trough (N40) is looked for. `matched` starts from a template with the latencies of this
    window and `peak_s`."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        start_s, end_s = self.epoch_s
        if not -2 <= start_s < 0 < end_s <= 2:
            raise ValueError("epoch_s must hold the pulse and reach at most 2 s to either side")
        for name in ("bridge_s", "baseline_s", "reject_s", "peak_s", "trough_s"):
            window = getattr(self, name)
            if window[0] < start_s or window[1] > end_s:
                raise ValueError(f"{name} {list(window)} lies outside epoch_s {list(self.epoch_s)} (seconds)")
        if self.bridge_s[0] < start_s / 2 or self.bridge_s[1] > end_s / 2:
            raise ValueError("bridge_s must lie within the inner half of epoch_s")
        if (
            self.method == "matched"
            and not -0.05 <= self.bridge_s[0] <= 0 <= self.bridge_s[1] <= self.match_until_s - 0.02
        ):
            raise ValueError("bridge_s must hold the pulse, start after -0.05 s and end 0.02 s before match_until_s")
        if not 0 < self.band_hz[0] < self.band_hz[1]:
            raise ValueError("band_hz must be two rising frequencies above 0")
        return self
