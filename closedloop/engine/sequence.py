"""The stages in their order, and what passes from each to the later ones."""

from collections.abc import Sequence
from itertools import takewhile

from closedloop.core.errors import InputError
from closedloop.core.records import StageResult, Threshold
from closedloop.core.rest import Rest
from closedloop.engine.calibrating import Calibrating
from closedloop.engine.io import End
from closedloop.engine.services import Services
from closedloop.engine.stage import Resting, StageRun, Waiting
from closedloop.engine.stimulating import Stimulating
from closedloop.protocol.changes import live_settings
from closedloop.stages.resolved import ResolvedStage

_LATE_S = 10.0


def _finds_resting(run: StageRun) -> bool:
    planner = run.planning.planner if isinstance(run, Stimulating) else None
    return bool(planner and planner.finds == "threshold" and not planner.finds_active)


class StageSequence:
    """Builds every stage before the session starts, and begins each in its turn."""

    def __init__(self, services: Services, stages: Sequence[ResolvedStage], reused: Rest | None) -> None:
        self._services, self.stages = services, tuple(stages)
        self.runs = [self._build(stage, reused) for stage in stages]
        self.number = 0
        """Of the last stage that has begun; 0 before the start."""
        self.current = StageRun(services, stages[0])
        self.live_settings = live_settings(self.stages, 0)
        """For the consoles, which ask too often to work them out each time."""

    @property
    def stimulations_left(self) -> list[Stimulating]:
        """Those that are running or still to come."""
        return [run for run in self.runs if isinstance(run, Stimulating) and not run.done]

    def change(self, stages: Sequence[ResolvedStage]) -> None:
        """Take an operator's change, or refuse it as it would have been refused at the start."""
        for left in self.stimulations_left:
            left.planning.check_pace(stages[left.stage.number - 1])
        self.stages = tuple(stages)
        self.live_settings = live_settings(self.stages, self.number)
        for run, stage in zip(self.runs, stages, strict=True):
            run.stage = stage
            if isinstance(run, Calibrating):  # the phase forecast is fitted for timing.lead_s
                run.served = [stages[each.number - 1] for each in run.served]

    def go_on(self) -> None:
        """At the start, and when the current stage is done."""
        services = self._services
        if self.number and self.number not in services.results.by_stage:
            self.hand_on(self.current.result())
        if end := self.end():
            services.control.end(end.stop_reason, end.detail)
            return
        stage = self.stages[self.number]
        due_s = services.results.by_stage[stage.after_stage].ended_s + stage.after_s if stage.after_s else None
        if due_s is not None and services.feed.elapsed_s < due_s:
            self.current = Waiting(services, stage, due_s)
            return
        services.outbox.tell("stage", f"{stage.number} of {len(self.stages)}: {stage.title}")
        if due_s is not None and (late_s := services.feed.elapsed_s - due_s) > _LATE_S:
            services.outbox.warn(f"{stage.label} begins {late_s:.0f} s later than after_s says", until="stage")
        self.enter()
        self.current.begin()

    def enter(self) -> None:
        """Make the next stage the current one, with the hold that it needs."""
        stage = self.stages[self.number]
        self.current, self.number = self.runs[self.number], stage.number
        self.live_settings = live_settings(self.stages, self.number)
        if stage.kind == "stimulation":
            self._services.control.wait_for_operator(self._change_of_sham(stage), stage.hold)
        elif stage.hold:
            self._services.control.wait_for_operator(stage.hold)

    def _build(self, stage: ResolvedStage, reused: Rest | None) -> StageRun:
        if stage.kind == "stimulation":
            return Stimulating(self._services, stage)
        if stage.kind == "rest":
            return Resting(self._services, stage)
        first = all(earlier.kind != "calibration" for earlier in self.stages[: stage.number - 1])
        served = takewhile(lambda later: later.kind != "calibration", self.stages[stage.number :])
        return Calibrating(self._services, [stage, *served], reused if first else None)

    def hand_on(self, result: StageResult) -> None:
        services = self._services
        services.results.add(result)
        services.outbox.emit(result)
        services.control.doubts |= result.doubts
        if result.threshold:
            self._bind(result.threshold, result.stage)

    def _bind(self, threshold: Threshold, number: int) -> None:
        """The limits are in % of the resting threshold. An active one binds only while none is known."""
        services = self._services
        known = [each.threshold for each in services.results.by_stage.values() if each.threshold]
        if not threshold.active:
            services.pacing.bind(threshold.intensity)
        elif all(each.active for each in known):
            follows = any(map(_finds_resting, self.runs[number:]))
            services.pacing.bind_active(threshold.intensity, resting_follows=follows)

    def end(self) -> End | None:
        """After the last stage; or what the results so far have made impossible, as soon as that is known."""
        results = self._services.results
        if self.number == len(self.stages):
            reasons = [result.stop_reason for result in results.by_stage.values() if result.stop_reason]
            return End(stop_reason=reasons[-1] if reasons else "completed")
        stage = self.stages[self.number]
        for variant in stage.variants:
            if reason := results.no_target(variant):
                return End(stop_reason="no_target", detail=f"{stage.label} {reason}")
        last = results.by_stage[self.number]
        return self._over_limit() if self.number and (last.best or last.threshold) else None

    def _over_limit(self) -> End | None:
        results = self._services.results
        try:
            for run in self.stimulations_left:
                if not any(map(results.no_target, run.stage.variants)):
                    run.planning.connect(run.stage)
                if self._services.pacing.awaits_resting and _finds_resting(run):
                    break  # the stages after it are judged by its result
        except InputError as error:
            threshold = self._services.pacing.motor_threshold
            known = f", now that the motor threshold is {threshold:.4g}" if threshold else ""
            return End(stop_reason="over_limit", detail=f"{error}{known}")
        return None

    def _change_of_sham(self, stage: ResolvedStage) -> str:
        shams = [each.sham_by == "operator" for each in self.stages[: stage.number] if each.kind == "stimulation"]
        if shams[-2:] == [False, True]:
            return f"set up the sham for {stage.label}"
        return f"take the sham away: {stage.label} gives real pulses" if shams[-2:] == [True, False] else ""
