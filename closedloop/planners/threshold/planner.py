"""The motor threshold, as a stage finds it."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.target import Target
from closedloop.measures.mep.settings import MepSettings
from closedloop.planners.base import BasePlanner, Extent, Plan, Rig
from closedloop.planners.search.space import intensity_axis
from closedloop.planners.threshold.settings import ThresholdSettings
from closedloop.planners.threshold.staircase import Staircase
from closedloop.stages.resolved import ResolvedStage


class ThresholdPlanner(BasePlanner):
    """A staircase of intensities, at the last search's estimate or else at `[target]`."""

    doing, steered, dose_table = "in a staircase", ("intensity",), "threshold"
    finds, uses_place, ends_at_limits = "threshold", "if found", True

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        settings = self._settings = stage.table(ThresholdSettings)
        if stage.measure[:1] != ("mep",):
            raise InputError('a threshold needs measure = ["mep"]')
        if settings.intensity is None:
            raise InputError("a stage with where = 'threshold' needs threshold.intensity, such as [30, 70]")
        self._span = self.own_intensities = settings.intensity
        self.own_unit = settings.unit

    @property
    def extent(self) -> Extent:
        return Extent(min(self._settings.min_pulses, self._settings.max_pulses), self._settings.max_pulses)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return (
            "The resting motor threshold, at which half the pulses gave an MEP of at least "
            f"{self.stage.table(MepSettings).present_uv:g} µV, was estimated by a Bayesian staircase."
        )

    def connect(self, rig: Rig, stage: ResolvedStage) -> list[Target]:
        """Once anything has been found, the highest levels may be out of reach: off centre, or over a limit."""
        settings, self.rig = self._settings, rig
        self._levels = intensity_axis(
            "threshold", self._span, settings.step_intensity, settings.max_rise, rig.device
        ).values
        ends = self._levels[[0] if any(rig.results.by_stage) else [0, -1]].tolist()
        if not rig.results.awaits_place(stage):
            rig.allow(*(rig.results.target(stage).replace(intensity=level) for level in ends))
        return []

    def begin(self, rng: np.random.Generator) -> None:
        target, best = self.rig.results.target(self.stage), self.rig.results.place(self.stage)
        allowed = [not self.rig.refusal(target.replace(intensity=level)) for level in self._levels[1:].tolist()]
        doubt = "the search before it was not reliable" if best and not best.reliable else ""
        self._staircase = Staircase(target, self._levels[[True, *allowed]], doubt)

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        return self._staircase.plan(given, stage.table(ThresholdSettings), stage.table(MepSettings).present_uv)
