"""Bring an interrupted session's engine back to where it was, from its record."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.core.paths import user_path
from closedloop.core.records import Event, Revision, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.engine import Engine
from closedloop.engine.history import History
from closedloop.engine.io import Output, Resume
from closedloop.protocol.config import Config
from closedloop.protocol.loading import with_overrides
from closedloop.protocol.overrides import parse_overrides
from closedloop.session import brainvision, journal
from closedloop.session.checks import problem_in
from closedloop.session.checks.record import read_record
from closedloop.session.consent import require_consent, require_navigator_consent
from closedloop.session.header import Header, read_header
from closedloop.session.playback import restored_engine
from closedloop.session.writer import Past

log = logging.getLogger("closedloop")
_KEPT = (Trial, Revision, Event, CalibrationReport)
_CONNECTIONS = (
    "console.endpoint",
    "console.keys",
    "driver.endpoint",
    "driver.keys",
    "driver.wait_s",
    "eeg.scope",
    "eeg.wait_s",
    "navigator.address",
    "navigator.wait_s",
)


@dataclass(frozen=True)
class Restored:
    """An engine that is ready for its `Resume`, and what the writer needs to go on."""

    header: Header
    engine: Engine
    past: Past
    unrecorded: list[Pulse]
    journal_path: Path
    journal_bytes: int
    """Before it was read."""

    def resume(self) -> Resume:
        """The engine's first input. The time away is what the wall clock has beyond the session's own time."""
        started = datetime.fromisoformat(self.header.started).astimezone(UTC)
        away_s = (datetime.now(UTC) - started).total_seconds() - self.engine.feed.elapsed_s
        return Resume(unrecorded=self.unrecorded, away_s=max(0.0, away_s))

    def check_nothing_changed(self, now: Header) -> None:
        _check_unwritten(self.journal_path, self.journal_bytes)
        for what in ("stream", "emg_stream", "device"):
            old, new = getattr(self.header, what), getattr(now, what)
            # The session keeps the kinds that it recorded, however its channels would be judged now.
            if changed := [key for key, value in old or () if key != "kinds" and value != getattr(new, key)]:
                raise InputError(
                    f"cannot resume: the {what} differs from the session's in its {' and '.join(changed)}; "
                    "set it up as session.json describes it, or start a new session"
                )


def _check_unwritten(journal_path: Path, size: int) -> None:
    if journal_path.stat().st_size != size:
        raise InputError(f"cannot resume: another daemon has been writing {journal_path}; stop that one first")


def settings_to_resume(folder: Path, assignments: Sequence[str]) -> Config:
    overrides = parse_overrides(assignments)
    if others := [key for key in overrides if key not in _CONNECTIONS]:
        raise InputError(f"{others[0]} cannot change when a session is resumed (only {', '.join(_CONNECTIONS)})")
    return with_overrides(read_header(folder).settings, overrides)


def restore(folder: Path, *, trust_code: bool = False) -> Restored:
    """It only reads, and refuses a damaged folder. What a kill has torn is mended once the rig has answered."""
    folder = user_path(folder)
    header, path = read_header(folder), folder / "events.jsonl"
    if header.mode != "run":
        raise InputError(
            f"{folder} was made by `closedloop {header.mode}`; only a session of `closedloop run` can be resumed"
        )
    size = path.stat().st_size if path.is_file() else 0
    record = read_record(folder, header)
    if record.summary and record.summary.stop_reason not in ("interrupted", "stopped", "fault"):
        raise InputError(
            f"{folder} has run to its end ({record.summary.stop_reason}), "
            "so there is nothing to resume; start a new session"
        )
    if problem := problem_in(record):
        _check_unwritten(path, size)  # a session that is still running is not damaged
        raise InputError(f"cannot resume {folder}: {problem}. Nothing was changed; get a whole copy of the folder")
    if not trust_code:
        require_consent(header.settings, folder)
        require_navigator_consent(header.settings, folder)
    log.info("restoring %.0f s of %s", record.journal_s, folder)
    history, past = _read_past(folder, header)
    unrecorded = [pulse for pulse in record.commands if pulse.id > history.attempts]
    return Restored(header, restored_engine(folder, header, history), past, unrecorded, path, size)


def _read_past(folder: Path, header: Header) -> tuple[History, Past]:
    """As far as both the journal and the samples go: a power cut may have kept more of either."""
    history, entries = History(header.stream.rate_hz, header.settings.eeg.delay_s), 0
    widths = {stem: len(each.channels) for stem, each in (("eeg", header.stream), ("emg", header.emg_stream)) if each}
    held = {stem: brainvision.count_samples(folder / f"{stem}.eeg", width) for stem, width in widths.items()}
    listed = dict.fromkeys(widths, 0)
    outputs: list[Output] = []
    for _, entry in journal.entries(folder / "events.jsonl"):
        if type(entry) is journal.BlockEntry:
            stem = "emg" if entry.emg else "eeg"
            if listed[stem] + entry.samples > held[stem]:
                break
            listed[stem] += entry.samples
        elif isinstance(entry, _KEPT):
            outputs.append(entry)
        journal.add_to(history, entry)
        entries += 1
    lengths = {
        "events.jsonl": journal.end_of(folder / "events.jsonl", entries),
        journal.COMMANDS_FILE: journal.end_of(folder / journal.COMMANDS_FILE),
        **{f"{stem}.eeg": listed[stem] * width * brainvision.SAMPLE.itemsize for stem, width in widths.items()},
    }
    kinds = [header.settings.stages[past.number - 1].kind for past in history.stages[1:] if past.fitted]
    return history, Past(lengths, outputs, kinds.count("calibration"))
