"""MNE's `Raw` as a recording."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.settings.rig import AmplifierSettings
from closedloop.core.sizes import WHOLE_FILE_BYTES, check_file
from closedloop.sources.labelling import Declared, resolve
from closedloop.sources.recording import Markers, Recording

_BREAK = re.compile(r"New Segment/.*|Comment/gap|boundary|BAD[ _](boundary|gap)|BAD_ACQ_SKIP")
_PULSE_S = 0.1  # a shorter bad stretch marks a pulse's own artefact
_KINDS = ("eeg", "eog", "ecg", "emg", "stim")


class EpochsError(InputError):
    """The file is sound, but not continuous."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds epochs, not a continuous recording; only `analyse` takes those")


def read(path: Path, settings: AmplifierSettings) -> Recording:
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is a MATLAB file, not a recording; EEGLAB's recordings end in .set")
    if eeglab := path.suffix.lower() == ".set":
        check_file(path, WHOLE_FILE_BYTES)
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except (TypeError, ValueError) as error:
        raise (EpochsError(path) if re.search("number of trials|No raw data", str(error)) else error) from None
    return from_raw(raw, path.name, settings, [("uV", 1e-6)] * len(raw.ch_names) * eeglab)


def declared_by(info: Any, name: str, units: Sequence[str] = ()) -> Declared:
    types = [kind if kind in _KINDS else "aux" for kind in info.get_channel_types()]
    volts = ["V" if channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V else "" for channel in info["chs"]]
    return Declared(name, info["sfreq"], info["ch_names"], types, units or volts)


def from_raw(raw: Any, name: str, settings: AmplifierSettings, units: Sequence[tuple[str, float]] = ()) -> Recording:
    """`units` are each channel's in the file, and what MNE has multiplied its numbers by."""
    stream, scale = resolve(declared_by(raw.info, name, [unit for unit, _ in units]), settings)
    if units:
        scale /= [1.0 if kind == "stim" else own for (_, own), kind in zip(units, raw.get_channel_types(), strict=True)]

    def read_piece(start: int, stop: int) -> Array:
        try:
            return np.ascontiguousarray(raw.get_data(start=start, stop=stop, verbose="error").T * scale, np.float32)
        except (AssertionError, OSError, RuntimeError, ValueError) as error:
            raise InputError(f"cannot read {name} at sample {start}; is it cut short? {error}") from None

    recording = Recording(
        stream, int(raw.n_times), read_piece, bad=frozenset(map(raw.ch_names.index, raw.info["bads"]))
    )
    return annotated(recording, raw.annotations, raw.first_time)


def annotated(recording: Recording, annotations: Any, first_s: float = 0.0) -> Recording:
    rate_hz = recording.stream.rate_hz
    notes = [
        (float(note["onset"] - first_s), float(note["duration"]), str(note["description"])) for note in annotations
    ]
    markers = [(onset, text) for onset, _, text in notes if onset * rate_hz <= recording.samples]
    spoilt_s = [
        (onset, onset + length_s)
        for onset, length_s, text in notes
        if text.lower().startswith("bad") and length_s > _PULSE_S
    ]
    return replace(recording, markers=markers, gaps=_gaps(markers, rate_hz, recording.samples), spoilt_s=spoilt_s)


def _gaps(markers: Markers, rate_hz: float, samples: int) -> list[int]:
    """Where the recording was paused or cut. EEGLAB marks that half a sample early."""
    breaks = {int(onset * rate_hz + 0.6) for onset, text in markers if _BREAK.fullmatch(text)}
    return sorted(index for index in breaks if 0 < index < samples)
