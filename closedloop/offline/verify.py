"""Feed a session's recorded inputs to a new engine, and compare the decisions."""

import json
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from closedloop.core.records import Result, Summary, Trial
from closedloop.engine.engine import Engine
from closedloop.engine.io import Block, Decision, Input, Job, JobDone, Output
from closedloop.offline.virtual import run_job
from closedloop.session import journal, table
from closedloop.session.reader import Session, load_session
from closedloop.session.resources import stored_resources
from closedloop.session.writer import SessionWriter

_FLUSH_LAG_S = 3.0  # a kill can fall between the samples' write and the journal's


@dataclass(frozen=True)
class Verdict:
    decisions: int
    """How many were found the same."""
    difference: str = ""
    """The first that was not."""

    @property
    def ok(self) -> bool:
        return not self.difference


@dataclass(frozen=True)
class _Step:
    at_s: float
    item: Input
    outputs: list[Output]


def verify(folder: str | Path) -> Verdict:
    """Re-derive every decision of a session, and check its table and summary against them."""
    session = load_session(folder)
    engine = _engine(session)
    derived: deque[Decision] = deque()
    trials: list[Trial] = []
    same = 0
    for entry in _play(session, engine):
        onset = engine.context.signal.onset
        if isinstance(entry, _Step):
            if derived:
                return Verdict(same, f"at {onset:.3f} s the replay gives {_name(derived[0])}, which the session lacks")
            derived.extend(output for output in entry.outputs if isinstance(output, Decision))
            trials += [output for output in entry.outputs if isinstance(output, Trial)]
        elif not derived:
            return Verdict(same, f"at {onset:.3f} s the session has {_name(entry)}, which the replay does not give")
        elif difference := _first_difference(entry.model_dump(), derived.popleft().model_dump()):
            return Verdict(same, f"at {onset:.3f} s, {_name(entry)} differs in {difference}")
        else:
            same += 1
    if (unrecorded_s := session.samples / session.header.stream.rate_hz - engine.context.signal.onset) > _FLUSH_LAG_S:
        return Verdict(same, f"events.jsonl ends {unrecorded_s:.1f} s before the samples do")
    return Verdict(same, _check_table(session, trials, engine) or _check_summary(session, engine.summary))


def rederive(session: Session, out: Path | None) -> Result:
    """What the recorded inputs give with this software, written to `out` as a session of its own."""
    engine = _engine(session)
    writer = SessionWriter(out, session.header.replace(mode="replay"), engine) if out else None
    trials: list[Trial] = []
    try:
        for entry in _play(session, engine):
            if isinstance(entry, _Step):
                trials += [output for output in entry.outputs if isinstance(output, Trial)]
                if writer:
                    writer.add(entry.at_s, entry.item, entry.outputs)
                    writer.flush()
    finally:
        if writer:
            writer.close()
    return Result(engine.summary or session.summary, trials, out)


def _engine(session: Session) -> Engine:
    return session.header.engine(stored_resources(session.header.settings, session.folder))


def _play(session: Session, engine: Engine) -> Iterator[_Step | Decision]:
    """The journal in order: each input as a step of `engine`, and each decision as it was recorded."""
    jobs: dict[int, Job] = {}
    positions = [0, 0]
    with threadpool_limits(1):
        for at_s, entry in journal.entries(session.folder / "events.jsonl"):
            if isinstance(entry, Decision):
                yield entry
                continue
            item: Input
            if isinstance(entry, journal.BlockEntry):
                start, positions[entry.emg] = positions[entry.emg], positions[entry.emg] + entry.samples
                item = Block(session.read(start, start + entry.samples, emg=entry.emg), entry.stamp_s, entry.emg)
                if len(item.samples) < entry.samples:
                    return  # a power cut kept the journal's end and not the samples'
            else:
                item = entry
            if isinstance(item, JobDone) and item.id in jobs:
                run_job(jobs.pop(item.id))
            outputs = engine.step(at_s, item)
            jobs.update((output.id, output) for output in outputs if isinstance(output, Job))
            yield _Step(at_s, item, outputs)


def _name(decision: Decision) -> str:
    number = getattr(decision, "attempt", None) or getattr(decision, "id", None)
    text = getattr(decision, "text", None) or getattr(decision, "reason", None)
    return f"{decision.type} {number}" if number else f"{decision.type} {text!r}" if text else f"the {decision.type}"


def _first_difference(recorded: Any, derived: Any, path: str = "") -> str:
    """Numbers may differ by rounding, as they do between processors."""
    if isinstance(recorded, dict) and isinstance(derived, dict):
        pairs = [(f"{path}.{key}".lstrip("."), recorded[key], derived.get(key)) for key in recorded]
    elif isinstance(recorded, list | tuple) and isinstance(derived, list | tuple) and len(recorded) == len(derived):
        pairs = [(f"{path}[{index}]", *pair) for index, pair in enumerate(zip(recorded, derived, strict=True))]
    else:
        numbers = isinstance(recorded, int | float) and isinstance(derived, int | float)
        same = math.isclose(recorded, derived, rel_tol=1e-11, abs_tol=1e-5) if numbers else recorded == derived
        return "" if same else f"{path}: recorded {recorded!r}, replayed {derived!r}"
    return next(filter(None, (_first_difference(own, other, key) for key, own, other in pairs)), "")


def _check_table(session: Session, trials: list[Trial], engine: Engine) -> str:
    path = session.folder / "trials.tsv"
    if not path.is_file():
        return "trials.tsv is missing"
    finished = (session.folder / "summary.json").exists()
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines(keepends=True)
    names, *rows = [line.rstrip("\n").split("\t") for line in lines if finished or line.endswith("\n")] or [[]]
    for number, (row, trial) in enumerate(zip(rows, trials, strict=False), 1):
        derived = dict(
            zip(
                (*table.COLUMNS, *engine.columns),
                map(_value, table.cells(trial, engine.columns)),
                strict=True,
            )
        )
        if difference := _first_difference(dict(zip(names, map(_value, row), strict=False)), derived):
            return f"trials.tsv, row {number} (at {trial.onset:.3f} s), differs in {difference}"
    if len(rows) > len(trials) or (finished and len(rows) < len(trials)):
        return f"trials.tsv has {len(rows)} rows, and the replay gives {len(trials)}"
    return ""


def _check_summary(session: Session, derived: Summary | None) -> str:
    path = session.folder / "summary.json"
    if not path.exists():
        return ""
    if derived is None:
        return "summary.json exists, but the recorded samples and events stop before the session's end"
    try:
        difference = _first_difference(json.loads(path.read_bytes()), derived.model_dump())
    except ValueError:
        return "summary.json is not JSON"
    return f"summary.json differs in {difference}" if difference else ""


def _value(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell
