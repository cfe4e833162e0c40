"""The `[phase]` table."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from closedloop.core.model import Model, NonNegative, Number, OneOrMany, Positive, Span
from closedloop.settings.calibration import Band, Window

Quantile = Annotated[Number, Field(ge=0, lt=1)]


class PhaseSettings(Model):
    """The rhythm that is followed, and the phase that the gate `phase` aims at."""

    weights: dict[str, Number] = {}
    """A table from channel to weight. The weighted sum is the signal whose rhythm is followed. Your table replaces the
    whole of the preset's."""
    signal: str = "left_m1"
    """The name of the signal that is followed when `weights` is empty."""
    band_hz: Band | Literal["auto"] = "auto"
    """The rhythm's band, as two frequencies. `"auto"` takes 2 Hz to either side of this person's spectral peak."""
    search_hz: Band = (8.0, 13.0)
    """The range in which `"auto"` looks for the spectral peak."""
    min_snr_db: Number = 5.0
    """A warning is given when the spectral peak stands less than this above the aperiodic background."""
    target_deg: Annotated[tuple[Number | Literal["random"], ...], OneOrMany, Field(min_length=1)] = (180.0,)
    """The phases to aim at, where 0 is the positive peak and 180 the trough. Several are shuffled over the trials, and
    `"random"` may be among them as a control."""
    method: Literal["learned", "ar"] = "learned"
    """How the phase is forecast. `learned` uses a filter that is fitted to this person's calibration. `ar` is the
    published autoregressive forecast."""
    window_s: Window = 0.5
    """How much past EEG the forecast uses."""
    amplitude_quantile: Quantile = 0.5
    """A pulse waits until the rhythm is stronger than this share of its usual amplitudes."""
    eager_quantile: Quantile = 0.9
    """The higher share that is required when the interval between pulses has only just passed. It falls to
    `amplitude_quantile` over `patience_s`."""
    patience_s: NonNegative = 1.5
    """The time over which the required share falls from `eager_quantile` to `amplitude_quantile`. With 0, only
    `amplitude_quantile` applies."""
    running_s: Annotated[NonNegative, Field(le=600)] = 30.0
    """The usual amplitudes are taken from this much recent clean EEG. With 0, they are taken from the calibration."""
    record: bool = False
    """If true, the phase at each pulse is estimated even when no gate uses it."""
    hit_blank_s: Span = (-0.004, 0.1)
    """The window around the pulse that is left out when the phase that it hit is estimated afterwards."""
    ar_filter_s: Positive = 0.128
    """The length of the band-pass filter of `ar`."""
    ar_edge_s: Positive = 0.064
    """How much `ar` trims from each end after filtering."""
    ar_order_s: Positive = 0.03
    """The order of the autoregressive model of `ar`, as a time."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weights and not any(self.weights.values()):
            raise ValueError("weights must not all be 0")
        if not -0.2 <= self.hit_blank_s[0] <= 0 <= self.hit_blank_s[1] <= 0.35:
            raise ValueError("hit_blank_s must hold the pulse and lie within -0.2 to 0.35 s")
        if self.method == "ar" and 2 * (self.ar_edge_s + self.ar_order_s) >= self.window_s:
            raise ValueError("window_s is too short for ar_edge_s and ar_order_s")
        return self
