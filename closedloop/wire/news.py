"""How a console follows a session: its records by number, and its samples by index."""

from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt

from closedloop.core.course import Turn
from closedloop.core.messages import Command, Reply
from closedloop.core.model import Model
from closedloop.core.records import BadChannels, Estimate, Event, Revision, StageResult, Summary, Trial
from closedloop.core.rest import CalibrationReport

Record = Trial | Event | Estimate | BadChannels | CalibrationReport | StageResult | Summary | Revision | Turn


class Attended(Model):
    """A command from a live console, which shows that one is there. After such an `arm`, they must keep coming."""

    type: Literal["attended"] = "attended"
    command: Command
    """The command, as an object without `v`."""


class Look(Model):
    """Asks for the records that a console does not have yet."""

    type: Literal["look"] = "look"
    since: NonNegativeInt = 0
    """How many records the client has already."""


class News(Model):
    """The records of a running session that a console does not have yet. It is the answer to `look`."""

    type: Literal["news"] = "news"
    run: str
    """A text that names this run of the daemon. If it changes, the records are numbered anew."""
    header: dict[str, Any] | None
    """The content of `session.json`. It comes only when the records are asked for from the first."""
    records: list[Annotated[Record, Field(discriminator="type")]]
    """The records, in the order in which they were made."""
    more: bool
    """Whether there are further records, which another request will bring."""
    samples: int
    """The number of EEG samples that can be read so far."""
    emg_samples: int
    """The same for the second stream."""


class Read(Model):
    """Asks for a stretch of the session's samples."""

    type: Literal["read"] = "read"
    start: NonNegativeInt
    """The index of the first sample, counted from 0."""
    stop: NonNegativeInt
    """The index after the last sample."""
    emg: bool = False
    """Whether to read the separate EMG stream in place of the EEG stream."""


class Samples(Model):
    """The next frame holds them, as little-endian float32 by sample: as many as there are, and as fit."""

    type: Literal["samples"] = "samples"
    channels: int
    """How many values each sample has."""


ToDaemon = Command | Attended | Look | Read
FromDaemon = Reply | News | Samples
