"""The motor threshold, as a stage finds it."""

from collections.abc import Sequence
from dataclasses import replace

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

_PEAKS_PER_RMS = 4.0  # the usual peak-to-peak of ongoing EMG within an MEP's window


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
        self.own_unit, mep = settings.unit, stage.table(MepSettings)
        self.finds_active = mep.contraction_uv is not None
        self.doing += ", with the muscle active" * self.finds_active
        if mep.contraction_uv and mep.present_uv <= _PEAKS_PER_RMS * mep.contraction_uv[0]:
            raise InputError(
                f"a contraction of {mep.contraction_uv[0]:g} µV RMS passes for an MEP of {mep.present_uv:g} µV by "
                "itself; raise mep.present_uv (200 is usual for an active threshold), or lower mep.contraction_uv"
            )

    @property
    def extent(self) -> Extent:
        return Extent(min(self._settings.min_pulses, self._settings.max_pulses), self._settings.max_pulses)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return (
            f"The {'active' if self.finds_active else 'resting'} motor threshold, at which half the pulses gave an "
            "MEP of at least "
            f"{self.stage.table(MepSettings).present_uv:g} µV, was estimated by a Bayesian staircase that used the "
            "size of each response."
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
        present_uv = stage.table(MepSettings).present_uv
        plan = self._staircase.plan(given, stage.table(ThresholdSettings), present_uv)
        if not (self.finds_active and plan.threshold):
            return plan
        found = plan.threshold.replace(active=True)
        rms_uv = [float(trial.values.get("emg_rms_uv") or 0) for trial in given if trial.accepted]
        if rms_uv and _PEAKS_PER_RMS * np.median(rms_uv) >= present_uv:
            found = found.replace(reliable=False, doubt="the contraction alone is as large as mep.present_uv")
        return replace(plan, threshold=found)
