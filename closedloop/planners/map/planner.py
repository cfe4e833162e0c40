"""The shuffled orientation map of Tervo et al. 2022, section 2.3."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.records import Curve, MapResult, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.target import Target, wrap_deg
from closedloop.planners.base import BasePlanner, Extent, Plan, Rig, orientation_sector
from closedloop.planners.map.settings import MapSettings
from closedloop.stages.resolved import ResolvedStage


@dataclass(frozen=True)
class _Step:
    orientation_deg: float
    lead_in: bool
    after_break: bool


class MapPlanner(BasePlanner):
    """Every orientation, in shuffled blocks."""

    doing, steered = "in shuffled orientations", ("orientation_deg",)

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        if not stage.measure:
            raise InputError("a map needs a measure")
        self._settings = stage.table(MapSettings)
        self._angles_deg = np.arange(0, 360, self._settings.step_deg)
        self._steps: list[_Step] = []

    @property
    def extent(self) -> Extent:
        settings = self._settings
        count = settings.blocks * (len(self._angles_deg) * settings.repeats + settings.lead_in)
        return Extent(count, count, settings.repeat_rejected, (settings.blocks - 1) * settings.break_s)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return (
            f"Orientations {self._settings.step_deg:g}° apart were mapped in shuffled blocks, with "
            f"{self._settings.repeats} pulses each per block (Tervo et al. 2022)."
        )

    def label(self, trial: Trial) -> str:
        return orientation_sector(trial)

    def connect(self, rig: Rig, stage: ResolvedStage) -> list[Target]:
        self.rig, self._base = rig, rig.results.target(stage)
        targets = [self._base.replace(orientation_deg=each) for each in self._angles_deg.tolist()]
        rig.allow(*targets)
        return targets

    def begin(self, rng: np.random.Generator) -> None:
        settings, angles_deg, self._steps = self._settings, self._angles_deg, []
        for block in range(settings.blocks):
            order = rng.permutation(np.repeat(angles_deg, settings.repeats)).tolist()
            if settings.lead_in:
                order.insert(0, float(rng.choice(angles_deg)))
            for index, angle_deg in enumerate(order):
                self._steps.append(_Step(angle_deg, settings.lead_in and index == 0, block > 0 and index == 0))

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        settings = self._settings
        done, moved = 0, False
        for trial in given:
            moved = trial.accepted or trial.excluded or self._steps[done].lead_in or not settings.repeat_rejected
            done += moved
        step = self._steps[min(done, len(self._steps) - 1)]
        accepted = np.array([(trial.orientation_deg, trial.response) for trial in given if trial.accepted])
        result = summarise(accepted[:, 0], accepted[:, 1], settings.smooth_deg) if len(accepted) else None
        return Plan(
            self._base.replace(orientation_deg=step.orientation_deg),
            done / len(self._steps),
            "completed" if done == len(self._steps) else "",
            break_s=settings.break_s if step.after_break and moved else 0.0,
            left_out="lead-in pulse" if step.lead_in else "",
            curve=result.curve if result else None,
            map=result,
        )


def summarise(angles_deg: Array, responses: Array, smooth_deg: float) -> MapResult:
    """The mean curve, its maxima, and SNR: the curve's range over the single-trial SD."""
    at = np.unique(angles_deg)
    near = np.abs(wrap_deg(at[:, None] - angles_deg)) <= smooth_deg + 1e-9
    mean = near @ responses / near.sum(axis=1)
    groups = [responses[angles_deg == angle] for angle in at]
    variances = [group.var(ddof=1) for group in groups if len(group) > 1]
    sd = float(np.sqrt(np.mean(variances))) if variances else None
    fine_deg = np.arange(0, 360, 0.25)
    fine = CubicSpline(np.r_[at, at[0] + 360], np.r_[mean, mean[0]], bc_type="periodic")(fine_deg)
    first_deg = float(fine_deg[fine.argmax()])
    opposite = np.abs(wrap_deg(fine_deg - first_deg)) > 90
    return MapResult(
        curve=Curve(at=at.tolist(), mean=mean.tolist(), sd=((sd or 0.0) / np.sqrt(near.sum(axis=1))).tolist()),
        maxima_deg=[first_deg, float(fine_deg[opposite][fine[opposite].argmax()])],
        single_trial_sd=sd,
        snr=float(np.ptp(fine) / sd) if sd else None,
    )
