"""Pulses that the operator gives by hand."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from closedloop.core.errors import InputError, suggest
from closedloop.core.records import Best, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Manual
from closedloop.core.target import PARAMETERS, Target
from closedloop.planners.base import BasePlanner, Extent, Plan
from closedloop.planners.manual.settings import ManualSettings
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results

_KEYS = (*PARAMETERS, "percent_mt")


@dataclass(frozen=True)
class Orders:
    """What the operator has asked for so far."""

    target: Target | None = None
    """Unset: that of the last pulse, or else the stage's."""
    until: int = 0
    """The stage gives pulses until it has given this many."""
    accepted: bool = False


class ManualPlanner(BasePlanner):
    """Gives nothing until it is told to. The target that the operator accepts is its result."""

    doing, finds, uses_place = "by hand", "place", "if found"
    orders: Orders

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._settings, self.orders = stage.table(ManualSettings), Orders()

    @property
    def extent(self) -> Extent:
        return Extent(0, self.stage.pulses or 0, repeats_rejected=not self.stage.pulses)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return "The operator gave test pulses, and adjusted the target between them."

    def label(self, trial: Trial) -> str:
        return f"{trial.intensity:g} at {trial.orientation_deg:g}°, ({trial.x_mm:g}, {trial.y_mm:g}) mm"

    def intensities(self, stage: ResolvedStage, results: Results) -> tuple[float, float]:
        start, highest = results.intensities(stage)[0], self._settings.max_intensity or math.inf
        if start > highest:
            raise InputError(f"it would start at intensity {start:g}, above manual.max_intensity ({highest:g})")
        return start, highest

    def begin(self, rng: np.random.Generator) -> None:
        self.orders = Orders()

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        orders: Orders = stage.orders
        target = orders.target or self._last(given)
        if orders.accepted:
            return Plan(target, 1.0, "completed", best=Best(**dict(target), reliable=True, searched=PARAMETERS))
        # The pulse that the step was measured from may since have been refused.
        if target.intensity > self._ceiling(given):
            return Plan(target, 0.0, waits_for="the operator to lower the intensity")
        return Plan(target, 0.0, waits_for="the operator to pulse" * (len(given) >= orders.until))

    def obey(self, action: str, text: str, given: Sequence[Target]) -> None:
        orders, left = self.orders, self.orders.until - len(given)
        if orders.accepted:
            raise InputError("the target has been accepted")
        count = self._count(text, given) if action == "pulse" else None
        if left > 0 and count != 0:
            raise InputError(f"a run is under way, with {left} left; `pulse 0` ends it")
        if count is not None:
            self.orders = replace(orders, until=len(given) + count if count else 0)
        elif action == "target":
            self.orders = replace(orders, target=self._changed(text, given))
        else:
            self.orders = replace(orders, accepted=True)

    def cancel_orders(self) -> None:
        if self.orders.until:
            self.orders = replace(self.orders, until=0)

    def manual(self, given: Sequence[Target]) -> Manual | None:
        if self.orders.accepted:
            return None
        return Manual(
            target=self.orders.target or self._last(given),
            given=len(given),
            left=max(0, self.orders.until - len(given)),
            max_next_intensity=self._ceiling(given),
            max_run=self._longest_run(given),
            steers=self.rig.device.steers,
        )

    def _last(self, given: Sequence[Target]) -> Target:
        if not given:
            return self.rig.results.target(self.stage)
        return Target(**{name: getattr(given[-1], name) for name in PARAMETERS})

    def _ceiling(self, given: Sequence[Target]) -> float:
        """From the last pulse, so that steps with no pulse between them do not add up."""
        step = round(self._last(given).intensity + self._settings.max_rise, 9)
        return min(step, self._settings.max_intensity or math.inf)

    def _longest_run(self, given: Sequence[Target]) -> int:
        pulses, most = self.stage.pulses, self._settings.max_run
        return max(0, min(most, pulses - len(given))) if pulses else most

    def _count(self, text: str, given: Sequence[Target]) -> int:
        text, most = text.strip() or "1", self._longest_run(given)
        if not most and text != "0":
            raise InputError(f"the stage has given its {self.stage.pulses} pulses; accept the target, or skip it")
        if not (text.isdecimal() and len(text) < 9 and int(text) <= most):
            raise InputError(f"a run can have 1 to {most} pulses, not {text!r}")
        return int(text)

    def _changed(self, text: str, given: Sequence[Target]) -> Target:
        values = _parse(text)
        if "percent_mt" in values:
            values["intensity"] = self._of_threshold(values.pop("percent_mt"))
        target = (self.orders.target or self._last(given)).replace(**values)
        target = target.replace(orientation_deg=target.orientation_deg % 360)
        if refusal := self.rig.refusal(target):
            raise InputError(refusal)
        if target.intensity > (self._settings.max_intensity or math.inf):
            raise InputError(f"intensity {target.intensity:g} exceeds manual.max_intensity")
        if target.intensity > self._ceiling(given):
            raise InputError(
                f"intensity {target.intensity:g} is too large a step: the next pulse may have {self._ceiling(given):g} "
                f"at most (manual.max_rise is {self._settings.max_rise:g})"
            )
        return target

    def _of_threshold(self, percent: float) -> float:
        found = [result.threshold for result in self.rig.results.by_stage.values() if result.threshold]
        if not found:
            raise InputError("percent_mt needs a motor threshold")
        return self.rig.device.on_grid(Target(intensity=found[-1].intensity * percent / 100)).intensity


def _parse(text: str) -> dict[str, float]:
    values = {}
    for word in text.split() or [""]:
        key, _, number = word.partition("=")
        if key not in _KEYS:
            raise InputError(f"expected KEY=VALUE with one of {', '.join(_KEYS)}, got {word!r}{suggest(key, _KEYS)}")
        try:
            values[key] = float(number)
        except ValueError:
            values[key] = math.nan
        if not math.isfinite(values[key]):
            raise InputError(f"{key} must be a number, with a point as its decimal sign (got {number!r})")
    if {"intensity", "percent_mt"} <= values.keys():
        raise InputError("give either intensity or percent_mt")
    return values
