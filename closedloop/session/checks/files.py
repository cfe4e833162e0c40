"""Whether a session's files are whole, and agree with its journal.

A finished session must agree to the last byte. One that was killed may lack its last moments, and no more.
"""

import json
import zipfile
import zlib
from collections.abc import Iterator
from itertools import chain, zip_longest
from pathlib import Path

from closedloop.core.channels import Stream
from closedloop.core.records import Trial
from closedloop.session import brainvision, journal, resources, table
from closedloop.session.checks.record import Record
from closedloop.session.differences import first_difference
from closedloop.session.stimuli import is_patterned

_KILL_S = 3.0  # how far a file may be behind one that is written before it; a recorder that lags more disarms
_POWER_CUT_S = 1.0  # how far the samples may be behind the journal: they are synced this often


def file_problem(record: Record) -> str:
    checks = (_samples, _ends, _table, _summary, _commands, _brainvision, _archives, _calibrations)
    return next(chain.from_iterable(check(record) for check in checks), "")


def _streams(record: Record) -> dict[str, Stream]:
    second = record.header.emg_stream
    return {"eeg": record.header.stream} | ({"emg": second} if second else {})


def _samples(record: Record) -> Iterator[str]:
    for stem, stream in _streams(record).items():
        path, listed = record.folder / f"{stem}.eeg", record.samples[stem]
        if not path.is_file():
            yield f"{path.name} is missing"
            continue
        held, rest = divmod(path.stat().st_size, len(stream.channels) * brainvision.SAMPLE.itemsize)
        ahead_s = (held - listed) / stream.rate_hz
        harmless = not (record.finished or record.summary) and held >= record.samples_at_last_trial[stem]
        if ahead_s < -_POWER_CUT_S * harmless:
            yield f"{path.name} is cut short: it holds {held} of the {listed} samples that events.jsonl lists"
        elif ahead_s > (0 if record.finished else _KILL_S):
            yield f"events.jsonl ends {ahead_s:.3g} s before the samples do, in {path.name}"
        elif rest and record.finished:
            yield f"{path.name} ends in the middle of a sample"


def _ends(record: Record) -> Iterator[str]:
    """A write that failed leaves no summary, so a finished session has no torn line."""
    for path in (record.folder / name for name in ("events.jsonl", journal.COMMANDS_FILE)):
        if record.finished and path.exists() and journal.end_of(path) < path.stat().st_size:
            yield f"{path.name} ends in the middle of a line"


def _lines(record: Record, name: str) -> list[str]:
    """Without a last one that a kill has cut short."""
    *whole, last = record.texts[name].split("\n")
    return [line for line in (*whole, last * record.finished) if line.strip()]


def _is_due(record: Record, journal_s: float) -> bool:
    """Whether what the journal listed at that time must have reached the other files."""
    return record.finished or record.journal_s - journal_s > _KILL_S


def _table(record: Record) -> Iterator[str]:
    if "trials.tsv" not in record.texts:
        yield "trials.tsv is missing"
        return
    names, *rows = [line.split("\t") for line in _lines(record, "trials.tsv")] or [[]]
    trials = record.revised_trials
    due = [each for at_s, each in record.happenings if isinstance(each, Trial) and _is_due(record, at_s)]
    # Version 0.1 had neither conditions nor takes, and so no columns for them.
    used = {"condition": any(trial.condition for trial in trials), "take": any(trial.take > 1 for trial in trials)}
    always = [name for name in table.COLUMNS if used.get(name, True)]
    needed = [*always, *(key for trial in trials for key in trial.values)]
    needed += table.PATTERN_COLUMNS * any(map(is_patterned, trials))
    needed += table.ASKED_COLUMNS * any(trial.asked for trial in trials)
    if (names or _is_due(record, 0)) and (lacking := [name for name in needed if name not in names]):
        yield f"trials.tsv lacks the column {lacking[0]}"
    if len(set(names)) < len(names):
        yield "trials.tsv names a column twice"
    extra = [name for name in names if name not in table.COLUMNS]
    earlier: dict[int, list[Trial]] = {}
    for each in (*record.trials, *record.revisions):
        earlier.setdefault(each.attempt, []).append(each)
    for number, (row, trial) in enumerate(zip(rows, trials, strict=False), 1):
        where = f"trials.tsv, row {number} (at {trial.onset:.3f} s),"
        if len(row) != len(names):
            yield f"{where} has {len(row)} of {len(names)} cells"
        found = dict(zip(names, map(_value, row), strict=False))
        # The operator's changes reach the table only when it is closed or resumed.
        forms = [trial, *([] if record.finished else earlier.get(trial.attempt, []))]
        differences = [first_difference(found, _listed(each, names, extra), "in events.jsonl") for each in forms]
        if all(differences):
            yield f"{where} differs in {differences[0]}"
    if not len(due) <= len(rows) <= len(trials):
        yield f"trials.tsv has {len(rows)} rows, and events.jsonl has {len(trials)} trials"


def _listed(trial: Trial, names: list[str], extra: list[str]) -> dict[str, float | str]:
    cells = zip((*table.COLUMNS, *extra), table.cells(trial, extra), strict=True)
    return {name: _value(cell) for name, cell in cells if name in names or name not in ("condition", "take")}


def _value(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell


def _summary(record: Record) -> Iterator[str]:
    summary, trials = record.summary, record.revised_trials
    if record.finished and summary is None:
        yield "summary.json exists, but events.jsonl stops before the session's end"
    if summary is None:
        return
    if record.finished:
        try:
            found = json.loads(record.texts["summary.json"])
        except ValueError:
            yield "summary.json is not JSON"
            return
        listed = summary.model_dump(exclude={"type"}, exclude_unset=True)
        if difference := first_difference(found, listed, "in events.jsonl"):
            yield f"summary.json differs in {difference}"
    counts = {
        "pulses": sum(trial.pulses for trial in trials if trial.given),
        "accepted": sum(trial.accepted for trial in trials),
        "refused": sum(not trial.given for trial in trials),
    }
    if difference := first_difference(summary.model_dump(include=set(counts)), counts, "by its trials"):
        yield f"the summary differs in {difference}"


def _commands(record: Record) -> Iterator[str]:
    """Each pulse that was delivered was written ahead, and each command is a pulse of the journal's or follows them."""
    if record.header.mode != "run":
        return
    name = journal.COMMANDS_FILE
    if not (record.folder / name).is_file():
        yield f"{name} is missing"
    sent, written = {each.pulse.id: each for each in record.sent}, {pulse.id for pulse in record.commands}
    last = max(sent, default=0)
    for pulse in record.commands:
        if pulse.id in sent:
            if difference := first_difference(pulse.model_dump(), sent[pulse.id].pulse.model_dump(), "in events.jsonl"):
                yield f"{name}, pulse {pulse.id}, differs in {difference}"
        elif record.finished or pulse.id < last:
            yield f"{name} has pulse {pulse.id}, which events.jsonl lacks"
    for number in (trial.attempt for trial in record.trials if trial.status == "delivered"):
        if number in sent and number not in written and _is_due(record, sent[number].journal_s):
            yield f"{name} lacks pulse {number}"


def _brainvision(record: Record) -> Iterator[str]:
    for stem, stream in _streams(record).items():
        if missing := [name for name in (f"{stem}.vhdr", f"{stem}.vmrk") if name not in record.texts]:
            yield f"{missing[0]} is missing"
            return
        header = [(0.0, line) for line in brainvision.header_text(stream, stem).split("\n") if line]
        yield from _same_lines(record, f"{stem}.vhdr", header, "session.json")
        markers = [(0.0, line) for line in brainvision.marker_header(stem).split("\n") if line]
        shown = record.happenings if stem in record.header.marked else []
        marked = [(at_s, mark) for at_s, each in shown for mark in brainvision.markers_of(each, stream.rate_hz, stem)]
        markers += [(at_s, brainvision.marker_line(n, *mark).rstrip()) for n, (at_s, mark) in enumerate(marked, 2)]
        yield from _same_lines(record, f"{stem}.vmrk", markers, "events.jsonl")


def _same_lines(record: Record, name: str, expected: list[tuple[float, str]], source: str) -> Iterator[str]:
    for line, wanted in zip_longest(_lines(record, name), expected):
        if wanted is None:
            # After a power cut the markers may be ahead. They hold nothing of their own, unlike a row.
            if record.finished or name.endswith(".vhdr"):
                yield f"{name} has {line!r}, which {source} lacks"
        elif line is None and _is_due(record, wanted[0]):
            yield f"{name} is cut short: it lacks {wanted[1]!r}"
        elif line is not None and line != wanted[1]:
            yield f"{name} has {line!r}, where {source} gives {wanted[1]!r}"


def _archives(record: Record) -> Iterator[str]:
    needed = [resources.REST_FILE] * bool(record.calibrations)
    needed += [resources.HEAD_FILE] * bool(record.header.settings.sources.forward)
    needed += [f"{path.stem}.npz" for path in _calibration_files(record.folder)]
    for path in sorted({record.folder / name for name in needed}):
        try:
            with zipfile.ZipFile(path) as archive:
                if archive.testzip():
                    yield f"{path.name} is damaged"
        except FileNotFoundError:
            yield f"{path.name} is missing"
        except (OSError, EOFError, ValueError, NotImplementedError, RuntimeError, zipfile.BadZipFile, zlib.error):
            yield f"{path.name} is damaged"


def _calibration_files(folder: Path) -> list[Path]:
    return [*folder.glob("calibration.json"), *sorted(folder.glob("calibration-[0-9]*.json"))]


def _calibrations(record: Record) -> Iterator[str]:
    """A file holds the last fit of its resting EEG. It is written first, so a kill may keep it from the journal."""
    paths, stages = _calibration_files(record.folder), record.header.settings.stages
    numbers = {number for number, stage in enumerate(stages, 1) if stage.kind == "calibration"}
    if len(paths) < sum(stage in numbers for stage, _ in record.fitted):
        yield f"{resources.calibration_stem(len(paths) + 1)}.json is missing"
    listed = [report.model_dump(exclude={"type"}, exclude_unset=True) for report in record.calibrations]
    for path in paths:
        try:
            found = json.loads(path.read_bytes())
        except (OSError, ValueError):
            yield f"{path.name} is not JSON"
            continue
        differences = [first_difference(found, each, "in events.jsonl") for each in listed]
        if all(differences) and record.finished and not record.run:
            yield f"{path.name} differs in {differences[-1]}" if listed else f"events.jsonl lacks {path.name}'s content"
