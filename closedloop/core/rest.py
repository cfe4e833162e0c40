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
    """The peak that a calibration found in the followed signal."""

    peak_hz: float
    snr_db: float
    """Height of the peak above the aperiodic background."""
    band_hz: tuple[float, float]
    present: bool


class CalibrationReport(Model):
    """The content of `calibration.json`."""

    type: Literal["calibration"] = "calibration"
    format: int = CALIBRATION_FORMAT
    duration_s: float
    bad_channels: dict[str, str] = {}
    """Label to reason."""
    rhythm: Rhythm | None = None
    phase_error_deg: float | None = None
    """Mean absolute error to expect at the pulses, cross-validated."""
    age_s: float | None = None
    """From the newest sample's event to the usual pulse, without `timing.lead_s`. The phase is forecast for it."""
    thresholds: dict[str, float] = {}
    signals: dict[str, dict[str, float]] = {}
    """Each signal's channel weights."""
    ica_components: int | None = None
    """How many were kept."""
    warnings: list[str] = []
