"""EDF and BDF. MNE reads the samples; the units and the breaks, which it passes over, are read here."""

import logging
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import check_stream
from closedloop.core.units import microvolts_per
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files.bids import Sidecars
from closedloop.sources.files.sets import Readable
from closedloop.sources.files.through_mne import from_raw
from closedloop.sources.recording import Markers, Recording

log = logging.getLogger("closedloop")
_FIELD_BYTES = {"label": 16, "sensor": 80, "unit": 8, "a": 8, "b": 8, "c": 8, "d": 8, "filters": 80, "samples": 8}
_MNE_FACTORS = {"µV": 1e-6, "\x83\xcaV": 1e-6, "uV": 1e-6, "mV": 1e-3}
_ANNOTATION = re.compile(rb"([+-]\d+(?:\.\d*)?)(?:\x15[\d.]*)?\x14([^\0]*)\0")


@dataclass(frozen=True)
class _Header:
    broken: bool
    records: int
    record_s: float
    sample_bytes: int
    labels: list[str]
    units: list[str]
    counts: list[int]
    """Each signal's samples in a record."""

    @property
    def signals(self) -> list[int]:
        return [at for at, label in enumerate(self.labels) if label not in ("EDF Annotations", "BDF Annotations")]


def read(path: Path, settings: AmplifierSettings, sidecars: Sidecars) -> Recording:
    header = _read_header(path)
    counts = [header.counts[at] for at in header.signals]
    check_stream(path.name, len(counts), max(counts, default=0) / (header.record_s or 1))
    reader = mne.io.read_raw_bdf if header.sample_bytes == 3 else mne.io.read_raw_edf
    readable = Readable(path)
    raw = reader(readable.path, encoding="latin1", verbose="error")  # which never fails; `_text` mends it
    units = [header.units[at] for at in header.signals]
    factors = [(unit, _MNE_FACTORS.get(unit, 1.0)) for unit in units]
    recording = from_raw(raw, path.name, settings, factors, sidecars=sidecars, readable=readable)
    unknown = sorted({units[at] for at in recording.stream.of_kind("eeg") if not microvolts_per(units[at])})
    if unknown and settings.unit == "auto" and not sidecars.has_units:
        log.warning("warning: %s has the unit %r, taken as microvolts; if it is not, set eeg.unit", path, unknown[0])
    if recording.samples < header.records * max(counts):
        log.warning(
            "warning: %s is cut short; it holds %d of its %d records",
            path,
            recording.samples // max(counts),
            header.records,
        )
    recording = replace(
        recording, markers=[(onset, _text(text.encode("latin-1"))) for onset, text in recording.markers]
    )
    if len(set(counts)) > 1:
        recording = replace(recording, read=_by_records(recording, max(counts)))
    return _with_breaks(recording, path, header, max(counts)) if header.broken else recording


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        top = file.read(256)
        try:
            count = int(top[252:].strip(b"\0"))
            fields = {
                name: [file.read(size).strip().decode("latin-1") for _ in range(count)]
                for name, size in _FIELD_BYTES.items()
            }
            counts = [int(each.strip("\0")) for each in fields["samples"]]
            records, record_s = int(top[236:244].strip(b"\0")), float(top[244:252].strip(b"\0"))
        except ValueError:
            raise InputError(f"cannot read {path}: it has no whole EDF or BDF header") from None
    sample_bytes = 3 if path.suffix.lower() == ".bdf" else 2
    if (top[0] == 255) != (sample_bytes == 3):
        raise InputError(f"{path} is really {'BDF' if top[0] == 255 else 'EDF'}; rename it accordingly")
    return _Header(top[195:197] == b"+D", records, record_s, sample_bytes, fields["label"], fields["unit"], counts)


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode("latin-1")


def _by_records(recording: Recording, size: int) -> Callable[[int, int], Array]:
    """MNE resamples the slower channels of each piece by itself, which holds only for whole records."""

    def read_piece(start: int, stop: int) -> Array:
        first = max(0, start // size - 1) * size
        return recording.read(first, min(recording.samples, (stop // size + 2) * size))[start - first : stop - first]

    return read_piece


def _with_breaks(recording: Recording, path: Path, header: _Header, size: int) -> Recording:
    """Each record of an EDF+D file says when it began."""
    starts_s: list[float] = []
    notes: Markers = []
    for annotations in _annotations(path, header, recording.samples // size):
        starts_s.append(annotations[0][0] if annotations else starts_s[-1] + header.record_s if starts_s else 0.0)
        notes += [(onset, text) for onset, texts in annotations for text in texts if text]
    jumps = np.abs(np.diff(starts_s) - header.record_s) > 0.5 / recording.stream.rate_hz
    markers = []
    for onset, text in notes:
        record = max(0, int(np.searchsorted(starts_s, onset, "right")) - 1)
        markers.append((record * header.record_s + min(onset - starts_s[record], header.record_s), text))
    return replace(recording, markers=sorted(markers), gaps=(size * (np.flatnonzero(jumps) + 1)).tolist())


def _annotations(path: Path, header: _Header, records: int) -> Iterator[list[tuple[float, list[str]]]]:
    edges = header.sample_bytes * np.r_[0, np.cumsum(header.counts)]
    own = [at for at in range(len(header.labels)) if at not in header.signals]
    with path.open("rb") as file:
        for record in range(records):
            data = b""
            for at in own:
                file.seek(256 * (len(header.labels) + 1) + record * edges[-1] + edges[at])
                data += file.read(edges[at + 1] - edges[at])
            yield [(float(onset), _text(texts).split("\x14")) for onset, texts in _ANNOTATION.findall(data)]
