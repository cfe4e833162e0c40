"""Inputs go in, each with its time; decisions come out."""

from closedloop.core.channels import Stream
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Command, DriverState, Pulse, PulseReport
from closedloop.core.pose import Pose
from closedloop.core.records import Marker, Summary, Trial
from closedloop.core.rest import Resources
from closedloop.engine.attempt import interrupted_trial, unasked_trial
from closedloop.engine.commands import Commands
from closedloop.engine.exclusions import Exclusions
from closedloop.engine.io import Block, End, Fault, Input, JobDone, Output, Resume
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun
from closedloop.engine.stage_changes import StageChanges
from closedloop.engine.stimulating import Stimulating
from closedloop.engine.summary import summarise
from closedloop.protocol.changes import change_setting
from closedloop.protocol.checks import check_safety, known_before
from closedloop.protocol.config import Config
from closedloop.protocol.patterns import check_approvals
from closedloop.protocol.people import check_earlier_rig, check_participant
from closedloop.protocol.resolve import resolve

_INVALID_FOR_S = 3.0
_GAP_SHOWN_S = 10.0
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
        self.feed, self.arming = services.feed, services.arming
        self.control, self.pacing = services.control, services.pacing
        services.results.add(known := known_before(config))
        services.control.doubts |= known.doubts
        self.sequence = StageSequence(services, stages, resources.rest)
        self._stage_changes = StageChanges(services, self.sequence)
        self._exclusions = Exclusions(services, self.sequence)
        self._commands = Commands(services, self.sequence, self._stage_changes, self._exclusions, self.change)
        self.summary: Summary | None = None
        """Set when the session is over."""
        self.missing_records: list[Output] = []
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
        """Take one input, and return all that follows from it. This runs for every block, so keep it short."""
        services, control, sequence = self.services, self.control, self.sequence
        outputs: list[Output] = []
        services.outbox.outputs = outputs
        if type(item) is Resume:  # `isinstance` is slow for a pydantic class
            self._resume(now_s, item)
        elif self.summary:
            return outputs
        while self._opening_warnings:
            services.outbox.warn(self._opening_warnings.pop(0))
        self.feed.now_s = now_s
        services.jobs.advance(now_s)
        new_samples = self._take_block(item) if type(item) is Block else 0
        # Before a message, so that a late heartbeat cannot hide the silence that preceded it.
        if self.arming.armed_or_asked and (problem := services.problem()):
            self.arming.disarm(problem)
        if type(item) is not Block:
            self._take_message(item)
        if control.paused or not self.arming.armed:
            services.placing.withdraw_confirmation()
        self._exclusions.review()
        if control.stage_change:
            self._stage_changes.carry_out(control.stage_change)
        sequence.current.advance(new_samples)
        if sequence.current.done and not (control.ending or control.stage_change):
            sequence.begin_next()
        if control.ending and not (sequence.current.busy or self._exclusions.busy):
            self.summary = summarise(services, sequence.stages, sequence.course, control.ending)
            outputs.append(self.summary)
        return outputs

    def change(self, assignment: str, number: int) -> None:
        """Take an operator's `set` in that stage, or raise `InputError`."""
        config = change_setting(self.config, assignment, number)
        check_approvals(stages := resolve(config), config.safety, self.services.device)
        self.sequence.change(stages)
        self.config = config

    def _resume(self, now_s: float, resume: Resume) -> None:
        """A restored engine has nothing under way to interrupt. One that replays a session of version 0.1 may have."""
        self.summary = self.control.ending = None
        self._opening_warnings.clear()
        self.services.outbox.outputs += self.missing_records
        self.missing_records = []
        self.feed.lost_s += resume.away_s or 0.0
        self.services.jobs.resume(now_s)
        self.arming.resume()
        self.stage.interrupt()
        self.stage.resume([self._count_unrecorded(pulse) for pulse in resume.unrecorded])
        self.pacing.restart_interval(now_s + _IN_FLIGHT_S)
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

    def _take_driver_state(self, state: DriverState) -> None:
        if self.arming.is_from_a_new_driver(state):  # the last one may have fired until it was replaced
            self.pacing.may_have_fired(self.feed.now_s)
        self._count_unasked(self.arming.newly_unasked(state))
        self.arming.take_state(state, self.feed.now_s)

    def _count_unasked(self, discharges: int) -> None:
        feed, log = self.feed, self.services.log
        for _ in range(discharges):
            log.attempts += 1
            trial = unasked_trial(log.last_target, log.attempts, self.stage_number, feed.signal.onset)
            log.record(trial.replace(take=self.sequence.course.take))
        if discharges:
            feed.pulse_index = feed.signal.ring.end
            self.pacing.count_unasked(discharges, feed.now_s)
            self.services.outbox.tell("warning", f"the stimulator gave {discharges} discharge(s) that nobody asked for")

    def _take_block(self, block: Block) -> int:
        """Returns the number of new EEG samples."""
        feed, outbox, channels = self.feed, self.services.outbox, self.services.channels
        if block.emg:
            if feed.emg and feed.emg.push(block.samples, block.stamp_s):
                gone_s = feed.now_s + _GAP_SHOWN_S
                outbox.warn("a gap in the EMG", holds=lambda: feed.now_s < gone_s)
            return 0
        if gap := feed.signal.push(block.samples, block.stamp_s):
            feed.lost_s += max(0.0, gap.length_s)
            what = "samples are missing" if gap.length_s > 0 else "the stamps stepped back"
            outbox.gap(gap.index, f"{what} ({1e3 * abs(gap.length_s):.0f} ms)")
        if not isinstance(self.sequence.current, Stimulating):  # only a calibration asks, so the fast path is spared
            feed.ages.add(feed.now_s - feed.signal.stamp_s, feed.signal.block_s)
        if lost := feed.signal.lost_channels(_INVALID_FOR_S):
            # A channel that the protocol names is waited for instead.
            channels.mark_bad({index: "not a number" for index in lost if index not in channels.required})
        return len(block.samples)

    def _take_message(self, item: Input) -> None:
        match item:
            case DriverState():
                self._take_driver_state(item)
            case PulseReport():
                self.stage.report(item)
                if item.status == "unconfirmed":  # also if the daemon has given up waiting for it
                    self.pacing.may_have_fired(self.feed.now_s)
            case JobDone():
                self.services.jobs.finish(item.id)
            case Marker():
                self.feed.markers.append(item)
                self.feed.marker_count += 1
            case Pose():
                self.feed.coil.see(item, self.feed.now_s)
            case Command():
                self._commands.take(item)
            case Fault():
                self.control.fail(item.reason)
            case End():
                self.control.end(item.stop_reason, item.detail)
