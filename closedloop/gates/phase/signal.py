"""The signal and the rhythm that `[phase]` names. Other gates follow them too, unless they name their own."""

from closedloop.core.arrays import Array
from closedloop.core.rest import Rhythm
from closedloop.gates.base import named_signal
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.shared.rhythm import find_peak, spectrum
from closedloop.settings.calibration import SignalSettings
from closedloop.stages.resolved import ResolvedStage

_HALF_BAND_HZ = 2.0


def find_rhythm(trace: Array, rate_hz: float, settings: PhaseSettings) -> Rhythm:
    band_hz = settings.search_hz if settings.band_hz == "auto" else settings.band_hz
    peak_hz, snr_db = find_peak(*spectrum(trace, rate_hz), band_hz)
    if settings.band_hz == "auto":
        band_hz = (max(peak_hz - _HALF_BAND_HZ, peak_hz / 2), peak_hz + _HALF_BAND_HZ)
    return Rhythm(peak_hz=peak_hz, snr_db=snr_db, band_hz=band_hz, present=snr_db >= settings.min_snr_db)


def rhythm_signal(stage: ResolvedStage) -> dict[str, SignalSettings]:
    settings = stage.table(PhaseSettings)
    if settings.weights:
        return {"phase.weights": SignalSettings(weights=settings.weights)}
    return named_signal(settings.signal, stage)
