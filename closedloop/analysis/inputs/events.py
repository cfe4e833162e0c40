"""When a recording's pulses were, and what is known of each."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from closedloop.analysis.inputs import kinds, patterns
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.sources.pulses import artefact_onsets, trigger_markers
from closedloop.sources.recording import Recording
from closedloop.sources.tables import MISSING, Row, Table, has_number, read_table

_SAME_S = 0.03
_TEST_PULSE = "Stimulus/S 1"


@dataclass(frozen=True)
class Events:
    """A recording's pulses, with a value in each column for each."""

    onsets_s: Array
    columns: dict[str, Array]
    passed_over_s: Array = field(default_factory=lambda: np.empty(0))
    """The events of other kinds beside them."""
    unanalysed_s: Array = field(default_factory=lambda: np.empty(0))
    """Pulses that are no trials, and that no trial may hold."""

    def only(self, chosen: Array) -> "Events":
        columns = {name: values[chosen] for name, values in self.columns.items()}
        return replace(self, onsets_s=self.onsets_s[chosen], columns=columns)

    def picked(self, pulses: Array) -> "Events":
        return replace(self.only(pulses), passed_over_s=self.onsets_s[~pulses]).distinct()

    def apart(self) -> "Events":
        """Without a session's conditioning pulses and nerve stimuli, which are no trials."""
        beside = patterns.beside_trials(self.columns, len(self.onsets_s))
        return replace(self.only(~beside), unanalysed_s=self.onsets_s[beside])

    def single(self, run: Run, name: str) -> "Events":
        """Without the trials that those belong to."""
        listed = patterns.listed_patterns(self.columns)
        kept = patterns.singles(
            patterns.near(self.onsets_s, self.unanalysed_s) if listed is None else listed, run, name
        )
        return replace(self.only(kept), unanalysed_s=np.r_[self.unanalysed_s, self.onsets_s[~kept]])

    def distinct(self) -> "Events":
        """In order. Those that all but coincide are one pulse."""
        ordered = self.only(np.argsort(self.onsets_s, kind="stable"))
        return ordered.only(np.diff(ordered.onsets_s, prepend=-np.inf) > _SAME_S)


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
    events = events.only(np.isfinite(events.onsets_s)).apart()
    length_s = recording.samples / recording.stream.rate_hz
    if not len(events.onsets_s) or np.mean(events.onsets_s > length_s) > 0.5:
        raise InputError(f"{path}: its onsets lie beyond the recording's {length_s:.0f} s; they must be in seconds")
    if not run.settings.events.marker:
        return events.picked(kinds.pulse_rows(events.onsets_s, events.columns, recording, run, path.name))
    if not kinds.kind_columns(events.columns):
        run.warn(f"{path.name} has no column of kinds for events.marker to choose from, so each row is a pulse")
        return events.distinct()
    return events.picked(kinds.named_rows(events.columns, run, path.name))


def find_events(recording: Recording, run: Run) -> Events | None:
    """Named markers; else those that say so or meet an artefact; else artefacts; else the one kind that recurs."""
    name, marks = recording.stream.name, sorted([*recording.markers, *trigger_markers(recording)])
    texts = np.array([text for _, text in marks], str)
    events = Events(np.array([onset_s for onset_s, _ in marks], float), {"marker": texts}).apart()
    texts = events.columns["marker"]
    if len(events.unanalysed_s) and not run.settings.events.marker and _TEST_PULSE in texts:
        return events.picked(texts == _TEST_PULSE)  # a session's own, which need not be where an artefact begins
    if run.settings.events.marker:
        return events.picked(kinds.named_rows(events.columns, run, name))
    if (rows := kinds.pulse_marks(events.onsets_s, texts, recording)) is not None:
        return events.picked(rows)
    artefacts_s = np.array(artefact_onsets(recording)) / recording.stream.rate_hz
    if len(artefacts_s) >= kinds.FEWEST:
        run.warn(f"{name}: no marker meets the artefacts, so its {len(artefacts_s)} pulses are taken from those")
        return Events(artefacts_s, {}, unanalysed_s=events.unanalysed_s)
    rows = kinds.recurring_marks(texts, run, name)
    return None if rows is None else events.picked(rows)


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
    names = table.header or ["onset", *(f"column {at}" for at in range(2, len(table.rows[0]))), "condition"]
    names = names[: len(table.rows[0])]
    if not table.header and _is_mne_events(table.rows):
        names = ["sample", "previous", "value"]
    return {
        _name(name): table.numbers([at])[:, 0]
        if table.is_numeric(at)
        else np.array(["" if cell.lower() in MISSING else cell for cell in table.column(at)])
        for at, name in enumerate(names)
    }


def _name(heading: str) -> str:
    return re.sub(r"\s*[(\[].*", "", heading).lower()
