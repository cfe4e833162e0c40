"""The stages in their order, and what passes from each to the later ones."""

from collections.abc import Sequence
from itertools import takewhile

from closedloop.core.course import Course, Turn
from closedloop.core.errors import InputError
from closedloop.core.records import SKIPPED, StageResult, Threshold
from closedloop.core.rest import Rest
from closedloop.engine.calibrating import Calibrating, Refitting
from closedloop.engine.io import End
from closedloop.engine.repeating import SetAside, basis_of, highest_after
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
        """Of each stage, the last take."""
        self.begun: dict[tuple[int, int], StageRun] = {}
        """By stage and take."""
        self.course = Course()
        self.set_aside: list[SetAside] = []
        """The last of them goes on first."""
        self.open: StageRun | None = None
        """The stage that has begun last, until it hands on its result."""
        self._coming: tuple[StageRun, Turn | None] | None = None
        self._highest_after: dict[int, float] = {}
        """By the stage that is being repeated, what its new result may lead to."""
        self._unchecked = False
        """A result has come that the later stages have not been checked by."""
        self._sham: bool | None = None
        """Whether the operator's sham is set up; unknown until the first stimulation."""
        self._sham_asked = False
        """The operator was told to change that, and has not answered."""
        self.current = StageRun(services, stages[0])
        self.live_settings = live_settings(self.stages, 0)
        """For the consoles, which ask too often to work them out each time."""

    @property
    def number(self) -> int:
        """Of the last stage that has begun; 0 before the start."""
        return self.course.number

    @property
    def stimulations_left(self) -> list[Stimulating]:
        """Those that are running or still to come, in the order in which they will."""
        aside = [each.run for each in reversed(self.set_aside)]
        runs = [self.open, *aside, *self.runs[self.course.reached :]]
        return [run for run in runs if isinstance(run, Stimulating) and not run.done]

    @property
    def highest(self) -> float:
        """The most that any pulse from now on can have."""
        doses = [*(run.planning.intensities[1] for run in self.stimulations_left), *self._highest_after.values()]
        return min(max(doses, default=0.0), self._services.pacing.ceiling)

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

    def begin_next(self) -> None:
        """At the start, and when the current stage is done."""
        if coming := self._coming:
            self._coming = None
            self._begin(*coming)
            return
        if self.open:
            self.hand_on(self.open.result())
        if end := self.end():
            self._services.control.end(end.stop_reason, end.detail)
        elif self.set_aside:
            self._go_back(self.set_aside[-1])
        else:
            self._go_forward()

    def skip(self) -> None:
        self.hand_on(self.current.result_so_far())
        self.begin_next()

    def skip_wait(self) -> None:
        run = self.runs[self.course.reached]
        self._begin(run, None)
        self._services.outbox.warn(f"{run.stage.label} begins sooner than after_s says", until="stage")

    def repeat(self, number: int) -> None:
        """Raises `InputError` if the results and the limits, as they are now, do not allow that stage."""
        if self.open and self.open.done:
            self.hand_on(self.open.result())
        stage = self.stages[number - 1]
        if reason := next(filter(None, map(self._services.results.no_target, stage.variants)), ""):
            raise InputError(f"{stage.label} {reason}")
        turn = Turn(why="repeat", stage=number, take=self.course.takes(number) + 1)
        self._begin(self.run_for(turn), turn)

    def _go_forward(self) -> None:
        services, run = self._services, self.runs[self.course.reached]
        stage = run.stage
        due_s = services.results.by_stage[stage.after_stage].ended_s + stage.after_s if stage.after_s else None
        if due_s is not None and services.feed.elapsed_s < due_s:
            self.current = Waiting(services, stage, due_s)
            return
        self._begin(run, None, 0.0 if due_s is None else services.feed.elapsed_s - due_s)

    def _go_back(self, aside: SetAside) -> None:
        run = aside.run
        turn = Turn(why="return", stage=run.stage.number, take=run.take)
        if isinstance(run, Stimulating) and self._starts_anew(run):
            turn = turn.replace(why="restart", take=run.take + bool(run.pulses))
        try:
            run = self.run_for(turn)
        except InputError as error:
            self._services.control.end("over_limit", str(error))
        else:
            self._begin(run, turn)

    def _starts_anew(self, run: StageRun) -> bool:
        """A take has one target and one dose, so it ends when the result that they come from is replaced."""
        results = self._services.results
        return any(each.run is run and each.basis != basis_of(run.stage, results) for each in self.set_aside)

    def run_for(self, turn: Turn | None) -> StageRun:
        if turn is None:
            return self.runs[self.course.reached]
        if turn.why == "return":
            return self.set_aside[-1].run
        return self._build(self.stages[turn.stage - 1], None, turn.take)

    def _begin(self, run: StageRun, turn: Turn | None, late_s: float = 0.0) -> None:
        services, stage = self._services, run.stage
        if rest := services.calibrator.unfitted_rest(stage):
            self._coming, self.current = (run, turn), Refitting(services, stage, run.take, rest)
            self.current.begin()
            return
        if turn:
            services.outbox.emit(turn)
        services.outbox.tell("stage", f"{stage.number} of {len(self.stages)}: {stage.title}{_turn_in_words(turn)}")
        if late_s > _LATE_S:
            services.outbox.warn(f"{stage.label} begins {late_s:.0f} s later than after_s says", until="stage")
        self.enter(run, turn)
        if turn and turn.why == "return":
            run.continue_after_repeat()
        else:
            run.begin()

    def enter(self, run: StageRun, turn: Turn | None) -> None:
        """Make it the current stage, with the hold that it needs."""
        control, stage, highest = self._services.control, run.stage, self.highest
        paused = self._take_turn(turn) if turn else False
        self.current = self.open = self.runs[stage.number - 1] = self.begun[stage.number, run.take] = run
        self.course.begin(turn)
        self.live_settings = live_settings(self.stages, self.number)
        reasons = [f"{stage.label} waits, since the session was paused" * paused]
        if turn and turn.why == "repeat" and isinstance(run, Stimulating):
            reach = highest_after(stage.number, self.stimulations_left, self._services.results)
            self._highest_after[stage.number] = reach
            reasons += [f"repeating {stage.label} raises the highest dose" * (self.highest > highest)]
        if turn and turn.why == "restart":
            reasons += [f"{stage.label} begins anew, since its target has changed"]
        if stage.kind == "stimulation":
            control.wait_for_operator(self._change_of_sham(stage), stage.hold, *reasons)
        else:
            control.hold_for(stage.hold, *(reasons if turn and turn.why != "repeat" else ()))

    def _take_turn(self, turn: Turn) -> bool:
        """Whether the stage that it leads to must wait, because the operator had not let the session run."""
        control = self._services.control
        paused = control.paused
        if turn.why == "repeat":
            doubts = self._leave()
            if self.open and self.open.stage.number != turn.stage:
                basis = basis_of(self.open.stage, self._services.results)
                self.set_aside.append(SetAside(self.open, basis, paused, doubts))
            elif paused and self.stages[turn.stage - 1].kind != "stimulation":
                control.doubts["pause"] = "the session was paused before the repeat"
        else:
            aside = self.set_aside.pop()
            control.doubts, paused = aside.doubts | control.doubts, paused or aside.paused
        control.unpause()
        return paused

    def _leave(self) -> dict[str, str]:
        """The doubts that the open stage was still holding for."""
        control = self._services.control
        if self.open and self.open.stage.kind == "stimulation":
            self._sham_asked &= bool(control.hold)
        return control.withdraw_hold()

    def _build(self, stage: ResolvedStage, reused: Rest | None, take: int = 1) -> StageRun:
        if stage.kind == "stimulation":
            return Stimulating(self._services, stage, take)
        if stage.kind == "rest":
            return Resting(self._services, stage, take)
        first = all(earlier.kind != "calibration" for earlier in self.stages[: stage.number - 1])
        served = takewhile(lambda later: later.kind != "calibration", self.stages[stage.number :])
        return Calibrating(self._services, [stage, *served], reused if first else None, take)

    def hand_on(self, result: StageResult) -> None:
        services = self._services
        earlier = services.results.by_stage.get(result.stage)
        found_before = bool(earlier and (earlier.best or earlier.threshold))
        self._leave()
        self.current.done, self.open = True, None
        self._highest_after.pop(result.stage, None)
        self.course.finish(result)
        if earlier and result.stop_reason == SKIPPED:
            services.outbox.emit(StageResult(**result.model_dump(include={"stage", "take", "stop_reason", "ended_s"})))
            services.latest.keep_only(services.results.by_stage.values())
            services.control.doubts |= earlier.doubts
            if found_before:
                services.control.doubts["repeat"] = f"stage {result.stage} was skipped, so its earlier result stands"
            return
        services.results.add(result)
        services.outbox.emit(result)
        if result.stop_reason == SKIPPED:
            services.latest.keep_only(services.results.by_stage.values())
        services.latest.take_result(result)
        self._unchecked |= bool(result.best or result.threshold)
        if found_before:
            services.control.doubts["repeat"] = f"stage {result.stage} has a new result"
        services.control.doubts |= result.doubts
        if result.threshold:
            self._apply_threshold(result.threshold)

    def _apply_threshold(self, threshold: Threshold) -> None:
        """The limits are in % of the resting threshold. An active one binds only while none is known."""
        services = self._services
        known = [each.threshold for each in services.results.by_stage.values() if each.threshold]
        if not threshold.active:
            services.pacing.apply_threshold(threshold.intensity)
        elif all(each.active for each in known):
            follows = any(map(_finds_resting, self.stimulations_left))
            services.pacing.apply_active_threshold(threshold.intensity, resting_follows=follows)

    def end(self) -> End | None:
        """After the last stage; or what the results so far have made impossible, as soon as that is known."""
        results = self._services.results
        if self.course.reached == len(self.stages) and not self.set_aside:
            reasons = [result.stop_reason for result in results.by_stage.values() if result.stop_reason]
            return End(stop_reason=reasons[-1] if reasons else "completed")
        stage = self.set_aside[-1].run.stage if self.set_aside else self.stages[self.course.reached]
        for variant in stage.variants:
            if reason := results.no_target(variant):
                return End(stop_reason="no_target", detail=f"{stage.label} {reason}")
        unchecked, self._unchecked = self._unchecked, False
        return self._over_limit() if unchecked else None

    def _over_limit(self) -> End | None:
        results = self._services.results
        try:
            for run in self.stimulations_left:
                if any(each.run is run for each in self.set_aside) and not self._starts_anew(run):
                    run.planning.check_pace(run.stage)  # its planner is under way, and keeps its targets
                elif not any(map(results.no_target, run.stage.variants)):
                    run.planning.connect(run.stage)
                if self._services.pacing.awaits_resting and _finds_resting(run):
                    break  # the stages after it are judged by its result
        except InputError as error:
            threshold = self._services.pacing.motor_threshold
            known = f", now that the motor threshold is {threshold:.4g}" if threshold else ""
            return End(stop_reason="over_limit", detail=f"{error}{known}")
        return None

    def _change_of_sham(self, stage: ResolvedStage) -> str:
        """From what was run last. After a hold that got no answer, nobody knows which is set up."""
        sham = stage.sham_by == "operator"
        shams, self._sham = [not sham if self._sham_asked else self._sham, sham], sham
        self._sham_asked = shams[0] is (not sham)
        if shams == [False, True]:
            return f"set up the sham for {stage.label}"
        return f"take the sham away: {stage.label} gives real pulses" if shams == [True, False] else ""


def _turn_in_words(turn: Turn | None) -> str:
    if turn is None:
        return ""
    return f", take {turn.take}" * (turn.take > 1) + ", continued" * (turn.why == "return")
