"""The recruitment curve, as a stage takes it."""

from collections.abc import Sequence
from dataclasses import replace

from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.measures.mep.settings import MepSettings
from closedloop.planners.base import Plan
from closedloop.planners.fixed import FixedPlanner
from closedloop.planners.recruitment.fit import FEWEST_LEVELS, fit_recruitment
from closedloop.stages.resolved import ResolvedStage

_DOSE = {"intensity", "percent_mt", "unit"}
_REFIT_EVERY = 20  # trials; a stage that is cut short keeps its last fit


class RecruitmentPlanner(FixedPlanner):
    """Shuffled intensities, at the last search's estimate or else at `[target]`, and a sigmoid through their MEPs."""

    doing, uses_place = "for a recruitment curve", "if found"
    compares_conditions = False

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        if stage.measure[:1] != ("mep",):
            raise InputError('a recruitment curve needs measure = ["mep"]')

    def check(self) -> None:
        stage = self.stage
        doses = {(each.target.intensity, each.target.percent_mt) for each in stage.variants}
        if len(doses) < FEWEST_LEVELS:
            raise InputError(
                f"a recruitment curve needs at least {FEWEST_LEVELS} intensities, "
                "such as grid = { percent_mt = [90, 100, 110, 120, 130] }"
            )
        rest = [(each.target.model_dump(exclude=_DOSE), each.table(MepSettings)) for each in stage.variants]
        if any(each != rest[0] for each in rest):
            raise InputError(
                "a recruitment curve's conditions may differ only in intensity; use a stage for each curve"
            )
        if (stage.pulses or 0) < 2 * len(doses):
            raise InputError(f"a recruitment curve of {len(doses)} intensities needs at least {2 * len(doses)} pulses")

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return (
            f"For a recruitment curve, {len(self.stage.variants)} intensities were given in shuffled order, and a "
            "generalised logistic function was fitted to the logarithms of the MEP amplitudes, with 90% credible "
            f"intervals. Its threshold was the intensity at which it reached "
            f"{self.stage.table(MepSettings).present_uv:g} µV, and its slope the steepest."
        )

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        plan = super().plan(given, stage)
        if not plan.stop_reason and (not given or len(given) % _REFIT_EVERY):
            return plan
        used = [trial for trial in given if trial.accepted and not trial.values.get("sham")]
        sizes_uv, present_uv = [trial.response or 0.0 for trial in used], stage.table(MepSettings).present_uv
        curve = fit_recruitment([trial.intensity for trial in used], sizes_uv, present_uv)
        return replace(plan, recruitment=curve.replace(stage=stage.number))
