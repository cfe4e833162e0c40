"""The `[phase]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Model, NonNegative, Number, OneOrMany, Positive, Span
from closedloop.settings.calibration import Band, Window

Quantile = Annotated[Number, Field(ge=0, lt=1)]


class PhaseSettings(Model):
    """The rhythm that is followed, and the phase that the gate `phase` aims at."""

    weights: dict[str, Number] = {}
    """Channel to weight: the signal whose rhythm is followed. Replaces the preset's table whole."""
    signal: str = "left_m1"
    """The signal that is followed when `weights` is empty."""
    band_hz: Band | Literal["auto"] = "auto"
    """A pair, or `"auto"`: the individual peak ± 2 Hz."""
    search_hz: Band = (8.0, 13.0)
    """Where `"auto"` looks for the peak."""
    min_snr_db: Number = 5.0
    """Warn when the peak stands less than this above the aperiodic background."""
    target_deg: Annotated[tuple[Number | Literal["random"], ...], OneOrMany, Field(min_length=1)] = (180.0,)
    """0 is the positive peak and 180 the trough. A list is shuffled, and may hold `"random"` as a control."""
    method: Literal["learned", "ar"] = "learned"
    """A filter fitted to this person's calibration, or the published autoregressive forecast."""
    window_s: Window = 0.5
    """How much of the past the forecast sees."""
    amplitude_quantile: Quantile = 0.5
    """The rhythm must be stronger than this share of its usual amplitudes."""
    eager_quantile: Quantile = 0.9
    """When the interval has just passed, it must exceed this higher share..."""
    patience_s: NonNegative = 1.5
    """...which falls to `amplitude_quantile` over this time. 0: no higher share."""
    running_s: Annotated[NonNegative, Field(le=600)] = 30.0
    """The usual amplitudes are those of this much recent clean EEG. 0: those of the calibration."""
    record: bool = False
    """Estimate the phase at each pulse even when no gate uses it."""
    hit_blank_s: Span = (-0.004, 0.1)
    """Left out when the phase at the pulse is estimated afterwards."""
    ar_filter_s: Positive = 0.128
    """`ar`: length of the band-pass."""
    ar_edge_s: Positive = 0.064
    """`ar`: trimmed from each end after filtering."""
    ar_order_s: Positive = 0.03
    """`ar`: the model's order, as a time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weights and not any(self.weights.values()):
            raise ValueError("weights must not all be 0")
        if not -0.2 <= self.hit_blank_s[0] <= 0 <= self.hit_blank_s[1] <= 0.35:
            raise ValueError("hit_blank_s must hold the pulse and lie within -0.2 to 0.35 s")
        if self.method == "ar" and 2 * (self.ar_edge_s + self.ar_order_s) >= self.window_s:
            raise ValueError("window_s is too short for ar_edge_s and ar_order_s")
        return self
