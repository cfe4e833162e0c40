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
    """How much resting EEG a calibration stage records."""
    file: str = ""
    """An earlier session's folder or its `calibration.npz`, to use in place of the first calibration stage."""


class SignalSettings(Model):
    """One named signal: a sum of channels, or a source."""

    weights: dict[str, Number] = {}
    """A table from channel to weight, such as a Hjorth montage. The signal is the weighted sum."""
    mni_mm: tuple[Number, Number, Number] | None = None
    """The MNI coordinates of a source that eLORETA estimates, in place of `weights`."""
    ica: bool = False
    """If true, only the motor ICA components are kept. They are chosen as in Marzetti et al. 2024."""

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
    """An MNE forward model (`-fwd.fif`). `mni_mm` is then read in that model's MRI coordinates. If it is empty, the
    built-in spherical head is used."""
    regularisation: Positive = 0.05
    """The regularisation of eLORETA, relative to the mean eigenvalue."""
    ica_components: Annotated[Count, Field(ge=2)] = 35
    """The number of principal components that ICA works on."""
    ica_mu_to_beta: Positive = 5.0
    """An ICA component is kept as motor only if its mu power is at least this many times its beta power."""
    ica_radius_mm: Positive = 30.0
    """An ICA component is kept as motor only if its source lies within this distance of either M1 or the left SMA."""


class CleanSettings(Model):
    """What counts as an artefact before a pulse."""

    blank_s: Annotated[Number, Field(ge=0.02, le=2)] = 0.4
    """The time after each pulse whose EEG no gate uses."""
    window_s: Window = 0.5
    """How long the EEG must have been clean for the gate `clean` to open. Every other gate needs its own window to be
    clean."""
    gross_uv: Positive = 1000.0
    """Even with no gate, pulses wait while most channels are flat, or swing by more than both this and 30 times their
    resting SD."""
    level_uv: Positive = 50.0
    """A channel shows a blink or a jump when it leaves its recent mean by more than this, and also passes
    `level_factor`."""
    level_factor: Positive = 2.5
    """A blink or a jump must also be this many times the channel's usual departure from its mean in the calibration."""
    muscle_uv: Positive = 3.0
    """A channel shows muscle activity when its RMS change from sample to sample exceeds this, and also passes
    `muscle_factor`."""
    muscle_factor: Positive = 4.0
    """Muscle activity must also be this many times the channel's RMS change in the calibration."""
