"""A lab's own planner."""

from collections.abc import Sequence

from closedloop.core.errors import ClosedLoopError
from closedloop.core.plugins import make_extension, short_name
from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.target import PARAMETERS, Target
from closedloop.planners.base import BasePlanner, Extent, Plan
from closedloop.stages.extensions import Planner
from closedloop.stages.resolved import ResolvedStage


class CustomPlanner(BasePlanner):
    """Stands for a class that follows `Planner`. It starts from the last search's estimate, if there is one."""

    is_plugin, counted, uses_place = True, True, "if found"
    _planner: Planner

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self.doing, self._column = f"planned by {short_name(name)}", f"planner_{short_name(name)}"
        self.columns = {self._column: f"Which of its choices the lab's own planner {short_name(name)} made, from 1."}

    @property
    def extent(self) -> Extent:
        return Extent(0, self.stage.pulses or 0)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return f"Each target was chosen by the planner {short_name(self.name)}."

    def load(self) -> None:
        self._planner = make_extension("planners", self.name, self.stage.plugins.options)

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        base, pulses = self.rig.results.target(stage), stage.pulses or 1
        target = self._planner.next_target(given, base) if len(given) < pulses else None
        if target is None:
            return Plan(base, 1.0, "completed")
        if not isinstance(target, Target):
            raise ClosedLoopError(f"{self.name} returned {target!r}, which is not a Target")
        target = Target(**{name: float(getattr(target, name)) for name in PARAMETERS})
        # The operator armed with the stage's dose in view as the highest.
        if not target.intensity <= base.intensity:
            raise ClosedLoopError(
                f"{self.name} asked for intensity {target.intensity:g}, above the stage's {base.intensity:g}"
            )
        return Plan(target, len(given) / pulses, values={self._column: float(len(given) + 1)})
