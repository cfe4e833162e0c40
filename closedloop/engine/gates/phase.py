"""Pulse at a phase of the rhythm, when the rhythm is strong."""

import cmath
import math
from typing import Any

import numpy as np

from closedloop.core.records import Values
from closedloop.core.status import Level
from closedloop.dsp.quantile import RunningQuantile
from closedloop.engine.context import Context
from closedloop.engine.gates.base import BaseGate, Monitor
from closedloop.states.phase import PhaseModel
from closedloop.states.working import SAMPLING_S

_FURTHEST_S = 0.06  # beyond the fitted horizon, the phase is only turned on at the mean frequency


class PhaseGate(BaseGate):
    columns = ("phase_condition", "phase_target_deg", "amplitude_uv")
    moment = "the target phase"
    _model: PhaseModel
    _usual: RunningQuantile

    def __init__(self, context: Context) -> None:
        self._settings = context.config.phase
        super().__init__(context, self._settings.window_s)
        self.conditions = self._settings.target_deg
        self._target_deg = self._amplitude_uv = self._waited_s = 0.0
        self._sampled_uv: float | None = None

    def attach(self, monitor: Monitor) -> None:
        super().attach(monitor)
        if monitor.calibration.phase:
            self._model = monitor.calibration.phase
            self._usual = RunningQuantile(self._model.amplitudes_uv, round(self._settings.running_s / SAMPLING_S))

    def deal(self, condition: Any, rng: np.random.Generator) -> None:
        super().deal(condition, rng)
        # The control gets a drawn phase through the same gate, so that its amplitudes match the others'.
        self._target_deg = float(rng.uniform(0, 360) if condition == "random" else condition % 360)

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
        signal, model = self._context.signal, self._model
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
        return self._model.forecast(self.monitor.window("phase", end, self._model.length))

    def _quantile(self, waited_s: float) -> float:
        """Choosy at first: a stronger rhythm has a surer phase, and is worth a short wait."""
        settings = self._settings
        eagerness = max(0.0, 1 - waited_s / settings.patience_s) if settings.patience_s else 0.0
        return settings.amplitude_quantile + eagerness * max(0.0, settings.eager_quantile - settings.amplitude_quantile)
