"""Pulse when the rhythm has fallen by a set share since a cue (Daly et al. 2024, section 2.2.3)."""

from dataclasses import dataclass

from closedloop.core.records import Values
from closedloop.core.status import Level
from closedloop.engine.context import Context
from closedloop.engine.gates.base import BaseGate, Monitor
from closedloop.engine.io import Feedback

_FIXED_SLACK_S = 0.15  # a fixed delay may be missed by this much, which leaves a phase gate one cycle


@dataclass
class _Cue:
    time_s: float
    sample: int
    baseline_uv2: float | None = None
    steps: int = 0
    erd_percent: float | None = None
    offered: bool = False


class ErdGate(BaseGate):
    columns = ("erd_condition", "erd_percent", "cue_delay_s")
    moment = "the fixed delay"

    def __init__(self, context: Context) -> None:
        settings = self._settings = context.config.erd
        super().__init__(context, settings.window_s)
        self.conditions = [("level", level) for level in settings.levels_percent]
        self.conditions += [("delay", delay_s) for delay_s in settings.fixed_delays_s]
        self._cue: _Cue | None = None
        self._markers = 0

    def attach(self, monitor: Monitor) -> None:
        super().attach(monitor)
        self._cue, self._markers = None, self._context.marker_count

    def update(self) -> None:
        self._follow_cues()
        cue, monitor = self._cue, self.monitor
        if cue is None or monitor.end < cue.sample:
            return
        if cue.baseline_uv2 is None and not self._take_baseline(cue):
            return
        step = self._settings.step_s * self._context.stream.rate_hz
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
            self._drop("the fixed delay had passed")
            return "a cue"
        return max(fire_s, cue.time_s + float(value))

    def states(self, fire_s: float) -> Values:
        cue, (kind, value) = self._cue, self.condition
        return {
            "erd_condition": f"{value:g}%" if kind == "level" else f"{1e3 * value:g} ms",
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
        context, cues = self._context, self._settings.cues
        new, self._markers = context.marker_count - self._markers, context.marker_count
        for marker in list(context.markers)[-new:] if new else ():
            is_cue = marker.text in cues if cues else marker.text != context.config.onset.marker
            if is_cue and abs(context.now_s - marker.stamp_s) < 1.0:
                self._cue = _Cue(marker.stamp_s, round(context.signal.index(marker.stamp_s)))
        if self._cue and context.now_s > self._cue.time_s + self._settings.timeout_s:
            # A level that the person cannot reach must not hold up the others.
            self.gave_up = self._cue.offered and self.condition[0] == "level"
            self._drop("it timed out")

    def _take_baseline(self, cue: _Cue) -> bool:
        if cause := self.monitor.spoilt(cue.sample, self._settings.baseline_s):
            self._drop(f"its baseline holds {cause}")
            return False
        cue.baseline_uv2 = self._power("erd baseline", cue.sample)
        return True

    def _evaluate(self, cue: _Cue, end: int) -> None:
        cue.erd_percent = None
        if cue.baseline_uv2 and not self.monitor.spoilt(end, self.window_s):
            cue.erd_percent = 100 * (cue.baseline_uv2 - self._power("erd", end)) / cue.baseline_uv2
            self._context.emit(Feedback(erd_percent=cue.erd_percent))

    def _power(self, name: str, end: int) -> float:
        band = self.monitor.calibration.bands[name].band
        return float(band.power_uv2(self.monitor.window(name, end, band.length)))

    def _drop(self, reason: str) -> None:
        self._cue = None
        self._context.missed_cues += 1
        self._context.tell("info", f"no pulse for this cue: {reason}")
