"""Pulse when the rhythm has fallen by a set share since a cue (Daly et al. 2024, section 2.2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.records import Feedback, Trial, Values
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.gates.base import BaseGate, Host, named_signal
from closedloop.gates.erd.settings import ErdSettings
from closedloop.gates.monitor import Monitor
from closedloop.gates.phase.signal import rhythm_signal
from closedloop.gates.resting import Resting
from closedloop.gates.shared.bands import BandWindow
from closedloop.stages.feed import MISSED_CUE
from closedloop.stages.prose import in_hz
from closedloop.stages.resolved import ResolvedStage

_FIXED_SLACK_S = 0.15  # a fixed delay may be missed by this much, which leaves a phase gate one cycle


@dataclass
class _Cue:
    time_s: float
    sample: int
    baseline_uv2: float | None = None
    steps: int = 0
    erd_percent: float | None = None
    offered: bool = False


@dataclass(frozen=True)
class ErdModel:
    """One signal, and the filters for its window and for its baseline."""

    matrix: Array
    window: BandWindow
    baseline: BandWindow


class ErdGate(BaseGate):
    """After each cue, waits for the trial's level of desynchronisation, or for its fixed delay."""

    columns = {
        "erd_condition": "The desynchronisation, or the fixed delay, that the pulse waited for.",
        "erd_percent": "Event-related desynchronisation at the pulse.",
        "cue_delay_s": "Time since the cue.",
    }
    per_trial = ("erd.levels_percent", "erd.fixed_delays_s")
    order, moment = 1, "the fixed delay"
    _model: ErdModel

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        settings = self._settings = self.fit_settings = stage.table(ErdSettings)
        if not stage.eeg.marker_stream:
            raise InputError("the gate erd needs eeg.marker_stream for its cues")
        self.window_s, self.bands_hz = settings.window_s, {"erd.band_hz": settings.band_hz}
        self.signals = named_signal(settings.signal, stage) if settings.signal else rhythm_signal(stage)
        self.feedback_stream = settings.feedback_stream
        self._cue: _Cue | None = None
        self._markers = 0

    def sentence(self, calibration: CalibrationReport | None) -> str:
        settings = self._settings
        conditions = dict.fromkeys(own for each in self.stage.variants for own in self.conditions(each))
        levels = [f"{value:g}%" for kind, value in conditions if kind == "level"]
        return (
            f"After a cue, a pulse waited for power at {in_hz(settings.band_hz)} to fall from its "
            f"{settings.baseline_s:g} s baseline by a set share ({', '.join(levels)})"
            f"{', or for a fixed delay' * (len(levels) < len(conditions))} (after Daly et al. 2024)."
        )

    def label(self, trial: Trial) -> str:
        return f"ERD {condition}" if (condition := trial.values.get("erd_condition")) else ""

    def fit(self, resting: Resting) -> ErdModel:
        settings, working = self._settings, resting.working
        matrix = np.column_stack([resting.weights(*signal) for signal in self.signals.items()])
        window, baseline = (
            BandWindow(settings.band_hz, working.rate_hz, working.count(length_s))
            for length_s in (settings.window_s, settings.baseline_s)
        )
        working.ends(window.length)  # refuses a rest in which no window was ever clean
        return ErdModel(matrix, window, baseline)

    def attach(self, monitor: Monitor, host: Host) -> None:
        super().attach(monitor, host)
        self._model, self._cue, self._markers = monitor.fit.models[self.name], None, monitor.feed.marker_count

    def conditions(self, stage: ResolvedStage) -> Sequence[tuple[str, float]]:
        settings = stage.table(ErdSettings)
        levels = [("level", level) for level in settings.levels_percent]
        return levels + [("delay", delay_s) for delay_s in settings.fixed_delays_s]

    def update(self) -> None:
        self._follow_cues()
        cue, monitor = self._cue, self.monitor
        if cue is None or monitor.end < cue.sample:
            return
        if cue.baseline_uv2 is None and not self._take_baseline(cue):
            return
        step = self._settings.step_s * monitor.feed.stream.rate_hz
        if monitor.end >= cue.sample + (cue.steps + 1) * step:
            cue.steps = int((monitor.end - cue.sample) / step)
            self._evaluate(cue, cue.sample + round(cue.steps * step))

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        self._follow_cues()
        cue, (kind, value) = self._cue, self.condition
        if cue is None:
            return "a cue"
        cue.offered = True
        if kind == "level":
            return fire_s if cue.erd_percent is not None and cue.erd_percent >= value else f"an ERD of {value:g}%"
        if fire_s > cue.time_s + value + _FIXED_SLACK_S:
            self._drop("the ERD gate's fixed delay had passed")
            return "a cue"
        return max(fire_s, cue.time_s + float(value))

    def was_dealt(self, condition: tuple[str, float], trial: Trial) -> bool:
        return trial.values.get("erd_condition") in (None, _condition_name(*condition))

    def states(self, fire_s: float) -> Values:
        cue, (kind, value) = self._cue, self.condition
        return {
            "erd_condition": _condition_name(kind, value),
            "erd_percent": cue.erd_percent if cue else None,
            "cue_delay_s": fire_s - cue.time_s if cue else None,
        }

    def levels(self) -> list[Level]:
        kind, value = self.condition
        now = self._cue.erd_percent if self._cue else None
        threshold, wanted = (value, "high") if kind == "level" else (None, "any")
        return [Level(name="ERD, %", value=now, threshold=threshold, wanted=wanted)]

    def spent(self) -> None:
        self._cue = None

    def _follow_cues(self) -> None:
        feed, cues = self.monitor.feed, self._settings.cues
        new, self._markers = feed.marker_count - self._markers, feed.marker_count
        for marker in list(feed.markers)[-new:] if new else ():
            is_cue = marker.text in cues if cues else marker.text != self.stage.onset.marker
            if is_cue and abs(feed.now_s - marker.stamp_s) < 1.0:
                self._cue = _Cue(marker.stamp_s, round(feed.signal.index(marker.stamp_s)))
        if self._cue and feed.now_s > self._cue.time_s + self._settings.timeout_s:
            # A level that the person cannot reach must not hold up the others.
            self.gave_up = self._cue.offered and self.condition[0] == "level"
            self._drop("the ERD gate timed out (erd.timeout_s)")

    def _take_baseline(self, cue: _Cue) -> bool:
        if cause := self.monitor.spoilt(cue.sample, self._settings.baseline_s):
            self._drop(f"the ERD baseline holds {cause}")
            return False
        cue.baseline_uv2 = self._power(self._model.baseline, cue.sample)
        return True

    def _evaluate(self, cue: _Cue, end: int) -> None:
        cue.erd_percent = None
        if cue.baseline_uv2 and not self.monitor.spoilt(end, self.window_s):
            cue.erd_percent = 100 * (cue.baseline_uv2 - self._power(self._model.window, end)) / cue.baseline_uv2
            self.host.publish(Feedback(erd_percent=cue.erd_percent))

    def _power(self, band: BandWindow, end: int) -> float:
        return float(band.power_uv2(self.monitor.window(self.name, end, band.length)))

    def _drop(self, reason: str) -> None:
        self._cue = None
        self.monitor.feed.missed_cues += 1
        self.host.tell("info", f"{MISSED_CUE}: {reason}")


def _condition_name(kind: str, value: float) -> str:
    return f"{value:g}%" if kind == "level" else f"{1e3 * value:g} ms"
