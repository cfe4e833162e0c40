"""Pulse at a phase of the rhythm, when the rhythm is strong."""

import cmath
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.records import Trial, Values
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.dsp.quantile import RunningQuantile
from closedloop.gates.base import BaseGate, Host
from closedloop.gates.monitor import Monitor
from closedloop.gates.phase.hindsight import HALF_S
from closedloop.gates.phase.model import PhaseModel, fit_phase
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.phase.signal import find_rhythm, rhythm_signal
from closedloop.gates.resting import Resting
from closedloop.gates.shared.working import SAMPLING_S
from closedloop.stages.epoch import Epoch
from closedloop.stages.prose import in_ms, listed
from closedloop.stages.resolved import ResolvedStage

_FURTHEST_S = 0.06  # beyond the fitted horizon, the phase is only turned on at the mean frequency
_LATEST_AIM_S = 0.15


class PhaseGate(BaseGate):
    """Forecasts the rhythm's phase, and offers the moment at which it is the trial's."""

    columns = {
        "phase_condition": "The phase condition: a phase in degrees, random, or searched.",
        "phase_target_deg": "The phase that was aimed at.",
        "amplitude_uv": "The rhythm's forecast amplitude.",
    }
    implies = {"phase.record": True}
    per_trial = ("phase.target_deg",)
    order, moment, hindsight_s = 2, "the target phase", HALF_S + 0.005
    needs_precision = True
    _model: PhaseModel
    _usual: RunningQuantile

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        settings = stage.table(PhaseSettings)
        patterns = [each.pattern for each in stage.variants]
        aims_s = [each.aimed_s for each in patterns]
        if max(aims_s) > _LATEST_AIM_S or max(aims_s) - min(aims_s) > _FURTHEST_S:
            raise InputError(
                f"pattern.phase_of: a test pulse can be aimed up to {1e3 * _LATEST_AIM_S:g} ms after the first, and "
                f"within {1e3 * _FURTHEST_S:g} ms of the other conditions' aimed pulses"
            )
        self._lead_s, (before_s, after_s) = stage.timing.lead_s + (min(aims_s) + max(aims_s)) / 2, settings.hit_blank_s
        after_s += max(each.offsets_s[-1] - each.aimed_s for each in patterns)
        settings = self._settings = settings.replace(hit_blank_s=(before_s - max(aims_s), after_s))
        self.window_s, self.signals = settings.window_s, rhythm_signal(stage)
        self.bands_hz = {"phase.band_hz": settings.search_hz if settings.band_hz == "auto" else settings.band_hz}
        self.fit_settings = settings.replace(target_deg=()), self._lead_s
        self._target_deg = self._amplitude_uv = self._waited_s = 0.0
        self._sampled_uv: float | None = None

    @classmethod
    def watches(cls, stage: ResolvedStage) -> bool:
        return stage.table(PhaseSettings).record

    def sentence(self, calibration: CalibrationReport | None) -> str:
        settings, rhythm = self._settings, calibration.rhythm if calibration else None
        aims = dict.fromkeys(aim for each in self.stage.variants for aim in self.conditions(each))
        phases = listed(["random phases" if each == "random" else f"{each:g}°" for each in aims])
        forecast = {
            "learned": "a causal filter fitted to the calibration",
            "ar": "an autoregressive model (Marzetti et al. 2024)",
        }
        return (
            f"Pulses were aimed at {'a searched phase' if 'phase_deg' in self.stage.steered else phases} of the "
            f"{f'{rhythm.peak_hz:.1f} Hz ' if rhythm else ''}rhythm (0° is the positive peak), as forecast by "
            f"{forecast[settings.method]}; the phase that was hit was estimated afterwards, without the samples in "
            f"{in_ms(settings.hit_blank_s)}."
        )

    def label(self, trial: Trial) -> str:
        phase = trial.values.get("phase_condition")
        return "" if phase is None else f"phase {phase:g}°" if isinstance(phase, float) else f"phase {phase}"

    def fit(self, resting: Resting) -> PhaseModel:
        settings, working, findings = self._settings, resting.working, resting.findings
        [weights] = [resting.weights(*signal) for signal in self.signals.items()]
        rhythm = find_rhythm(working.samples @ weights, working.rate_hz, settings)
        age_s = resting.age_s + self._lead_s
        model = fit_phase(working, weights, resting.good, rhythm, settings, age_s, resting.step)
        if findings.rhythm is None:
            findings.rhythm, findings.phase_error_deg = rhythm, model.error_deg
        findings.add_thresholds(amplitude_uv=float(np.quantile(model.amplitudes_uv, settings.amplitude_quantile)))
        if not rhythm.present:
            findings.doubt = "the calibration found no rhythm, so its phase means little"
            findings.warnings.append(
                f"no rhythm: the highest peak, at {rhythm.peak_hz:.1f} Hz, is {rhythm.snr_db:.1f} dB above the "
                f"background, below phase.min_snr_db ({settings.min_snr_db:g}); its phase means little"
            )
        return model

    def phase_at(self, model: PhaseModel, epoch: Epoch, fraction: float) -> float | None:
        return model.hindsight.phase_deg(epoch.data, epoch.zero, fraction)

    def attach(self, monitor: Monitor, host: Host) -> None:
        super().attach(monitor, host)
        self._model = monitor.fit.models[self.name]
        self._usual = RunningQuantile(self._model.amplitudes_uv, round(self._settings.running_s / SAMPLING_S))

    def conditions(self, stage: ResolvedStage) -> Sequence[Any]:
        return stage.table(PhaseSettings).target_deg

    def deal(self, condition: Any, rng: np.random.Generator) -> None:
        super().deal(condition, rng)
        # The control gets a drawn phase through the same gate, so that its amplitudes match the others'.
        self._target_deg = float(rng.uniform(0, 360) if condition == "random" else condition % 360)

    def was_dealt(self, condition: Any, trial: Trial) -> bool:
        own = condition if condition == "random" else condition % 360
        return trial.values.get("phase_condition") in (None, "searched", own)

    def aim(self, phase_deg: float) -> None:
        self.condition, self._target_deg = "searched", phase_deg

    def update(self) -> None:
        monitor = self.monitor
        if monitor.is_due(SAMPLING_S):
            self._sampled_uv = None if monitor.spoilt(monitor.end, self.window_s) else abs(self._forecast(monitor.end))
            if self._sampled_uv is not None:
                self._usual.add(self._sampled_uv)

    def levels(self) -> list[Level]:
        threshold_uv = self._usual.at(self._quantile(self._waited_s))
        return [Level(name="rhythm, µV", value=self._sampled_uv, threshold=threshold_uv, wanted="high")]

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        signal, model = self.monitor.feed.signal, self._model
        forecast = self._forecast(signal.ring.end)
        self._amplitude_uv, self._waited_s = abs(forecast), waited_s
        if not self._amplitude_uv > self._usual.at(self._quantile(waited_s)):
            return "a stronger rhythm"
        beyond_s = (signal.index(fire_s) - (signal.ring.end - 1 + model.ahead)) / signal.stream.rate_hz
        if abs(beyond_s) > _FURTHEST_S:
            return "EEG that is fresh enough to forecast from"
        phase_deg = math.degrees(cmath.phase(forecast)) + 360 * model.frequency_hz * beyond_s
        return fire_s + (self._target_deg - phase_deg) % 360 / (360 * model.frequency_hz)

    def states(self, fire_s: float) -> Values:
        condition = self.condition if isinstance(self.condition, str) else self._target_deg
        return {"phase_condition": condition, "phase_target_deg": self._target_deg, "amplitude_uv": self._amplitude_uv}

    def _forecast(self, end: int) -> complex:
        return self._model.forecast(self.monitor.window(self.name, end, self._model.length))

    def _quantile(self, waited_s: float) -> float:
        """Choosy at first: a stronger rhythm has a surer phase, and is worth a short wait."""
        settings = self._settings
        eagerness = max(0.0, 1 - waited_s / settings.patience_s) if settings.patience_s else 0.0
        return settings.amplitude_quantile + eagerness * max(0.0, settings.eager_quantile - settings.amplitude_quantile)
