"""The operator's orders to skip or repeat a stage, and to leave out a trial or a channel."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile

from closedloop.core.errors import InputError
from closedloop.core.messages import Command
from closedloop.core.records import StageResult
from closedloop.engine.calibrating import Calibrating, Refitting
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun, Waiting
from closedloop.engine.stimulating import Stimulating
from closedloop.planners.base import Plan
from closedloop.protocol import registry
from closedloop.stages.resolved import ResolvedStage


class Orders:
    """Refuses what cannot be done, and keeps the rest until the pulse in flight is accounted for."""

    def __init__(self, services: Services, sequence: StageSequence) -> None:
        self._services, self._sequence = services, sequence
        self._known_hold = ""
        """The hold that the operator could see when they asked for the change of stage."""
        self._revised: list[Stimulating] = []

    def take(self, command: Command) -> None:
        match command.action:
            case "skip":
                self._order_skip()
            case "repeat":
                self._check_free()
                self._order_repeat(self._named(command.text.strip()))
            case "calibrate":
                self._order_calibration()
            case "exclude":
                self._revise(self._services.log.exclude, command.text)
            case "include":
                self._revise(self._services.log.include, command.text)
            case "bad":
                self._services.channels.leave_out(command.text)
            case "good":
                self._services.channels.take_back(command.text)

    def _order_skip(self) -> None:
        self._check_free()
        run = self._sequence.current
        if isinstance(run, Calibrating) and not self._services.calibrator.last:
            later = self._sequence.stages[run.stage.number :]
            for stage in takewhile(lambda each: each.kind != "calibration", later):
                if _needs_calibration(stage):
                    raise InputError(f"{run.stage.label} cannot be skipped: {stage.label} needs a calibration")
        self._order(partial(self._skip, run))

    def _order_calibration(self) -> None:
        self._check_free()
        if (stage := self._last_calibration()) is None:
            raise InputError("no calibration stage has begun, so there is none to record again")
        self._order_repeat(stage)

    def carry_out(self) -> None:
        """Before the stage advances, so that it gives no further pulse."""
        services = self._services
        if self._revised:
            self._review()
        if (order := services.control.stage_change) is None or self._must_wait():
            return
        services.control.stage_change = None
        try:
            if services.control.ending:
                raise InputError("the session is ending")
            order()
        except InputError as denial:
            services.outbox.tell("denied", str(denial))

    @property
    def busy(self) -> bool:
        """Whether ending the session now would leave responses that a trial which is left out has a part in."""
        return any(run.reviewing or run.needs_review for run in self._revised)

    def _order(self, change: Callable[[], None]) -> None:
        control = self._services.control
        control.stage_change, self._known_hold = change, control.hold

    def _must_wait(self) -> bool:
        """Leaving a stage withdraws its hold, so one that came after the order needs the operator's answer first."""
        run, control = self._sequence.current, self._services.control
        if run.busy or self._services.calibrator.busy:
            return True
        return not control.ending and (run.watches_emg or control.hold not in ("", self._known_hold))

    def _review(self) -> None:
        """The running stage sees to its own trials, when it plans its next pulse."""
        self._revised = [run for run in self._revised if run.reviewing or run.needs_review]
        for run in self._revised:
            running = run is self._sequence.current and not (run.done or self._services.control.ending)
            if run.needs_review and not (running or run.busy):
                result = self._result_of(run)
                run.review(partial(self._reviewed, run), plan=bool(result and (result.map or result.recruitment)))

    def _result_of(self, run: StageRun) -> StageResult | None:
        result = self._services.results.by_stage.get(run.stage.number)
        return result if result and result.take == run.take else None

    def _reviewed(self, run: StageRun, plan: Plan | None) -> None:
        """A map or a curve is drawn again. A target or a threshold may be in use, so only a repeat replaces it."""
        services, result = self._services, self._result_of(run)
        if result and plan:
            revised = result.replace(map=plan.map, recruitment=plan.recruitment)
            services.results.add(revised)
            services.outbox.emit(revised)
            services.latest.redraw(result, revised)
        if result and (result.best or result.threshold):
            services.outbox.warn(
                f"{run.stage.label} has handed on its result; only a repeat changes that", until="stage"
            )

    def _check_free(self) -> None:
        if not self._sequence.number:
            raise InputError("the session has not started")
        if self._services.control.ending:
            raise InputError("the session is ending")
        if self._services.control.stage_change or isinstance(self._sequence.current, Refitting):
            raise InputError("the last change of stage is still under way")

    def _skip(self, run: StageRun) -> None:
        if run.done:
            self._services.outbox.tell("info", f"{run.stage.label} had finished, so nothing is skipped")
        elif isinstance(run, Waiting):
            self._sequence.skip_wait()
        else:
            self._sequence.skip()

    def _order_repeat(self, stage: ResolvedStage) -> None:
        sequence, last = self._sequence, self._last_calibration()
        if stage.number > sequence.course.reached:
            raise InputError(f"{stage.label} cannot be repeated: it has not begun")
        if any(each.run.stage.number == stage.number for each in sequence.set_aside):
            raise InputError(f"{stage.label} cannot be repeated: it is set aside, and goes on after this one")
        if stage.kind == "calibration" and last and stage.number != last.number:
            raise InputError(f"{stage.label} cannot be repeated: a later calibration has replaced it")
        if isinstance(sequence.current, Calibrating) and stage.kind != "calibration":
            raise InputError(f"{stage.label} cannot be repeated: a calibration is running")
        self._order(partial(sequence.repeat, stage.number))

    def _last_calibration(self) -> ResolvedStage | None:
        begun = self._sequence.stages[: self._sequence.course.reached]
        return next((stage for stage in reversed(begun) if stage.kind == "calibration"), None)

    def _named(self, text: str) -> ResolvedStage:
        stages = self._sequence.stages
        if not text:
            return self._sequence.current.stage
        found = [stage for stage in stages if text == str(stage.number)]
        found = found or [stage for stage in stages if text == stage.name]
        found = found or [stage for stage in stages if text == stage.title]
        if len(found) != 1:
            raise InputError(f"repeat needs one stage's name, or its number from 1 to {len(stages)}")
        return found[0]

    def _revise(self, change: Callable[[int, str], None], text: str) -> None:
        number, _, reason = " ".join(text.split()).partition(" ")
        if not (number.isdecimal() and reason):
            raise InputError("give the trial's number and a reason, such as: 12 the coil slipped")
        if self._services.control.ending:
            raise InputError("the session is ending")
        trial = self._services.log.find(int(number))
        change(trial.attempt, reason)
        if isinstance(run := self._sequence.begun[trial.stage, trial.take], Stimulating):
            run.revise()
            self._revised.append(run)


def _needs_calibration(stage: ResolvedStage) -> bool:
    learners = [*registry.components_of(stage), *registry.watchers_of(stage)]
    return stage.kind == "stimulation" and any(each.needs_calibration for each in learners)
