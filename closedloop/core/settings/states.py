"""Settings of the signals and the gates that time a pulse."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, OneOrMany, Positive, Span


def _rising(band_hz: tuple[float, float]) -> tuple[float, float]:
    if not 0 < band_hz[0] < band_hz[1]:
        raise ValueError("must be two rising frequencies above 0")
    return band_hz


Band = Annotated[tuple[Number, Number], AfterValidator(_rising)]
Quantile = Annotated[Number, Field(ge=0, lt=1)]
Window = Annotated[Number, Field(ge=0.2, le=4)]
States = Annotated[tuple[Literal["high", "low", "any"], ...], OneOrMany, Field(min_length=1)]


class SignalSettings(Model):
    weights: dict[str, Number] = {}
    """Channel to weight, such as a Hjorth montage."""
    mni_mm: tuple[Number, Number, Number] | None = None
    """Instead of weights: the place of an eLORETA source."""
    ica: bool = False
    """Keep only the motor ICA components, chosen as in Marzetti et al. 2024."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if any(self.weights.values()) == (self.mni_mm is not None):
            raise ValueError("a signal needs either weights that are not all 0, or mni_mm")
        return self


# The nodes of Marzetti et al. 2024.
MOTOR_NETWORK = {
    "left_m1": SignalSettings(mni_mm=(-45.9, -9.9, 54.6)),
    "left_sma": SignalSettings(mni_mm=(-12.0, -11.0, 74.0)),
    "right_m1": SignalSettings(mni_mm=(40.0, -25.0, 52.0)),
}


class SourceSettings(Model):
    forward: str = ""
    """An MNE forward model (`-fwd.fif`), in whose MRI coordinates `mni_mm` is then read. Empty: the built-in sphere."""
    regularisation: Positive = 0.05
    """eLORETA's, relative to the mean eigenvalue."""
    ica_components: Annotated[Count, Field(ge=2)] = 35
    """Principal components that ICA works on."""
    ica_mu_to_beta: Positive = 5.0
    """A kept component has at least this much more mu power than beta power..."""
    ica_radius_mm: Positive = 30.0
    """...and its source lies this close to either M1 or the left SMA."""


class PhaseSettings(Model):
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


class IplvSettings(Model):
    seed: str = "left_m1"
    """The signal at one end of every link."""
    targets: Annotated[tuple[str, ...], Field(min_length=1)] = ("left_sma", "right_m1")
    """The signals at the other ends."""
    state: States = ("high",)
    """`high`: every link above its median. `low`: every link below. `any`: only record. A list is shuffled."""
    window_s: Window = 1.0
    """The stretch before the pulse."""
    bandwidth_hz: Annotated[Positive, Field(le=8)] = 2.0
    """Width of the band around the peak of the `[phase]` signal."""
    running_s: Annotated[NonNegative, Field(le=600)] = 60.0
    """Medians are over this much recent clean EEG. 0: over the calibration."""
    floor: Annotated[NonNegative, Field(lt=1)] = 0.2
    """A link below this is never high. When the medians average less, the gate stays shut: that is zero-lag mixing."""
    require_lag: bool = False
    """Also keep it shut unless the calibration shows a consistent lag."""


class PowerSettings(Model):
    signal: str = ""
    """The signal whose band power is followed. Empty: that of `[phase]`."""
    band_hz: Band = (8.0, 13.0)
    """The band."""
    window_s: Window = 0.5
    """The stretch before the pulse."""
    state: States = ("high",)
    """`high`, `low`, or `any` to only record. A list is shuffled."""
    share: Annotated[Positive, Field(le=0.5)] = 0.25
    """The share of usual values that count as high, and as low."""
    running_s: Annotated[NonNegative, Field(le=600)] = 30.0
    """The usual values are those of this much recent clean EEG. 0: those of the calibration."""


class ErdSettings(Model):
    signal: str = ""
    """The signal whose band power is followed. Empty: that of `[phase]`."""
    band_hz: Band = (8.0, 20.0)
    """The band."""
    cues: tuple[str, ...] = ()
    """Texts of the markers that are cues. Empty: every marker but `onset.marker`."""
    baseline_s: Window = 2.0
    """The stretch before the cue."""
    window_s: Window = 2.0
    """The sliding window, which ends at the present."""
    step_s: Annotated[Number, Field(ge=0.02, le=1)] = 0.1
    """How often it is evaluated."""
    levels_percent: tuple[Annotated[Number, Field(lt=100)], ...] = (10.0, 20.0, 30.0, 40.0)
    """Pulse when the ERD reaches the trial's level. They are shuffled..."""
    fixed_delays_s: tuple[NonNegative, ...] = (0.033,)
    """...together with these conditions, which pulse that long after the cue."""
    timeout_s: Positive = 5.0
    """A cue gets no pulse after this long."""
    feedback_stream: str = "closedloop-erd"
    """The LSL stream on which the daemon publishes each value, in %. Empty: none."""

    @model_validator(mode="after")
    def _has_conditions(self) -> Self:
        if not self.levels_percent and not self.fixed_delays_s:
            raise ValueError("levels_percent and fixed_delays_s are both empty")
        if max(self.fixed_delays_s, default=0) >= self.timeout_s:
            raise ValueError("fixed_delays_s must be shorter than timeout_s")
        return self


class CleanSettings(Model):
    blank_s: Annotated[Number, Field(ge=0.02, le=2)] = 0.4
    """No gate's window reaches into this time after a pulse."""
    window_s: Window = 0.5
    """How long the EEG must have been clean, for the gate `clean`. Other gates need their own window clean."""
    gross_uv: Positive = 1000.0
    """Even with no gate, pulses wait while most channels are flat, or swing by this and 30 times their resting SD."""
    level_uv: Positive = 50.0
    """A blink or a jump: a channel leaves its recent mean by this much..."""
    level_factor: Positive = 2.5
    """...and by this many times what it usually did in the calibration."""
    muscle_uv: Positive = 3.0
    """Muscle: a channel's RMS change from sample to sample exceeds this..."""
    muscle_factor: Positive = 4.0
    """...and this many times the calibration's."""


class PluginSettings(Model):
    timeout_s: Annotated[Positive, Field(le=10)] = 0.5
    """A lab's own gate or measure that takes longer disarms."""
    max_age_s: Positive = 0.05
    """How long a lab's gate stays open after the last sample it saw."""
    options: dict[str, dict[str, Any]] = {}
    """Keyword arguments for each class, under the class's or entry point's name."""
