"""Check a session against its own replay."""

import json
from dataclasses import dataclass
from pathlib import Path

from closedloop.core.records import Result, Summary, Trial
from closedloop.engine.engine import Engine
from closedloop.session import table
from closedloop.session.playback import Comparison, Step, first_difference, fresh_engine, play
from closedloop.session.reader import Session, load_session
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


def verify(folder: str | Path) -> Verdict:
    """Re-derive every decision of a session, and check its table and summary against them."""
    session = load_session(folder)
    engine = fresh_engine(session)
    comparison, trials = Comparison(engine), []
    for entry in play(session, engine):
        if difference := comparison.take(entry):
            return Verdict(comparison.same, difference)
        if isinstance(entry, Step):
            trials += [output for output in entry.outputs if isinstance(output, Trial)]
    same = comparison.same
    if (unrecorded_s := session.samples / session.header.stream.rate_hz - engine.context.signal.onset) > _FLUSH_LAG_S:
        return Verdict(same, f"events.jsonl ends {unrecorded_s:.1f} s before the samples do")
    return Verdict(same, _check_table(session, trials, engine) or _check_summary(session, engine.summary))


def rederive(session: Session, out: Path | None) -> Result:
    """What the recorded inputs give with this software, written to `out` as a session of its own."""
    engine = fresh_engine(session)
    writer = SessionWriter(out, session.header.replace(mode="replay"), engine) if out else None
    trials: list[Trial] = []
    try:
        for entry in play(session, engine):
            if isinstance(entry, Step):
                trials += [output for output in entry.outputs if isinstance(output, Trial)]
                if writer:
                    writer.add(entry.at_s, entry.item, entry.outputs)
                    writer.flush()
    finally:
        if writer:
            writer.close()
    return Result(engine.summary or session.summary, trials, out)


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
        if difference := first_difference(dict(zip(names, map(_value, row), strict=False)), derived):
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
        difference = first_difference(json.loads(path.read_bytes()), derived.model_dump())
    except ValueError:
        return "summary.json is not JSON"
    return f"summary.json differs in {difference}" if difference else ""


def _value(cell: str) -> float | str:
    try:
        return float(cell)
    except ValueError:
        return cell
