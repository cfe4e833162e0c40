"""Settings of the calibration, and of the signals and artefact limits that it fits for the gates."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, model_validator

from closedloop.core.model import Count, Model, Number, Positive


def _rising(band_hz: tuple[float, float]) -> tuple[float, float]:
    if not 0 < band_hz[0] < band_hz[1]:
        raise ValueError("must be two rising frequencies above 0")
    return band_hz


Band = Annotated[tuple[Number, Number], AfterValidator(_rising)]
Window = Annotated[Number, Field(ge=0.2, le=4)]


class CalibrationSettings(Model):
    """How much rest is recorded, or where it is taken from."""

    duration_s: Annotated[Number, Field(ge=1, le=600)] = 10.0
    """Length of the resting EEG that a calibration stage records."""
    file: str = ""
    """An earlier session's folder or `calibration.npz`, to use in place of the first calibration stage."""


class SignalSettings(Model):
    """One named signal: a sum of channels, or a source."""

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
    """The head model and the ICA behind source signals."""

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


class CleanSettings(Model):
    """What counts as an artefact before a pulse."""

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
