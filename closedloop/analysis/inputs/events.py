"""When a recording's pulses were, and what is known of each."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from closedloop.analysis.inputs.person import KINDS
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.sources.pulses import artefact_onsets, trigger_edges
from closedloop.sources.recording import Markers, Recording
from closedloop.sources.tables import MISSING, Row, Table, has_number, read_table

_PULSE = re.compile(r"tms|pulse(?!/unconfirmed)", re.IGNORECASE)
_TAKEN = "these are taken for pulses, unless events.marker says otherwise"
_FEWEST = 5
_SAME_S = 0.03
_CLOSEST_S = 0.5


@dataclass(frozen=True)
class Events:
    onsets_s: Array
    columns: dict[str, Array]

    def only(self, chosen: Array) -> "Events":
        return Events(self.onsets_s[chosen], {name: values[chosen] for name, values in self.columns.items()})

    def distinct(self) -> "Events":
        """Those that all but coincide are one pulse."""
        return self.only(np.diff(self.onsets_s, prepend=-np.inf) > _SAME_S)


def sidecar_of(path: Path) -> Path | None:
    table = path.with_name(re.sub(r"(_eeg)?(\.\w+)+$", "", path.name) + "_events.tsv")
    return table if table.is_file() else None


def read_columns(path: Path) -> dict[str, Array]:
    """Of a table with a row per trial, which need not hold a number."""
    table = read_table(path, lambda row: True)
    if has_number(table.rows[0]):
        raise InputError(f"{path} needs a header row that names its columns")
    return _columns(Table(path, table.separator, table.rows[0], table.rows[1:]))


def read_events(path: Path, recording: Recording, run: Run) -> Events:
    table = read_table(path)
    events = Events(_onsets_s(table, recording.stream.rate_hz), _columns(table))
    if lost := np.count_nonzero(~np.isfinite(events.onsets_s)):
        run.warn(f"{path.name}: {lost} of its rows have no onset, and are left out")
    events = events.only(np.isfinite(events.onsets_s))
    if (kind := table.find(*KINDS)) is not None:
        texts = [_text(value) for value in events.columns[_name(table.header[kind])]]
        counts = Counter(texts)
        chosen = _named(set(counts), run, path.name) or _with_shams(_saying_so(counts), counts) or set(counts)
        if len(counts) > 1 and not run.settings.events.marker and _name(table.header[kind]) != "condition":
            run.warn(f"{path.name}: {_TAKEN}: {_listed(chosen, counts)}")
        events = events.only(np.array([text in chosen for text in texts]))
    length_s = recording.samples / recording.stream.rate_hz
    if not len(events.onsets_s) or np.mean(events.onsets_s > length_s) > 0.5:
        raise InputError(f"{path}: its onsets lie beyond the recording's {length_s:.0f} s; they must be in seconds")
    return events.only(np.argsort(events.onsets_s, kind="stable")).distinct()


def find_events(recording: Recording, run: Run) -> Events | None:
    """Named markers; else those that say so or meet an artefact; else artefacts; else whatever recurs."""
    name, marks = recording.stream.name, sorted([*recording.markers, *_triggers(recording)])
    counts = Counter(text for _, text in marks)
    recurring = {text for text, count in counts.items() if count >= _FEWEST}
    if chosen := _named(set(counts), run, name) or _with_shams(_saying_so(counts), counts):
        return _of_markers(marks, chosen)
    artefacts_s = np.array(artefact_onsets(recording)) / recording.stream.rate_hz
    if len(artefacts_s) >= _FEWEST:
        met = Counter(text for onset, text in marks if np.abs(artefacts_s - onset).min() < _SAME_S)
        if chosen := {text for text in recurring if met[text] > counts[text] / 2}:
            return _of_markers(marks, _with_shams(chosen, counts))
        run.warn(f"{name}: no marker meets the artefacts, so its {len(artefacts_s)} pulses are taken from those")
        return Events(artefacts_s, {})
    if not recurring:
        return None
    events, listed = _of_markers(marks, recurring), _listed(recurring, counts)
    if len(recurring) > 1 and np.quantile(np.diff(events.onsets_s), 0.1) < _CLOSEST_S:
        raise InputError(f"{name}: which of its markers are pulses? Set events.marker to any of {listed}")
    run.warn(f"{name}: {_TAKEN}: {listed}")
    return events


def _saying_so(counts: Counter[str]) -> set[str]:
    """A name such as `TMS_block_start`, which comes only now and then, does not count."""
    named = {text for text in counts if _PULSE.search(text) and "sham" not in text.lower()}
    return {text for text in named if counts[text] >= _FEWEST or text == "pulse"}


def _with_shams(chosen: set[str], counts: Counter[str]) -> set[str]:
    return chosen and chosen | {text for text in counts if "sham" in text.lower() and counts[text] >= _FEWEST}


def _listed(chosen: set[str], counts: Counter[str]) -> str:
    return ", ".join(f"{text!r} ({counts[text]})" for text in sorted(chosen)[:30])


def _triggers(recording: Recording) -> Markers:
    edges = [edge for channel in recording.stream.of_kind("trigger") for edge in trigger_edges(recording, channel)]
    return [(sample / recording.stream.rate_hz, f"{code:.10g}") for sample, code in edges]


def _named(texts: set[str], run: Run, name: str) -> set[str]:
    """`24`, `S24` and `Stimulus/S 24` all name the last, unless another marker has that very text."""
    chosen: set[str] = set()
    for wanted in run.settings.events.marker:
        for spelling in (str, _bare, lambda text: _bare(text).removeprefix("S")):
            if found := {text for text in texts if spelling(text) == spelling(wanted)}:
                break
        else:
            raise InputError(
                f"events.marker: {name} has no {wanted!r}, but {', '.join(map(repr, sorted(texts)[:30])) or 'none'}"
            )
        chosen |= found
    return chosen


def _bare(text: str) -> str:
    return text.rpartition("/")[2].replace(" ", "")


def _of_markers(marks: Markers, chosen: set[str]) -> Events:
    onsets_s, texts = (np.array(each) for each in zip(*(mark for mark in marks if mark[1] in chosen), strict=True))
    return Events(onsets_s, {"marker": texts}).distinct()


def _onsets_s(table: Table, rate_hz: float) -> Array:
    per_second = {
        "": 1.0,
        "s": 1.0,
        "sec": 1.0,
        "seconds": 1.0,
        "ms": 1e3,
        "min": 1 / 60,
        "sample": rate_hz,
        "samples": rate_hz,
    }
    for start in ("onset", "time", "(?=sample)"):
        for column, name in enumerate(table.header):
            if (match := re.fullmatch(rf"{start}[ _(\[]*(\w*)[)\]]?", name.lower())) and match[1] in per_second:
                return np.asarray(table.numbers([column])[:, 0] / per_second[match[1]])
    if table.header and len(table.header) > 1:
        raise InputError(f"{table.path} has no column onset (in seconds) or sample, but {', '.join(table.header)}")
    return np.asarray(table.numbers([0])[:, 0] / (rate_hz if _is_mne_events(table.rows) else 1))


def _is_mne_events(rows: list[Row]) -> bool:
    return all(len(row) == 3 and row[1] == "0" and row[0].isdecimal() and row[2].isdecimal() for row in rows)


def _columns(table: Table) -> dict[str, Array]:
    names = table.header or ["", *["condition"] * (len(table.rows[0]) - 1)]
    return {
        _name(name): table.numbers([at])[:, 0]
        if table.is_numeric(at)
        else np.array(["" if cell.lower() in MISSING else cell for cell in table.column(at)])
        for at, name in enumerate(names)
    }


def _name(heading: str) -> str:
    return re.sub(r"\s*[(\[].*", "", heading).lower()


def _text(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)
