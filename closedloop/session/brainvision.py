"""BrainVision files that are valid after every append: the header states no length."""

from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.records import Event, Trial
from closedloop.session.stimuli import stimuli_of

SAMPLE = np.dtype("<f4")


def marker_header(stem: str) -> str:
    return (
        "Brain Vision Data Exchange Marker File, Version 1.0\n\n"
        f"[Common Infos]\nCodepage=UTF-8\nDataFile={stem}.eeg\n\n[Marker Infos]\n"
        "Mk1=New Segment,,1,1,0\n"
    )


def header_text(stream: Stream, stem: str) -> str:
    lines = [
        "Brain Vision Data Exchange Header File Version 1.0",
        "",
        "[Common Infos]",
        "Codepage=UTF-8",
        f"DataFile={stem}.eeg",
        f"MarkerFile={stem}.vmrk",
        "DataFormat=BINARY",
        "DataOrientation=MULTIPLEXED",
        f"NumberOfChannels={len(stream.channels)}",
        f"SamplingInterval={1e6 / stream.rate_hz!r}",
        "",
        "[Binary Infos]",
        "BinaryFormat=IEEE_FLOAT_32",
        "",
        "[Channel Infos]",
    ]
    for number, (label, kind) in enumerate(zip(_distinct(stream.channels), stream.kinds, strict=True), 1):
        # Readers take a channel without a voltage unit as not EEG.
        lines.append(f"Ch{number}={_field(label)},,1,{'n/a' if kind in ('trigger', 'other') else 'µV'}")
    return "\n".join(lines) + "\n"


def marker_line(number: int, kind: str, text: str, sample: int) -> str:
    return f"Mk{number}={kind},{_field(text)},{max(sample, 0) + 1},1,0\n"


def markers_of(record: object, rate_hz: float, stem: str = "eeg") -> list[tuple[str, str, int]]:
    """The kind, text and sample of each marker that a trial or a gap gets in that stream."""
    if isinstance(record, Event) and record.kind == "gap" and stem == "eeg":
        return [("Comment", "gap", round(record.onset * rate_hz))]
    if not (isinstance(record, Trial) and record.given):
        return []
    shift_s = 0.0
    if stem == "emg":
        if not isinstance(scheduled_s := record.values.get("emg_onset"), float):
            return []  # nothing says where it is on that stream's clock
        shift_s = scheduled_s + (record.fire_error_ms or 0.0) / 1e3 - record.onset
    code = "S  1" if record.status == "delivered" else "S  2"
    return [
        ("Stimulus", code if each.role == "pulse" else each.role, round((each.onset + shift_s) * rate_hz))
        for each in stimuli_of(record)
    ]


def count_samples(path: Path, channels: int) -> int:
    """Whole samples only: a kill may have cut the last one."""
    return path.stat().st_size // (channels * SAMPLE.itemsize)


def read_samples(path: Path, channels: int, start: int, stop: int) -> Array:
    values = np.fromfile(path, SAMPLE, (stop - start) * channels, offset=start * channels * SAMPLE.itemsize)
    return values.reshape(-1, channels)


def _field(text: str) -> str:
    return " ".join(text.split()).replace(",", r"\1")


def _distinct(labels: tuple[str, ...]) -> list[str]:
    return [label if labels.index(label) == index else f"{label}-{index + 1}" for index, label in enumerate(labels)]
