"""What a session's journal says has happened, as far as going on with it needs."""

import math
from dataclasses import dataclass, field

from closedloop.core.course import Course, Turn
from closedloop.core.messages import Command, DriverState, Pulse, PulseReport
from closedloop.core.pose import HandState
from closedloop.core.records import SKIPPED, BadChannels, Estimate, Event, Revision, StageResult, Summary, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.io import RecordedInput, Resume
from closedloop.stages.feed import MISSED_CUE

Reasons = dict[str, str] | None
"""The bad channels by label; None while they are those that the protocol names."""
_STEP_BACK_S = 0.5  # stamps that go back further than this were set anew; less is jitter, which cancels


@dataclass
class StageHistory:
    """One stage, from when it began or went on until another did. Number 0 is the time before the start."""

    number: int
    bad: Reasons
    """At its end."""
    take: int = 1
    turn: Turn | None = None
    paused: bool = False
    """When it was left."""
    changes: list[tuple[str, bool]] = field(default_factory=list)
    """The operator's assignments, each with whether the stage had already ended."""
    estimate: Estimate | None = None
    result: StageResult | None = None
    ended_s: float = 0.0
    unpaused_samples: int = 0
    released: bool = False
    """The operator has heard its hold, and said `resume`."""
    fitted: bool = False
    """Of a calibration: its result is on the record."""
    bad_when_fitted: Reasons = None


@dataclass
class OpenPulse:
    """A command that has no trial."""

    pulse: Pulse
    stage: int
    take: int
    onset: float
    report: PulseReport | None = None


class History:
    """Takes a journal's entries in their order. It reads inputs and decisions, and derives nothing."""

    def __init__(self, rate_hz: float, delay_s: float) -> None:
        self._rate_hz, self._delay_s = rate_hz, delay_s
        self.stages = [StageHistory(0, None)]
        self.trials: list[Trial] = []
        """As they were measured."""
        self.excluded: dict[int, Trial] = {}
        """By attempt, those that the operator has left out, as they are now."""
        self._course = Course()
        self.bad_at: dict[int, Reasons] = {}
        """By attempt."""
        self.open: dict[int, OpenPulse] = {}
        self.rescored: dict[str, float] = {}
        self.samples = self.emg_samples = self.attempts = self.missed_cues = 0
        self.lost_s = 0.0
        self.age_s: float | None = None
        """As the last calibration measured it."""
        self.hand: HandState | None = None
        self.paused, self.hold = False, ""
        self.driver_states: list[DriverState] = []
        """Those in which the token or the count of unasked discharges changed."""
        self._stamp_s = self._zero_s = math.nan
        self._command: Command | None = None
        """The current step's input, if it is a command. A skip or a repeat can be denied in a later step."""
        self._ended = False

    @property
    def elapsed_s(self) -> float:
        return self.samples / self._rate_hz + max(0.0, self.lost_s)

    def take_block(self, samples: int, stamp_s: float, *, emg: bool) -> None:
        self._command = None
        if emg:
            self.emg_samples += samples
            return
        self.samples += samples
        self.stages[-1].unpaused_samples += 0 if self.paused else samples
        self._stamp_s += samples / self._rate_hz
        if math.isfinite(stamp_s):
            if stamp_s - self._stamp_s > -_STEP_BACK_S:  # never true of a run's first stamp
                self.lost_s += stamp_s - self._stamp_s
            self._stamp_s = stamp_s
            self._zero_s = stamp_s - self._delay_s - (self.samples - 1) / self._rate_hz

    def take(self, entry: object) -> None:
        """Any entry but a block."""
        self._course.follow(entry)
        self._command = None if isinstance(entry, RecordedInput) else self._command
        match entry:
            case Revision(trial=trial):
                self.excluded.pop(trial.attempt, None)
                if trial.excluded:
                    self.excluded[trial.attempt] = trial
            case DriverState() if not self._ended:
                self._take_driver_state(entry)
            case Command() if not self._ended:
                self._take_command(entry)
            case Event():
                self._take_event(entry)
            case BadChannels() | CalibrationReport() | Estimate() | StageResult() | HandState():
                self._take_finding(entry)
            case Summary():
                self.rescored |= entry.rescored
                self.missed_cues, self._ended = entry.missed_cues, True
            case Resume():
                self.lost_s = max(0.0, self.lost_s) + (entry.away_s or 0.0)
                self._stamp_s, self._zero_s, self._ended = math.nan, math.nan, False
                for pulse in entry.unrecorded:
                    self._follow_pulse(pulse)
            case _:
                self._follow_pulse(entry)

    def _take_driver_state(self, state: DriverState) -> None:
        last = self.driver_states[-1] if self.driver_states else None
        if last is None or (last.token, last.unasked) != (state.token, state.unasked):
            self.driver_states.append(state)

    def _take_finding(self, entry: BadChannels | CalibrationReport | Estimate | StageResult | HandState) -> None:
        stage = self.stages[-1]
        match entry:
            case HandState():
                self.hand = entry
            case BadChannels():
                stage.bad = entry.reasons
            case CalibrationReport() if stage.result is None:
                stage.fitted, stage.bad_when_fitted, self.age_s = True, stage.bad, entry.age_s
            case Estimate():
                stage.estimate = entry
                self.rescored |= entry.rescored
            case StageResult():
                own = next(each for each in self.stages[::-1] if (each.number, each.take) == (entry.stage, entry.take))
                if own is stage and stage.result is None:  # a later one only draws its map or its curve again
                    self.lost_s = entry.ended_s - self.samples / self._rate_hz
                    self.hold = "" if entry.stop_reason == SKIPPED else self.hold
                own.result = entry

    def _take_command(self, command: Command) -> None:
        stage, self._command = self.stages[-1], command
        if command.action == "set":
            stage.changes.append((command.text, stage.result is not None))
        elif command.action == "pause":
            self.paused = True
        elif command.action == "resume":
            stage.released |= bool(self.hold)
            self.paused, self.hold = False, ""

    def _take_event(self, event: Event) -> None:
        stage = self.stages[-1]
        if event.kind == "stage":
            course, stage.ended_s, stage.paused = self._course, self.elapsed_s, self.paused
            self.stages.append(StageHistory(course.number, stage.bad, course.take, course.turn))
            if course.turn:
                self.paused, self.hold = False, ""
        elif event.kind == "hold":
            self.paused, self.hold = True, event.text
        elif event.kind == "info":
            self.missed_cues += event.text.startswith(MISSED_CUE)
        elif event.kind == "denied" and self._command and self._command.action == "set":
            stage.changes.pop()
            self._command = None

    def _follow_pulse(self, entry: object) -> None:
        match entry:
            case Pulse():
                onset = entry.fire_s - self._zero_s
                onset = onset if math.isfinite(onset) else self.samples / self._rate_hz
                self.open[entry.id] = OpenPulse(entry, self._course.number, self._course.take, onset)
                self.attempts = max(self.attempts, entry.id)
            case PulseReport() if entry.id in self.open:
                self.open[entry.id].report = self.open[entry.id].report or entry
            case Trial():
                self.trials.append(entry)
                self.bad_at[entry.attempt] = self.stages[-1].bad
                self.open.pop(entry.attempt, None)
                self.attempts = max(self.attempts, entry.attempt)
