"""The motor threshold, by a Bayesian staircase: each pulse goes to the posterior's median."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Threshold, Trial
from closedloop.core.target import Target
from closedloop.planners.base import Plan, next_ceiling
from closedloop.planners.search.gradient import first_best
from closedloop.planners.threshold.posterior import Posterior
from closedloop.planners.threshold.settings import ThresholdSettings

_WIDEST = 0.3  # of a reliable interval, as a share of the threshold
_BEYOND = 1.25  # the threshold may lie outside the range, and that must show


class Staircase:
    """The posterior of the threshold, and the next intensity."""

    def __init__(self, base: Target, intensities: Array, doubt: str = "") -> None:
        """`doubt` is what makes `base` a poor place for it."""
        self._base, self._intensities, self._doubt = base, intensities, doubt
        self._posterior = Posterior(intensities[0] / _BEYOND, intensities[-1] * _BEYOND)

    def plan(self, given: Sequence[Trial], settings: ThresholdSettings, present_uv: float) -> Plan:
        levels = self._intensities
        low, middle, high = self._quantiles([trial for trial in given if trial.accepted], present_uv)
        doubts = {
            "too few trials": high - low > _WIDEST * middle,
            f"it is above {levels[-1]:g}, the end of the range": middle > levels[-1],
            f"it is below {levels[0]:g}, the start of the range": middle < levels[0],
        }
        doubt = [self._doubt, *(text for text, holds in doubts.items() if holds)][-1]
        intensity = float(np.clip(middle, levels[0], levels[-1]))
        found = Threshold(intensity=intensity, interval=(low, high), reliable=not doubt, doubt=doubt, pulses=len(given))
        allowed = levels[levels <= max(levels[0], next_ceiling(given, settings.max_rise) + 1e-9)]
        target = self._base.replace(intensity=float(allowed[first_best(-abs(allowed - middle))]))
        stop_reason = "max_pulses" if len(given) >= settings.max_pulses else ""
        if len(given) >= settings.min_pulses and (low > levels[-1] or high < levels[0]):
            stop_reason = "out_of_range"
        elif (
            len(given) >= settings.min_pulses and high - low <= 2 * settings.precision * middle and intensity == middle
        ):
            stop_reason = "converged"
        no_target = doubt if intensity != middle else ""
        return Plan(target, len(given) / settings.max_pulses, stop_reason, no_target=no_target, threshold=found)

    def _quantiles(self, trials: Sequence[Trial], present_uv: float) -> list[float]:
        sizes = [(trial.response or 0) / present_uv for trial in trials]
        return self._posterior.quantiles([trial.intensity for trial in trials], sizes, (0.05, 0.5, 0.95))
