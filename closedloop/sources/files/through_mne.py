"""MNE's `Raw` as a recording."""

import io
import re
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Any

import mne
import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.sizes import WHOLE_FILE_BYTES, check_file
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files import readers
from closedloop.sources.files.bids import Sidecars, declared_with, with_channels
from closedloop.sources.files.notes import Note, with_notes
from closedloop.sources.files.sets import Readable
from closedloop.sources.labelling import Declared, resolve
from closedloop.sources.recording import Recording

_KINDS = ("eeg", "eog", "ecg", "emg", "stim")


class EpochsError(InputError):
    """The file is sound, but not continuous."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds epochs, not a continuous recording; only `analyse` takes those")
        self.readable = Readable(path)


def read(path: Path, settings: AmplifierSettings, sidecars: Sidecars) -> Recording:
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is a MATLAB file, not a recording; EEGLAB's recordings end in .set")
    if eeglab := path.suffix.lower() == ".set":
        check_file(path, WHOLE_FILE_BYTES)
    name, readable = readers.format_of(path), Readable(path)
    readers.check_installed(path, name)
    try:
        with _quiet(name == "EGI"):
            raw = readers.read_raw(readable.path, name)
    except (TypeError, ValueError) as error:
        raise (EpochsError(path) if re.search("number of trials|No raw data", str(error)) else error) from None
    if not isinstance(raw, mne.io.BaseRaw):
        raise InputError(f"{path} holds epochs; for `analyse`, save them as FIF or EEGLAB")
    units = [("uV", 1e-6)] * len(raw.ch_names) * eeglab
    recording = from_raw(raw, path.name, settings, units, sidecars=sidecars, readable=readable)
    # An eego amplifier records no EEG while it measures impedances.
    return with_notes(recording, _notes(raw), ["impedance"]) if name == "ANT" else recording


def declared_by(info: Any, name: str, units: Sequence[str] = ()) -> Declared:
    types = [kind if kind in _KINDS else "aux" for kind in info.get_channel_types()]
    volts = ["V" if channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V else "" for channel in info["chs"]]
    return Declared(name, info["sfreq"], info["ch_names"], types, units or volts)


def from_raw(
    raw: Any,
    name: str,
    settings: AmplifierSettings,
    units: Sequence[tuple[str, float]] = (),
    *,
    sidecars: Sidecars | None = None,
    readable: Readable | None = None,
) -> Recording:
    """`units` are each channel's in the file, and what MNE has multiplied its numbers by."""
    declared = declared_by(raw.info, name, [unit for unit, _ in units])
    rows = (sidecars or Sidecars()).rows_for(declared.name, declared.labels)
    declared = declared_with(declared, rows)
    stream, scale = resolve(declared, settings)
    if units:
        scale /= [1.0 if kind == "stim" else own for (_, own), kind in zip(units, raw.get_channel_types(), strict=True)]

    def read_piece(start: int, stop: int, _kept: Readable | None = readable) -> Array:
        try:
            with _quiet(type(raw).__name__ == "RawMff"):
                return np.ascontiguousarray(raw.get_data(start=start, stop=stop, verbose="error").T * scale, np.float32)
        except (AssertionError, OSError, RuntimeError, ValueError) as error:
            raise InputError(f"cannot read {name} at sample {start}; is it cut short? {error}") from None

    recording = Recording(
        stream, int(raw.n_times), read_piece, bad=frozenset(map(raw.ch_names.index, raw.info["bads"]))
    )
    return with_notes(with_channels(recording, declared, rows, settings), _notes(raw))


def _quiet(prints: bool) -> AbstractContextManager[object]:
    """mffpy prints at every read, which would spoil `--json`."""
    return redirect_stdout(io.StringIO()) if prints else nullcontext()


def _notes(raw: Any) -> list[Note]:
    return [
        Note(float(note["onset"] - raw.first_time), float(note["duration"]), str(note["description"]))
        for note in raw.annotations
    ]
