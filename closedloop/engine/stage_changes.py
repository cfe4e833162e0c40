"""The operator's orders to skip a stage, to repeat one, or to calibrate again."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile

from closedloop.core.errors import InputError
from closedloop.engine.calibrating import Calibrating, Refitting
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun, Waiting
from closedloop.protocol import registry
from closedloop.stages.resolved import ResolvedStage


class StageChanges:
    """Refuses what cannot be done, and keeps the rest until the pulse in flight is accounted for."""

    def __init__(self, services: Services, sequence: StageSequence) -> None:
        self._services, self._sequence = services, sequence
        self._known_hold = ""
        """The hold that the operator could see when they asked for the change of stage."""

    def skip(self) -> None:
        self._check_free()
        run = self._sequence.current
        if isinstance(run, Calibrating) and not self._services.calibrator.last:
            later = self._sequence.stages[run.stage.number :]
            for stage in takewhile(lambda each: each.kind != "calibration", later):
                if _needs_calibration(stage):
                    raise InputError(f"{run.stage.label} cannot be skipped: {stage.label} needs a calibration")
        self._order(partial(self._skip, run))

    def repeat(self, name: str) -> None:
        """`name` is a stage's number, name or title; or empty for the current stage."""
        self._check_free()
        self._order_repeat(self._named(name))

    def calibrate(self) -> None:
        self._check_free()
        if (stage := self._last_calibration()) is None:
            raise InputError("no calibration stage has begun, so there is none to record again")
        self._order_repeat(stage)

    def carry_out(self, change: Callable[[], None]) -> None:
        """Called at each step while a change is waiting."""
        if self._must_wait():
            return
        control = self._services.control
        control.stage_change = None
        try:
            if control.ending:
                raise InputError("the session is ending")
            change()
        except InputError as denial:
            self._services.outbox.tell("denied", str(denial))

    def _order(self, change: Callable[[], None]) -> None:
        control = self._services.control
        control.stage_change, self._known_hold = change, control.hold

    def _must_wait(self) -> bool:
        """Leaving a stage withdraws its hold, so one that came after the order needs the operator's answer first."""
        run, control = self._sequence.current, self._services.control
        if run.busy or self._services.calibrator.busy:
            return True
        return not control.ending and (run.watches_emg or control.hold not in ("", self._known_hold))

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


def _needs_calibration(stage: ResolvedStage) -> bool:
    learners = [*registry.components_of(stage), *registry.watchers_of(stage)]
    return stage.kind == "stimulation" and any(each.needs_calibration for each in learners)
