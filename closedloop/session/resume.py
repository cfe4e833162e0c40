"""Bring an interrupted session's engine back to where it was, by replaying what it was given."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from closedloop.core.config import parse_overrides, with_overrides
from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.core.protocol import Config
from closedloop.core.records import Event, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.engine import Engine
from closedloop.engine.io import Output, Rested
from closedloop.session import brainvision, journal
from closedloop.session.header import Header, read_header
from closedloop.session.playback import Comparison, Step, fresh_engine, play
from closedloop.session.reader import load_session
from closedloop.session.writer import Past

log = logging.getLogger("closedloop")
_CONNECTIONS = (
    "console.endpoint",
    "console.keys",
    "driver.endpoint",
    "driver.keys",
    "driver.wait_s",
    "eeg.scope",
    "eeg.wait_s",
)


@dataclass(frozen=True)
class Restored:
    header: Header
    engine: Engine
    past: Past
    unrecorded: list[Pulse]
    journal_path: Path
    journal_bytes: int
    """Before the replay."""

    def check_nothing_changed(self, now: Header) -> None:
        if self.journal_path.stat().st_size != self.journal_bytes:
            raise InputError(f"cannot resume: another daemon has been writing {self.journal_path}")
        for what in ("stream", "emg_stream", "device"):
            old, new = getattr(self.header, what), getattr(now, what)
            if changed := [key for key, value in old or () if value != getattr(new, key)]:
                raise InputError(f"cannot resume: the {what} differs from the session's in its {' and '.join(changed)}")


def settings_to_resume(folder: Path, assignments: Sequence[str]) -> Config:
    overrides = parse_overrides(assignments)
    if others := [key for key in overrides if key not in _CONNECTIONS]:
        raise InputError(f"{others[0]} cannot change when a session is resumed (only {', '.join(_CONNECTIONS)})")
    return with_overrides(read_header(folder).settings, overrides)


def restore(folder: Path) -> Restored:
    """It only reads. The files are mended once the rig has answered."""
    session = load_session(folder)
    if session.header.mode != "run":
        raise InputError(f"{folder} comes from `{session.header.mode}`; only a daemon's session can be resumed")
    if session.summary.stop_reason not in ("interrupted", "stopped", "fault"):
        raise InputError(f"{folder} has run to its end ({session.summary.stop_reason})")
    path = folder / "events.jsonl"
    size = path.stat().st_size
    log.info("replaying %.0f s of %s", session.summary.duration_s, folder)
    engine = fresh_engine(session)
    comparison, entries, at_s = Comparison(engine), 0, 0.0
    outputs: list[Output] = []
    for entry in play(session, engine):
        if difference := comparison.take(entry):
            raise InputError(f"cannot resume {folder}: {difference}")
        entries += 1
        if isinstance(entry, Step):
            at_s = entry.at_s
            outputs += [each for each in entry.outputs if isinstance(each, Trial | Event | Rested | CalibrationReport)]
    commands = folder / journal.COMMANDS_FILE
    lengths = {
        "events.jsonl": journal.end_of(path, entries),
        commands.name: journal.end_of(commands),
    }
    for stem, signal in zip(("eeg", "emg"), engine.context.signals, strict=False):
        lengths[f"{stem}.eeg"] = signal.ring.end * len(signal.stream.channels) * brainvision.SAMPLE.itemsize
    past = Past(lengths, outputs, [journal.line(at_s, decision) for decision in comparison.unmatched])
    unrecorded = [pulse for pulse in journal.commands(commands) if pulse.id > engine.context.attempts]
    return Restored(session.header, engine, past, unrecorded, path, size)
