"""The operator's commands: each is put on the record, checked, and passed to the part that it concerns."""

from collections.abc import Callable

from closedloop.core.errors import InputError
from closedloop.core.messages import Command, Expect
from closedloop.core.target import Target
from closedloop.engine.exclusions import Exclusions
from closedloop.engine.next_pulse import for_driver
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stage_changes import StageChanges
from closedloop.engine.stimulating import Stimulating
from closedloop.protocol.resolve import naming

_NOT_DONE = {"pulse": "no pulse", "target": "target not changed", "accept": "not accepted"}
_MOST_EXPECTED = 1000


class Commands:
    """The one place where an operator's command is told apart from the others."""

    def __init__(
        self,
        services: Services,
        sequence: StageSequence,
        stage_changes: StageChanges,
        exclusions: Exclusions,
        change_setting: Callable[[str, int], None],
    ) -> None:
        self._services, self._sequence = services, sequence
        self._feed, self._arming, self._control = services.feed, services.arming, services.control
        self._stage_changes, self._exclusions, self._change_setting = stage_changes, exclusions, change_setting

    def take(self, command: Command) -> None:
        """A command that cannot be obeyed becomes a `denied` event, with the reason."""
        tell = self._services.outbox.tell
        if command.action == "note":
            tell("note", command.text)
            return
        tell("operator", f"{command.action} {command.text}".strip())
        try:
            self._dispatch(command)
        except InputError as denial:
            tell("denied", str(denial))

    def _dispatch(self, command: Command) -> None:  # noqa: C901 (one flat case for each action)
        match command.action:
            case "arm":
                self._arm(command)
            case "disarm":
                self._arming.disarm("by the operator")
            case "start" if self._sequence.number == 0:
                self._sequence.begin_next()
            case "pause":
                self._control.paused = True
            case "resume":
                self._control.unpause()
            case "stop":
                self._control.end("stopped", command.text)
            case "set":
                self._change_setting(command.text, self._sequence.number and self._sequence.current.stage.number)
            case "pulse" | "target" | "accept":
                self._for_manual_stage(command)
            case "mark" | "placed" | "decline" | "range":
                self._for_coil(command)
            case "skip":
                self._stage_changes.skip()
            case "repeat":
                self._stage_changes.repeat(command.text.strip())
            case "calibrate":
                self._stage_changes.calibrate()
            case "exclude":
                self._exclusions.exclude(command.text)
            case "include":
                self._exclusions.include(command.text)
            case "bad":
                self._services.channels.leave_out(command.text)
            case "good":
                self._services.channels.take_back(command.text)

    def _for_manual_stage(self, command: Command) -> None:
        with naming(_NOT_DONE[command.action]):
            if command.action == "pulse" and command.text.strip() != "0":
                self._check_may_fire(command)
            self._sequence.current.obey(command.action, command.text)

    def _check_may_fire(self, command: Command) -> None:
        if command.deadline_s is None or not self._feed.now_s <= command.deadline_s:
            raise InputError("the request is out of date")
        if self._control.paused or not self._arming.armed:
            raise InputError(f"the session is {'paused' if self._control.paused else 'not armed'}")

    def _for_coil(self, command: Command) -> None:
        placing, run = self._services.placing, self._sequence.current
        if command.action == "range":
            placing.limit(command.text)
        elif command.action == "mark":
            self._mark()
        elif not (isinstance(run, Stimulating) and run.is_planned):
            raise InputError("no pose is asked for just now")
        elif command.action == "placed":
            self._check_may_fire(command)
            placing.confirm(command.text)
        elif run.planning.planner.takes_any_pose:
            placing.decline(command.text)
        else:
            raise InputError("only a search can choose another target; skip the stage instead")

    def _mark(self) -> None:
        """A mark puts the coil on its target, wherever it is. So it must not be what lets a pulse go."""
        if self._arming.armed_or_asked and self._sequence.number and not self._control.paused and self._feed.coil.mark:
            raise InputError("not marked: pause or disarm before you mark the starting pose again")
        again = self._feed.coil.mark and self._services.pacing.pulses
        self._services.placing.mark()
        if again:
            self._services.outbox.warn("the starting pose is new; earlier targets hold only if it is where it was")

    def _arm(self, command: Command) -> None:
        if command.deadline_s is None or not self._feed.now_s <= command.deadline_s:
            raise InputError("not armed: the request is out of date")
        if problem := "the session is ending" if self._control.ending else self._services.problem():
            raise InputError(f"not armed: {problem}")
        self._arming.arm(self._feed.now_s)
        if self._services.device.prepares:
            self._services.outbox.emit(self._expected())

    def _expected(self) -> Expect:
        services, runs = self._services, self._sequence.stimulations_left
        targets = [for_driver(services, target, None)[0] for run in runs for target in run.planning.targets]
        patterns = [for_driver(services, Target(), each)[1] or each for run in runs for each in run.planning.patterns]
        if services.placing.settings.by_hand:
            targets = list(dict.fromkeys(targets))
        return Expect(token=self._arming.token, targets=targets[:_MOST_EXPECTED], patterns=patterns[:_MOST_EXPECTED])
