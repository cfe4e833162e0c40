"""The planners `fixed` and `best`, which give a set number of pulses at a known target."""

from collections.abc import Sequence

from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.planners.base import BasePlanner, Plan
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results


class FixedPlanner(BasePlanner):
    """At the stage's `[target]`."""

    doing, counted = "at the target", True

    def sentence(self, calibration: CalibrationReport | None) -> str:
        if len({Results().target(each).replace(intensity=0.0) for each in self.stage.variants}) > 1:
            return "Pulses were given at fixed targets."
        target = self.stage.variants[0].target
        return (
            f"Pulses were given at a fixed target, with the field at {target.orientation_deg + target.turn_deg:g}° "
            "from the posterior-to-anterior direction."
        )

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        results, pulses = self.rig.results, stage.pulses or 1
        best, stop_reason = results.place(stage), "completed" if len(given) >= pulses else ""
        return Plan(results.target(stage), len(given) / pulses, stop_reason, phase_deg=best.phase_deg if best else None)


class BestPlanner(FixedPlanner):
    """At an earlier search's estimate."""

    doing, uses_place = "at the search's estimate", "always"

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return "Pulses were given at the target that the search had found."
