"""What the engine is given beside its inputs, and what a calibration finds."""

from dataclasses import dataclass
from typing import Literal

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.model import Model

CALIBRATION_FORMAT = 1


def rest_step(rate_hz: float) -> int:
    """How many samples of a stream are averaged into one of its resting EEG, to bound the memory."""
    return max(1, int(rate_hz // 1000))


@dataclass(frozen=True)
class Rest:
    """Resting EEG. Every threshold and filter is fitted from it, so reusing it reuses the calibration."""

    samples: Array
    """`(samples, channels)` microvolts. NaN marks a gap or a pause."""
    stream: Stream
    """At the rate of `samples`."""
    participant: str = ""
    """The code that its file bears."""


@dataclass(frozen=True)
class LeadField:
    """A lab's own head model, with one orientation per source."""

    channels: tuple[str, ...]
    sources_mm: Array
    gain: Array
    """`(channels, sources)`."""


@dataclass(frozen=True)
class Resources:
    """Files that the protocol names, read by the runner."""

    rest: Rest | None = None
    lead_field: LeadField | None = None


class Rhythm(Model):
    """The spectral peak that a calibration found in the signal that the phase gate follows."""

    peak_hz: float
    """The frequency of the peak."""
    snr_db: float
    """The height of the peak above the aperiodic background."""
    band_hz: tuple[float, float]
    """The band in which the rhythm is followed."""
    present: bool
    """Whether `snr_db` reaches the setting `phase.min_snr_db`."""


class CalibrationReport(Model):
    """What a calibration found, as `calibration.json` holds it."""

    type: Literal["calibration"] = "calibration"
    format: int = CALIBRATION_FORMAT
    """The version of the file's format."""
    duration_s: float
    """The length of the resting EEG."""
    bad_channels: dict[str, str] = {}
    """The channels that are left out, each label with its reason."""
    rhythm: Rhythm | None = None
    """The rhythm that was found, or `None` if the protocol needs none."""
    phase_error_deg: float | None = None
    """The mean absolute phase error to expect at the pulses, from cross-validation."""
    age_s: float | None = None
    """The time from the newest sample's event to the usual pulse, without `timing.lead_s`. The phase is forecast for
    it."""
    thresholds: dict[str, float] = {}
    """The levels that the gates took from the resting EEG, by name. An example is `amplitude_uv`."""
    signals: dict[str, dict[str, float]] = {}
    """The weight of each channel in each signal, by the signal's name and the channel's label."""
    ica_components: int | None = None
    """The number of ICA components that were kept, or `None` if no ICA was used."""
    warnings: list[str] = []
    """What the operator should know about this calibration, in words."""
