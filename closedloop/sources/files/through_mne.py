"""MNE's `Raw` as a recording."""

import re
from collections.abc import Sequence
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
_KINDS = ("eeg", "eog", "ecg", "emg", "stim")
_EPOCHS = re.compile(r"[-_](epo|ave)\.fif(\.gz)?$")


def holds_epochs(path: Path) -> bool:
    return bool(_EPOCHS.search(path.name.lower()))


class EpochsError(InputError):
    """The file is sound, but not continuous."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path} holds epochs, not a continuous recording; only `analyse` takes those")


def read(path: Path, settings: AmplifierSettings) -> Recording:
    if holds_epochs(path):
        raise EpochsError(path)
    if path.suffix.lower() == ".mat":
        raise InputError(f"{path} is a MATLAB file, not a recording; EEGLAB's recordings end in .set")
    if path.suffix.lower() != ".set":
        return from_raw(mne.io.read_raw(path, verbose="error"), path.name, settings)
    check_file(path, WHOLE_FILE_BYTES)
    try:
        raw = mne.io.read_raw_eeglab(path, verbose="error")
    except TypeError as error:
        raise (EpochsError(path) if "number of trials" in str(error) else error) from None
    return from_raw(raw, path.name, settings, [("uV", 1e-6)] * len(raw.ch_names))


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

    markers = markers_of(raw.annotations, raw.first_time)
    return Recording(stream, int(raw.n_times), read_piece, markers, gaps_in(markers, stream.rate_hz, raw.n_times))


def markers_of(annotations: Any, first_s: float = 0.0) -> Markers:
    return [(float(note["onset"] - first_s), str(note["description"])) for note in annotations]


def gaps_in(markers: Markers, rate_hz: float, samples: int) -> list[int]:
    """Where the recording was paused or cut. EEGLAB marks that half a sample early."""
    breaks = {int(onset * rate_hz + 0.6) for onset, text in markers if _BREAK.fullmatch(text)}
    return sorted(index for index in breaks if 0 < index < samples)
