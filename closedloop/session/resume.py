"""Bring an interrupted session's engine back to where it was, by replaying what it was given."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.core.records import Event, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.engine import Engine
from closedloop.engine.io import Output, Rested
from closedloop.protocol.config import Config
from closedloop.protocol.loading import with_overrides
from closedloop.protocol.overrides import parse_overrides
from closedloop.session import brainvision, journal
from closedloop.session.checks import first_problem
from closedloop.session.header import Header, read_header
from closedloop.session.playback import Comparison, Player, Step
from closedloop.session.reader import load_session
from closedloop.session.writer import Past

log = logging.getLogger("closedloop")
_KEPT = (Trial, Event, CalibrationReport)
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
        _check_unwritten(self.journal_path, self.journal_bytes)
        for what in ("stream", "emg_stream", "device"):
            old, new = getattr(self.header, what), getattr(now, what)
            # The session keeps the kinds that it recorded, however its channels would be judged now.
            if changed := [key for key, value in old or () if key != "kinds" and value != getattr(new, key)]:
                raise InputError(f"cannot resume: the {what} differs from the session's in its {' and '.join(changed)}")


def _check_unwritten(journal_path: Path, size: int) -> None:
    if journal_path.stat().st_size != size:
        raise InputError(f"cannot resume: another daemon has been writing {journal_path}")


def settings_to_resume(folder: Path, assignments: Sequence[str]) -> Config:
    overrides = parse_overrides(assignments)
    if others := [key for key in overrides if key not in _CONNECTIONS]:
        raise InputError(f"{others[0]} cannot change when a session is resumed (only {', '.join(_CONNECTIONS)})")
    return with_overrides(read_header(folder).settings, overrides)


def restore(folder: Path, *, trust_code: bool = False) -> Restored:
    """It only reads, and refuses a damaged folder. What a kill has torn is mended once the rig has answered."""
    session = load_session(folder)
    if session.header.mode != "run":
        raise InputError(f"{folder} comes from `{session.header.mode}`; only a daemon's session can be resumed")
    if session.summary.stop_reason not in ("interrupted", "stopped", "fault"):
        raise InputError(f"{folder} has run to its end ({session.summary.stop_reason})")
    path = folder / "events.jsonl"
    size = path.stat().st_size
    if problem := first_problem(session):
        _check_unwritten(path, size)  # a session that is still running is not damaged
        raise InputError(f"cannot resume {folder}: {problem}. Nothing was changed; get a whole copy of the folder")
    log.info("replaying %.0f s of %s", session.summary.duration_s, folder)
    player = Player(session, trust_code=trust_code)
    past, engine = _replay(player), player.engine
    commands = journal.commands(folder / journal.COMMANDS_FILE)
    unrecorded = [pulse for pulse in commands if pulse.id > engine.services.log.attempts]
    return Restored(session.header, engine, past, unrecorded, path, size)


def _replay(player: Player) -> Past:
    """The past is as the journal has it, and not as it was derived, so that the files go on agreeing."""
    folder, header = player.session.folder, player.session.header
    comparison, entries, at_s = Comparison(player), 0, 0.0
    outputs: list[Output] = []
    for entry in player.play():
        if difference := comparison.take(entry):
            raise InputError(f"cannot resume {folder}: {difference}")
        entries += 1
        if isinstance(entry, Step):
            at_s = entry.at_s
            outputs += [each for each in entry.outputs if isinstance(each, Rested)]
        elif isinstance(entry, _KEPT):
            outputs.append(entry)
    outputs += [each for each in comparison.unmatched if isinstance(each, _KEPT)]
    lengths = {
        "events.jsonl": journal.end_of(folder / "events.jsonl", entries),
        journal.COMMANDS_FILE: journal.end_of(folder / journal.COMMANDS_FILE),
    }
    for stem, stream in (("eeg", header.stream), ("emg", header.emg_stream)):
        if stream:
            lengths[f"{stem}.eeg"] = player.samples[stem] * len(stream.channels) * brainvision.SAMPLE.itemsize
    return Past(lengths, outputs, [journal.line(at_s, decision) for decision in comparison.unmatched])
