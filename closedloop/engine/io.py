"""What goes into the engine, and what comes out."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from closedloop.core.arrays import Array
from closedloop.core.course import Turn
from closedloop.core.messages import Arm, Command, Disarm, DriverState, Expect, Prepare, Pulse, PulseReport, Standby
from closedloop.core.model import Model
from closedloop.core.pose import HandState, Pose
from closedloop.core.records import (
    BadChannels,
    Estimate,
    Event,
    Feedback,
    Marker,
    Revision,
    StageResult,
    Summary,
    Trial,
)
from closedloop.core.rest import CalibrationReport, Rest


@dataclass(slots=True)
class Block:
    """The samples that arrived together."""

    samples: Array
    """`(samples, channels)`, float32 microvolts."""
    stamp_s: float
    """Of the last sample, on our clock."""
    emg: bool = False
    """From the second stream."""


class Tick(Model):
    """Time has passed."""

    type: Literal["tick"] = "tick"


class Fault(Model):
    """Something outside the engine broke. It disarms."""

    type: Literal["fault"] = "fault"
    reason: str


class End(Model):
    """The runner cannot go on."""

    type: Literal["end"] = "end"
    stop_reason: str
    detail: str = ""


class Resume(Model):
    """The session goes on in a new process, perhaps on a new clock."""

    type: Literal["resume"] = "resume"
    unrecorded: list[Pulse] = []
    """Commands that were sent, and that the journal had not reached."""
    away_s: float | None = None
    """Wall time since the last sample. Version 0.1 has none: it went on with the engine that a replay left."""


class JobDone(Model):
    """A job has returned or raised."""

    type: Literal["job_done"] = "job_done"
    id: int


@dataclass(frozen=True)
class Rested:
    """A calibration's resting EEG, to be stored with the session."""

    rest: Rest


@dataclass
class Job:
    """Slow work. The runner calls `run`, on any thread, and then feeds `JobDone`."""

    id: int
    name: str
    work: Callable[[], Any]
    timeout_s: float
    is_plugin: bool = False
    """A lab's own code, which may never return."""
    result: Any = None
    error: Exception | None = None

    def run(self) -> None:
        try:
            self.result = self.work()
        except Exception as error:
            self.error = error


RecordedInput = Tick | Marker | Pose | Fault | End | Resume | JobDone | Command | DriverState | PulseReport
Input = Block | RecordedInput
Decision = (
    Arm
    | Disarm
    | Pulse
    | Trial
    | Estimate
    | BadChannels
    | Feedback
    | CalibrationReport
    | Event
    | StageResult
    | Summary
    | Revision
    | Turn
    | HandState
)
Output = Decision | Job | Rested | Standby | Expect | Prepare
