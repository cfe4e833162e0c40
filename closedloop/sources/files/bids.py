"""What a BIDS data set's sidecars say of one of its recordings."""

import csv
import json
import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from closedloop.core.channels import Kind, Stream, standard_name
from closedloop.core.errors import InputError
from closedloop.core.sizes import TABLE_BYTES
from closedloop.core.text import read_text
from closedloop.core.units import microvolts_per
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.electrodes import stated_kinds
from closedloop.sources.files.notes import Note, is_break, with_notes
from closedloop.sources.labelling import Declared
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
Row = dict[str, str]
_KINDS: dict[str, Kind] = {
    **dict.fromkeys(("EOG", "HEOG", "VEOG"), "eog"),
    "EEG": "eeg",
    "ECG": "ecg",
    "EMG": "emg",
    "TRIG": "trigger",
}
_TYPICAL_UV = 20.0
_MOST_TITLES = 6


@dataclass(frozen=True)
class Sidecars:
    """Empty for a recording that is not in a data set."""

    channels: Path | None = None
    events: Path | None = None
    metadata: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, *paths: Path) -> "Sidecars":
        """Of the first of a recording's paths that has any. The nearest table counts, and JSON files are merged."""
        for path in paths:
            channels, events, described = (_inherited(path, end) for end in ("channels.tsv", "events.tsv", "eeg.json"))
            if channels or events or described:
                metadata = {key: value for each in reversed(described) for key, value in _read_json(each).items()}
                return cls(next(iter(channels), None), next(iter(events), None), metadata)
        return cls()

    @property
    def has_units(self) -> bool:
        rows = _read_rows(self.channels, "name") if self.channels else []
        return any(microvolts_per(row.get("units", "")) for row in rows)

    def rows_for(self, name: str, labels: Sequence[str]) -> list[Row]:
        """Each channel's row of `channels.tsv`, found by its name."""
        if self.channels is None:
            return [{} for _ in labels]
        rows = _read_rows(self.channels, "name")
        named = {standard_name(row.get("name", "")).lower(): row for row in rows}
        exact = {row.get("name"): row for row in rows}
        found = [exact.get(label) or named.get(standard_name(label).lower(), {}) for label in labels]
        if unknown := [row.get("name", "") for row in rows if row not in found]:
            log.warning("warning: %s lists %s, which %s lacks", self.channels, ", ".join(unknown), name)
        return found

    def with_events(self, recording: Recording) -> Recording:
        """The table's events replace the file's markers. The breaks and bad stretches of both count."""
        rate_hz, said_hz = recording.stream.rate_hz, self.metadata.get("SamplingFrequency")
        if isinstance(said_hz, int | float) and abs(said_hz / rate_hz - 1) > 0.001:
            name = recording.stream.name
            log.warning("warning: %s is read at its own %g Hz; its sidecar says %g Hz", name, rate_hz, said_hz)
        if self.events and (notes := _read_notes(self.events)):
            recording = with_notes(recording, notes)
        length_s = self.metadata.get("EpochLength")
        if self.metadata.get("RecordingType") == "epoched" and isinstance(length_s, int | float):
            # Some count an epoch from its first sample to its last, which is one sample less.
            size = round(length_s * rate_hz)
            if size := next((own for own in (size, size + 1) if own > 1 and recording.samples % own == 0), 0):
                recording = replace(recording, gaps=sorted({*recording.gaps, *range(size, recording.samples, size)}))
        return recording


def declared_with(declared: Declared, rows: list[Row]) -> Declared:
    """With the table's types, and its units where the file has none."""
    types = [_kind(row) or own for row, own in zip(rows, declared.types, strict=True)]
    units = [
        row["units"] if microvolts_per(row.get("units", "")) and not microvolts_per(own) else own
        for row, own in zip(rows, declared.units, strict=True)
    ]
    return replace(declared, types=types, units=units)


def as_listed(
    stream: Stream, bad: frozenset[int], rows: list[Row], settings: AmplifierSettings
) -> tuple[Stream, frozenset[int]]:
    """Converters call every channel EEG that they do not know, so that type alone does not overrule a label."""
    kinds: dict[int, Kind] = {at: kind for at, row in enumerate(rows) if (kind := _kind(row)) and kind != "eeg"}
    statuses = [row.get("status", "").lower() for row in rows]
    bad = frozenset(at for at, status in enumerate(statuses) if status == "bad" or (at in bad and status != "good"))
    return stream.with_kinds(kinds | stated_kinds(stream, settings.kinds)), bad


def with_channels(recording: Recording, declared: Declared, rows: list[Row], settings: AmplifierSettings) -> Recording:
    stream, bad = as_listed(recording.stream, recording.bad, rows, settings)
    recording = replace(recording, stream=stream, bad=bad)
    return _with_units(recording, declared, rows) if settings.unit == "auto" else recording


def _with_units(recording: Recording, declared: Declared, rows: list[Row]) -> Recording:
    """Where table and file disagree, the size of the signal decides: MNE-BIDS says V of files that it writes in µV."""
    factors = np.ones(len(rows), np.float32)
    for at, (row, own) in enumerate(zip(rows, declared.units, strict=True)):
        if (said := microvolts_per(row.get("units", ""))) and recording.stream.kinds[at] != "trigger":
            factors[at] = said / (microvolts_per(own) or said)
    if (factors == 1).all() or not recording.samples:
        return recording
    start = recording.samples // 3
    sd_uv = np.nan_to_num(recording.read(start, min(recording.samples, start + 2000))).std(axis=0, dtype=float)
    for factor in np.unique(factors[factors != 1]):
        alike = np.flatnonzero(factors == factor).tolist()
        ratio, unit = float(np.median(sd_uv[alike])) / _TYPICAL_UV, rows[alike[0]]["units"]
        obeyed = ratio > 0 and abs(math.log(ratio * factor)) < abs(math.log(ratio))
        factors[alike] = factor if obeyed else 1
        if obeyed or unit != "V":
            log.warning(
                "warning: %s has %s in %s, and its channels.tsv in %s; the signal's size fits the %s (see eeg.unit)",
                *(
                    declared.name,
                    declared.labels[alike[0]],
                    declared.units[alike[0]],
                    unit,
                    "table" if obeyed else "file",
                ),
            )
    return replace(recording, read=lambda start, stop: recording.read(start, stop) * factors)


def _kind(row: Row) -> Kind | None:
    return _KINDS.get(row["type"].upper(), "other") if "type" in row else None


def _inherited(path: Path, end: str) -> list[Path]:
    """The sidecars with no entity that the recording lacks, the nearest and most specific first."""
    *entities, last = path.name.partition(".")[0].split("_")
    if last != "eeg" and not path.name.startswith("sub-"):
        return []
    found = []
    for folder in _levels(path.parent.resolve()):
        named = {other: other.name.split("_") for other in sorted(folder.glob(f"*{end}"))}
        own = [other for other, parts in named.items() if parts[-1] == end and {*parts[:-1]} <= {*entities, last}]
        found += sorted(own, key=lambda other: -len(named[other]))
    return found


def _levels(folder: Path) -> list[Path]:
    """Up to the data set's root, which holds the subjects' folders."""
    levels = [folder]
    while levels[-1].name.startswith(("sub-", "ses-")) or (len(levels) == 1 and folder.name == "eeg"):
        if (levels[-1] / "dataset_description.json").exists():
            break
        levels.append(levels[-1].parent)
    return levels


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path, TABLE_BYTES)))
    except (InputError, TypeError, ValueError) as error:
        log.warning("warning: %s is not used, since it is no JSON object: %s", path, error)
        return {}


def _read_rows(path: Path, needed: str) -> list[Row]:
    """Without the cells that are empty or `n/a`."""
    text = read_text(path, TABLE_BYTES) if not path.exists() or path.stat().st_size else ""
    if not (lines := [line for line in text.split("\n") if line.strip()]):
        return []
    titles = next((at for at, line in enumerate(lines[:_MOST_TITLES]) if re.search(rf"(?i)\b{needed}\b", line)), 0)
    lines = lines[titles:]
    separator = next((sign for sign in "\t;," if sign in lines[0]), "\t")
    # A line at a time, so that a stray quote cannot swallow the rows after it.
    header, *rows = ([cell.strip() for cell in next(csv.reader([line], delimiter=separator))] for line in lines)
    if needed not in (header := [name.lower().replace(" ", "_") for name in header]):
        log.warning("warning: %s is not read as a BIDS sidecar, since it has no column %r", path, needed)
        return []
    cells = (zip(header, row, strict=False) for row in rows)
    return [{name: cell for name, cell in own if cell.lower() not in ("", "n/a", "nan")} for own in cells]


def _read_notes(path: Path) -> list[Note]:
    notes = []
    for number, row in enumerate(_read_rows(path, "onset"), 1):
        if "onset" not in row:
            continue
        try:
            onset_s, length_s = (float(row.get(name, "0").replace(",", ".")) for name in ("onset", "duration"))
        except ValueError:
            log.warning("warning: %s, data row %d is left out: its onset or duration is no number", path, number)
            continue
        texts = [row[name] for name in ("trial_type", "event_type", "type", "value") if name in row] or ["event"]
        text = row.get("text", "marker") if texts[0] == "marker" else texts[0]  # as `export` writes a marker
        notes.append(Note(onset_s, length_s, next(filter(is_break, texts), text)))
    return sorted(notes, key=lambda note: note.onset_s)
