"""From resting EEG to everything that the gates need."""

from dataclasses import dataclass, field

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.protocol import Config
from closedloop.core.rest import CalibrationReport, LeadField, Rest, Rhythm
from closedloop.states.artefacts import ArtefactLimits, fit_limits
from closedloop.states.bands import BandWindow, lag_is_consistent
from closedloop.states.phase import PhaseModel, fit_phase
from closedloop.states.quality import dead_channels, noisy_channels
from closedloop.states.rhythm import find_rhythm
from closedloop.states.signals import SignalMaker
from closedloop.states.working import Working, windows

_MATCHED_S = 20.0


@dataclass(frozen=True)
class BandModel:
    matrix: Array
    """`(channels, signals)`."""
    band: BandWindow
    usual: Array
    """Its values over the calibration."""


@dataclass
class Calibration:
    rest: Rest
    bad: dict[int, str]
    spread_uv: float = 0.0
    """A typical channel's SD."""
    silent: bool = False
    """Every EEG channel is flat."""
    step: int = 1
    """Stream samples per working sample."""
    limits: ArtefactLimits | None = None
    rhythm: Rhythm | None = None
    phase: PhaseModel | None = None
    bands: dict[str, BandModel] = field(default_factory=dict)
    lagged: bool = False
    signals: dict[str, Array] = field(default_factory=dict)
    ica_components: int | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def good(self) -> list[int]:
        return [index for index in self.rest.stream.of_kind("eeg") if index not in self.bad]

    def report(self, config: Config) -> CalibrationReport:
        labels = self.rest.stream.channels
        thresholds = {}
        if self.phase:
            thresholds["amplitude_uv"] = float(np.quantile(self.phase.amplitudes_uv, config.phase.amplitude_quantile))
        if "iplv" in self.bands:
            medians = np.median(self.bands["iplv"].usual, axis=0).tolist()
            thresholds |= {f"iplv_{name}": median for name, median in zip(config.iplv.targets, medians, strict=True)}
        if "power" in self.bands:
            low, high = np.quantile(self.bands["power"].usual, [config.power.share, 1 - config.power.share]).tolist()
            thresholds |= {"power_low_uv2": low, "power_high_uv2": high}
        return CalibrationReport(
            duration_s=len(self.rest.samples) / self.rest.stream.rate_hz,
            bad_channels={labels[index]: reason for index, reason in sorted(self.bad.items())},
            rhythm=self.rhythm,
            phase_error_deg=self.phase.error_deg if self.phase else None,
            thresholds=thresholds,
            signals={
                name: {labels[index]: float(weights[index]) for index in np.flatnonzero(weights)}
                for name, weights in self.signals.items()
            },
            ica_components=self.ica_components,
            warnings=self.warnings,
        )


def calibrate(
    rest: Rest,
    config: Config,
    *,
    stream_rate_hz: float,
    known_bad: frozenset[int],
    vital: set[int],
    own_head: LeadField | None,
) -> Calibration:
    """`vital` channels are named by the protocol: noise in one is a warning, and the choice stays the operator's."""
    (dead, spread_uv), eeg = dead_channels(rest), rest.stream.of_kind("eeg")
    calibration = Calibration(rest, dict.fromkeys(sorted(known_bad), "left out") | dead, spread_uv)
    if eeg and len(dead) == len(eeg):
        if set(dead.values()) != {"flat"} or config.gates or config.follows_rhythm:
            raise InputError(f"every EEG channel of {rest.stream.name!r} is flat or not a number")
        return Calibration(rest, {}, silent=True)
    for index, reason in noisy_channels(rest, calibration.good).items():
        if index in vital:
            calibration.warnings.append(f"{rest.stream.channels[index]} is noisy, and the protocol depends on it")
        else:
            calibration.bad[index] = reason
    if config.tep.method == "matched" and len(rest.samples) < _MATCHED_S * rest.stream.rate_hz:
        calibration.warnings.append(f"with under {_MATCHED_S:g} s of rest, the matched filter will need more pulses")
    if config.gates or config.follows_rhythm:
        _fit_states(calibration, config, stream_rate_hz, vital, own_head)
    return calibration


def _fit_states(
    calibration: Calibration, config: Config, stream_rate_hz: float, vital: set[int], own_head: LeadField | None
) -> None:
    rest, good = calibration.rest, calibration.good
    eyes = [index for index in rest.stream.of_kind("eog") if np.isfinite(rest.samples[:, index]).mean() > 0.8]
    watched = [index for index in good + eyes if index not in calibration.bad]
    if not watched:
        raise InputError(f"{rest.stream.name!r} has no good EEG channel")
    calibration.limits, clean = fit_limits(rest.samples, rest.stream.rate_hz, watched, vital, config.clean)
    working = Working.of(rest, clean)
    calibration.step = round(stream_rate_hz / working.rate_hz)
    maker = SignalMaker(rest.stream, good, working, config.sources, own_head, calibration.warnings)
    signals = calibration.signals = {name: maker.weights(name, signal) for name, signal in config.used_signals.items()}
    calibration.ica_components = maker.ica_components
    if config.follows_rhythm:
        weights = signals[config.rhythm_signal]
        rhythm = calibration.rhythm = find_rhythm(working.samples @ weights, working.rate_hz, config.phase)
        calibration.phase = fit_phase(working, weights, good, rhythm, config, calibration.step)
        if not rhythm.present:
            calibration.warnings.append(
                f"no rhythm: the highest peak, at {rhythm.peak_hz:.1f} Hz, is {rhythm.snr_db:.1f} dB above the "
                f"background, below phase.min_snr_db ({config.phase.min_snr_db:g}); its phase means little"
            )
        if "iplv" in config.gates:
            _fit_network(calibration, working, config, rhythm.peak_hz)
    for name, settings in (("power", config.power), ("erd", config.erd)):
        if name in config.gates:
            calibration.bands[name] = _fit_power(
                working, signals[settings.signal or config.rhythm_signal], settings.band_hz, settings.window_s
            )
    if "erd" in config.gates:
        baseline = BandWindow(config.erd.band_hz, working.rate_hz, working.count(config.erd.baseline_s))
        calibration.bands["erd baseline"] = BandModel(calibration.bands["erd"].matrix, baseline, np.empty(0))


def _fit_power(working: Working, weights: Array, band_hz: tuple[float, float], window_s: float) -> BandModel:
    band, matrix = BandWindow(band_hz, working.rate_hz, working.count(window_s)), weights[:, None]
    return BandModel(
        matrix, band, band.power_uv2(windows(working.samples @ matrix, working.ends(band.length), band.length))
    )


def _fit_network(calibration: Calibration, working: Working, config: Config, peak_hz: float) -> None:
    settings = config.iplv
    matrix = np.column_stack([calibration.signals[name] for name in (settings.seed, *settings.targets)])
    band_hz = (max(peak_hz - settings.bandwidth_hz / 2, peak_hz / 2), peak_hz + settings.bandwidth_hz / 2)
    band = BandWindow(band_hz, working.rate_hz, working.count(settings.window_s))
    ends = working.ends(band.length)
    lags = band.lag(windows(working.samples @ matrix, ends, band.length))
    calibration.bands["iplv"] = BandModel(matrix, band, np.abs(lags))
    calibration.lagged = lag_is_consistent(lags[np.unique(ends // band.length, return_index=True)[1]])
    if np.median(np.abs(lags), axis=0).mean() < settings.floor:
        calibration.warnings.append("the network's signals are coupled at zero lag only, so the iPLV gate stays shut")
    elif not calibration.lagged:
        outcome = "the iPLV gate stays shut" if settings.require_lag else "high and low iPLV may be chance"
        calibration.warnings.append(f"no link shows a consistent lag at rest, so {outcome}")
