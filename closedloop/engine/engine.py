"""Inputs go in, each with its time; decisions come out."""

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Command, DriverState, Expect, Pulse, PulseReport
from closedloop.core.pose import Pose
from closedloop.core.records import Marker, Summary, Trial
from closedloop.core.rest import Resources
from closedloop.core.target import Target
from closedloop.engine.attempt import interrupted_trial, unasked_trial
from closedloop.engine.io import Block, End, Fault, Input, JobDone, Output, Resume
from closedloop.engine.next_pulse import for_driver
from closedloop.engine.orders import Orders
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun
from closedloop.engine.stimulating import Stimulating
from closedloop.engine.summary import summarise
from closedloop.protocol.changes import change_setting
from closedloop.protocol.checks import check_safety, known_before
from closedloop.protocol.config import Config
from closedloop.protocol.patterns import check_approvals
from closedloop.protocol.people import check_earlier_rig, check_participant
from closedloop.protocol.resolve import naming, resolve

_NOT_DONE = {"pulse": "no pulse", "target": "target not changed", "accept": "not accepted"}
_INVALID_FOR_S = 3.0
_GAP_SHOWN_S = 10.0
_MOST_EXPECTED = 1000
_IN_FLIGHT_S = 0.5  # a pulse that the last process commanded may still be waiting in the driver


class Engine:
    """Makes every decision of a session. It does no I/O and reads no clock."""

    def __init__(
        self, config: Config, stream: Stream, emg: Stream | None, device: DeviceInfo, seed: int, resources: Resources
    ) -> None:
        """Raises `InputError` if the protocol does not fit the stream or the device."""
        stages = resolve(config)
        self._opening_warnings = check_participant(config, resources)
        check_earlier_rig(config, device)
        check_safety(config, stages)
        check_approvals(stages, config.safety, device)
        self.config, self.resources = config, resources
        """The protocol holds the operator's changes."""
        services = self.services = Services.of(config, stream, emg, device, seed, resources)
        self.feed, self.arming, self.control, self.pacing = (
            services.feed,
            services.arming,
            services.control,
            services.pacing,
        )
        services.results.add(known := known_before(config))
        services.control.doubts |= known.doubts
        self.sequence = StageSequence(services, stages, resources.rest)
        self.orders = Orders(services, self.sequence)
        self.summary: Summary | None = None
        """Set when the session is over."""
        self.unsaid: list[Output] = []
        """What restoring found missing from the record. It comes out with the `Resume`."""

    @property
    def stage(self) -> StageRun:
        return self.sequence.current

    @property
    def stage_number(self) -> int:
        """0 before the start."""
        return self.sequence.number

    @property
    def columns(self) -> list[str]:
        """The keys that this protocol's trials may have in `values`."""
        runs = [run for run in self.sequence.runs if isinstance(run, Stimulating)]
        return list(dict.fromkeys(column for run in runs for column in run.columns))

    def step(self, now_s: float, item: Input) -> list[Output]:
        if self.summary and not isinstance(item, Resume):
            return []
        outputs = self.services.outbox.outputs = list[Output]()
        if isinstance(item, Resume):
            self._opening_warnings.clear()
            self._resume(now_s, item)
        while self._opening_warnings:
            self.services.outbox.tell("warning", self._opening_warnings.pop(0))
        self.feed.now_s, control, sequence = now_s, self.control, self.sequence
        self.services.jobs.advance(now_s)
        if isinstance(item, Block):
            self._take_block(item)
        # Before a message, so that a late heartbeat cannot hide the silence that preceded it.
        if self.arming.live and (problem := self._problem()):
            self.arming.disarm(problem)
        if not isinstance(item, Block):
            self._take_message(item)
        if control.paused or not self.arming.armed:
            self.services.placing.let_go()
        self.orders.carry_out()
        sequence.current.advance(len(item.samples) if isinstance(item, Block) and not item.emg else 0)
        if sequence.current.done and not (control.ending or control.stage_change):
            sequence.go_on()
        if control.ending and not (sequence.current.busy or self.orders.busy):
            self.summary = summarise(self.services, sequence.stages, sequence.course, control.ending)
            outputs.append(self.summary)
        return outputs

    def change(self, assignment: str, number: int) -> None:
        """Take an operator's `set` in that stage, or raise `InputError`."""
        config = change_setting(self.config, assignment, number)
        check_approvals(stages := resolve(config), config.safety, self.services.device)
        self.sequence.change(stages)
        self.config = config

    def _resume(self, now_s: float, resume: Resume) -> None:
        self.summary = self.control.ending = None
        self.services.outbox.outputs += self.unsaid
        self.unsaid = []
        self.feed.lost_s += resume.away_s or 0.0
        self.services.jobs.resume(now_s)
        self.arming.resume()
        self.stage.interrupt()
        self.stage.resume([self._count_unrecorded(pulse) for pulse in resume.unrecorded])
        self.pacing.start_over(now_s + _IN_FLIGHT_S)
        self.feed.markers.clear()
        self.feed.coil.forget()
        for signal in self.feed.signals:
            signal.resume()
        self.services.outbox.gap(self.feed.signal.ring.end, "the session was interrupted")
        if retry := self.control.retry:
            self.control.retry = None
            retry()

    def _count_unrecorded(self, pulse: Pulse) -> Trial:
        trial = interrupted_trial(pulse, self.stage_number, self.feed.signal.onset).replace(
            take=self.sequence.course.take
        )
        self.services.log.attempts = pulse.id
        self.pacing.record(pulse.fire_s, pulse.target, pulse.pattern)
        self.services.log.record(trial)
        return trial

    def _count_unasked(self, discharges: int) -> None:
        feed, log = self.feed, self.services.log
        for _ in range(discharges):
            log.attempts += 1
            self.pacing.record(feed.now_s, log.last_target)
            trial = unasked_trial(log.last_target, log.attempts, self.stage_number, feed.signal.onset)
            log.record(trial.replace(take=self.sequence.course.take))
        if discharges:
            feed.pulse_index = feed.signal.ring.end
            self.pacing.start_over(feed.now_s)
            self.services.outbox.tell("warning", f"the stimulator gave {discharges} discharge(s) that nobody asked for")

    def _problem(self) -> str:
        return self.feed.problem() or self.arming.problem(self.feed.now_s)

    def _take_block(self, block: Block) -> None:
        feed, outbox, channels = self.feed, self.services.outbox, self.services.channels
        if block.emg:
            if feed.emg and feed.emg.push(block.samples, block.stamp_s):
                gone_s = feed.now_s + _GAP_SHOWN_S
                outbox.warn("a gap in the EMG", holds=lambda: feed.now_s < gone_s)
            return
        if gap := feed.signal.push(block.samples, block.stamp_s):
            feed.lost_s += max(0.0, gap.length_s)
            what = "samples are missing" if gap.length_s > 0 else "the stamps stepped back"
            outbox.gap(gap.index, f"{what} ({1e3 * abs(gap.length_s):.0f} ms)")
        if not isinstance(self.stage, Stimulating):  # only a calibration asks, so the fast path is spared
            feed.ages.add(feed.now_s - feed.signal.stamp_s, feed.signal.block_s)
        if lost := feed.signal.lost_channels(_INVALID_FOR_S):
            # A channel that the protocol names is waited for instead.
            channels.mark_bad({index: "not a number" for index in lost if index not in channels.required})

    def _take_message(self, item: Input) -> None:
        match item:
            case DriverState():
                self._count_unasked(self.arming.newly_unasked(item))
                self.arming.hear(item, self.feed.now_s)
            case PulseReport():
                self.stage.report(item)
            case JobDone():
                self.services.jobs.finish(item.id)
            case Marker():
                self.feed.markers.append(item)
                self.feed.marker_count += 1
            case Pose():
                self.feed.coil.see(item, self.feed.now_s)
            case Command():
                self._hear(item)
            case Fault():
                self.control.fail(item.reason)
            case End():
                self.control.end(item.stop_reason, item.detail)

    def _hear(self, command: Command) -> None:
        tell = self.services.outbox.tell
        if command.action == "note":
            tell("note", command.text)
            return
        tell("operator", f"{command.action} {command.text}".strip())
        try:
            self._obey(command)
        except InputError as denial:
            tell("denied", str(denial))

    def _obey(self, command: Command) -> None:
        match command.action:
            case "arm":
                self._arm(command)
            case "disarm":
                self.arming.disarm("by the operator")
            case "start" if self.stage_number == 0:
                self.sequence.go_on()
            case "pause":
                self.control.paused = True
            case "resume":
                self.control.go_on()
            case "stop":
                self.control.end("stopped", command.text)
            case "set":
                self.change(command.text, self.stage_number and self.stage.stage.number)
            case "pulse" | "target" | "accept":
                self._by_hand(command)
            case "mark" | "placed" | "decline" | "range":
                self._about_the_coil(command)
            case _:
                self.orders.take(command)

    def _by_hand(self, command: Command) -> None:
        with naming(_NOT_DONE[command.action]):
            if command.action == "pulse" and command.text.strip() != "0":
                self._check_may_fire(command)
            self.stage.obey(command.action, command.text)

    def _check_may_fire(self, command: Command) -> None:
        if command.deadline_s is None or not self.feed.now_s <= command.deadline_s:
            raise InputError("the request is out of date")
        if self.control.paused or not self.arming.armed:
            raise InputError(f"the session is {'paused' if self.control.paused else 'not armed'}")

    def _about_the_coil(self, command: Command) -> None:
        placing, run = self.services.placing, self.stage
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
        if self.arming.live and self.stage_number and not self.control.paused and self.feed.coil.mark:
            raise InputError("not marked: pause or disarm before you mark the starting pose again")
        again = self.feed.coil.mark and self.pacing.pulses
        self.services.placing.mark()
        if again:
            self.services.outbox.warn("the starting pose is new; earlier targets hold only if it is where it was")

    def _arm(self, command: Command) -> None:
        if command.deadline_s is None or not self.feed.now_s <= command.deadline_s:
            raise InputError("not armed: the request is out of date")
        if problem := "the session is ending" if self.control.ending else self._problem():
            raise InputError(f"not armed: {problem}")
        self.arming.arm(self.feed.now_s)
        if self.services.device.prepares:
            self.services.outbox.emit(self._expected())

    def _expected(self) -> Expect:
        services, runs = self.services, self.sequence.stimulations_left
        targets = [for_driver(services, target, None)[0] for run in runs for target in run.planning.targets]
        patterns = [for_driver(services, Target(), each)[1] or each for run in runs for each in run.planning.patterns]
        if services.placing.settings.by_hand:
            targets = list(dict.fromkeys(targets))
        return Expect(token=self.arming.token, targets=targets[:_MOST_EXPECTED], patterns=patterns[:_MOST_EXPECTED])
