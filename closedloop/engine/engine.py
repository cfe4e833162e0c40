"""Inputs go in, each with its time; decisions come out."""

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Command, DriverState, Expect, Pulse, PulseReport
from closedloop.core.protocol import Config, Stage
from closedloop.core.records import Summary, Trial
from closedloop.core.rest import Resources
from closedloop.engine.attempt import interrupted_trial, unasked_trial
from closedloop.engine.calibrating import Calibrating
from closedloop.engine.context import Context
from closedloop.engine.holds import take_hold
from closedloop.engine.io import Block, End, Fault, Input, JobDone, Marker, Output, Resume
from closedloop.engine.planning import check_safety
from closedloop.engine.stage import Resting, StageRun
from closedloop.engine.steering import change_setting, mark_bad, mark_good
from closedloop.engine.stimulating import Stimulating

_INVALID_FOR_S = 3.0
_MOST_EXPECTED = 1000
_IN_FLIGHT_S = 0.5  # a pulse that the last process commanded may still be waiting in the driver


class Engine:
    def __init__(
        self, config: Config, stream: Stream, emg: Stream | None, device: DeviceInfo, seed: int, resources: Resources
    ) -> None:
        """Raises `InputError` if the protocol does not fit the stream or the device."""
        check_safety(config)
        self.context = Context(config, stream, emg, device, seed, resources)
        self._stages = [self._build(stage, number) for number, stage in enumerate(config.stages, 1)]
        self.stage_number = 0
        """0 before the start."""
        self.stage = StageRun(self.context)
        self.summary: Summary | None = None
        """Set when the session is over."""

    @property
    def columns(self) -> list[str]:
        """The keys that this protocol's trials may have in `values`."""
        stages = [stage for stage in self._stages if isinstance(stage, Stimulating)]
        return list(dict.fromkeys(column for stage in stages for column in stage.columns))

    @property
    def stimulations_left(self) -> dict[int, Stimulating]:
        """Those that are running or still to come, by their number."""
        stages = enumerate(self._stages, 1)
        return {number: stage for number, stage in stages if isinstance(stage, Stimulating) and not stage.done}

    def step(self, now_s: float, item: Input) -> list[Output]:
        context = self.context
        if self.summary and not isinstance(item, Resume):
            return []
        context.outputs = []
        if isinstance(item, Resume):
            self._resume(now_s, item)
        context.now_s = now_s
        context.jobs.advance(now_s)
        if isinstance(item, Block):
            self._take_block(item)
        # Before a message, so that a late heartbeat cannot hide the silence that preceded it.
        if context.arming.live and (problem := self._problem()):
            context.arming.disarm(problem)
        if not isinstance(item, Block):
            self._take_message(item)
        self.stage.advance(len(item.samples) if isinstance(item, Block) and not item.emg else 0)
        if self.stage.done and not context.ending:
            self._next_stage()
        if context.ending and not self.stage.busy:
            self._finish(context.ending)
        return context.outputs

    def _build(self, stage: Stage, number: int) -> StageRun:
        if stage.kind == "stimulation":
            return Stimulating(self.context, stage, number)
        if stage.duration_s:
            return Resting(self.context, stage.duration_s)
        first = all(earlier.kind != "calibration" for earlier in self.context.config.stages[: number - 1])
        return Calibrating(self.context, self.context.resources.rest if first else None)

    def _resume(self, now_s: float, resume: Resume) -> None:
        context = self.context
        self.summary = context.ending = None
        context.jobs.resume(now_s)
        context.arming.resume()
        self.stage.interrupt()
        self.stage.resume([self._count_unrecorded(pulse) for pulse in resume.unrecorded])
        context.pacing.start_over(now_s + _IN_FLIGHT_S)
        context.markers.clear()
        for signal in context.signals:
            signal.resume()
        context.gap(context.signal.ring.end, "the session was interrupted")
        if retry := context.retry:
            context.retry = None
            retry()

    def _count_unrecorded(self, pulse: Pulse) -> Trial:
        context = self.context
        trial = interrupted_trial(pulse, self.stage_number, context.signal.onset)
        context.attempts = pulse.id
        context.pacing.record(pulse.fire_s, pulse.target)
        context.record(trial)
        return trial

    def _count_unasked(self, discharges: int) -> None:
        context = self.context
        for _ in range(discharges):
            context.attempts += 1
            trial = unasked_trial(context.last_target, context.attempts, self.stage_number, context.signal.onset)
            context.pacing.record(context.now_s, context.last_target)
            context.record(trial)
        if discharges:
            context.pulse_index = context.signal.ring.end
            context.pacing.start_over(context.now_s)
            context.tell("warning", f"the stimulator gave {discharges} discharge(s) that nobody asked for")

    def _problem(self) -> str:
        context = self.context
        for signal in context.signals:
            if problem := signal.problem(context.now_s):
                return problem
        return context.arming.problem(context.now_s)

    def _take_block(self, block: Block) -> None:
        context = self.context
        if block.emg:
            if context.emg and context.emg.push(block):
                context.tell("warning", "a gap in the EMG")
            return
        if gap := context.signal.push(block):
            what = "samples are missing" if gap.length_s > 0 else "the stamps stepped back"
            context.gap(gap.index, f"{what} ({1e3 * abs(gap.length_s):.0f} ms)")
        if lost := context.signal.lost_channels(_INVALID_FOR_S):
            # A channel that the protocol names is waited for instead.
            context.mark_bad({index: "not a number" for index in lost if index not in context.vital})

    def _take_message(self, item: Input) -> None:
        context = self.context
        match item:
            case DriverState():
                self._count_unasked(context.arming.newly_unasked(item))
                context.arming.hear(item, context.now_s)
            case PulseReport():
                self.stage.report(item)
            case JobDone():
                context.jobs.finish(item.id)
            case Marker():
                context.markers.append(item)
                context.marker_count += 1
            case Command():
                self._hear(item)
            case Fault():
                context.fail(item.reason)
            case End():
                context.end(item.stop_reason, item.detail)

    def _hear(self, command: Command) -> None:
        context = self.context
        if command.action == "note":
            context.tell("note", command.text)
            return
        context.tell("operator", f"{command.action} {command.text}".strip())
        try:
            self._obey(command)
        except InputError as denial:
            context.tell("denied", str(denial))

    def _obey(self, command: Command) -> None:
        context = self.context
        match command.action:
            case "arm":
                self._arm(command)
            case "disarm":
                context.arming.disarm("by the operator")
            case "start" if self.stage_number == 0:
                self._next_stage()
            case "pause" | "resume":
                context.paused = command.action == "pause"
                context.hold = context.hold if context.paused else ""
            case "stop":
                context.end("stopped", command.text)
            case "set":
                self._change(change_setting(context.config, command.text))
            case "bad":
                mark_bad(context, command.text)
            case "good":
                mark_good(context, command.text)

    def _change(self, config: Config) -> None:
        for stage in self.stimulations_left.values():
            stage.check(config)
        self.context.config = config

    def _arm(self, command: Command) -> None:
        context = self.context
        if command.deadline_s is None or not context.now_s <= command.deadline_s:
            raise InputError("not armed: the request is out of date")
        if problem := "the session is ending" if context.ending else self._problem():
            raise InputError(f"not armed: {problem}")
        context.arming.arm(context.now_s)
        if context.device.prepares:
            targets = [each for stage in self.stimulations_left.values() for each in stage.targets]
            context.emit(Expect(token=context.arming.token, targets=targets[:_MOST_EXPECTED]))

    def _next_stage(self) -> None:
        context = self.context
        context.stages_done = self.stage_number
        if self.stage_number == len(self._stages):
            reasons = [stage.stop_reason for stage in self._stages if stage.stop_reason]
            context.end(reasons[-1] if reasons else "completed")
            return
        if end := self._obstacle():
            context.end(end.stop_reason, end.detail)
            return
        self.stage = self._stages[self.stage_number]
        title = context.config.stages[self.stage_number].title
        self.stage_number += 1
        context.tell("stage", f"{self.stage_number} of {len(self._stages)}: {title}")
        if reason := take_hold(context, self.stage_number):
            context.wait_for_operator(reason)
        self.stage.begin()

    def _obstacle(self) -> End | None:
        """What the results so far have made impossible. A dose is refused as soon as that is known."""
        context, number = self.context, self.stage_number + 1
        if context.no_target and context.config.stages[number - 1].where in ("best", "threshold"):
            return End(stop_reason="no_target", detail=f"stage {number} needs a target, and {context.no_target}")
        for later, stage in self.stimulations_left.items():
            if refusal := stage.dose_refusal(context.config):
                threshold = context.pacing.motor_threshold
                known = f", now that the motor threshold is {threshold:.4g}" if threshold else ""
                return End(stop_reason="over_limit", detail=f"stage {later} is not allowed{known}: {refusal}")
        return None

    def _finish(self, end: End) -> None:
        context = self.context
        self.summary = Summary(
            pulses=context.pacing.pulses,
            stop_reason=end.stop_reason,
            detail=end.detail,
            accepted=context.accepted,
            refused=context.refused,
            duration_s=context.signal.onset,
            best=context.best,
            map=context.map,
            threshold=context.threshold,
            rescored=context.rescored,
            phase=context.phases.results(),
            missed_cues=context.missed_cues,
        )
        context.emit(self.summary)
