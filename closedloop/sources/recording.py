"""A recording on disk, read a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError


@dataclass(frozen=True)
class Recording:
    stream: Stream
    samples: int
    read: Callable[[int, int], Array]
    """Samples `start` to `stop`, as `(samples, channels)` float32 microvolts."""
    markers: list[tuple[float, str]] = field(default_factory=list)
    """Onset and text, in order."""
    gaps: list[int] = field(default_factory=list)
    """The first sample after each gap."""


def open_recording(path: Path) -> Recording:
    """Any continuous format that MNE reads."""
    import mne

    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        raw = mne.io.read_raw(path, verbose="error")
    except Exception as error:  # MNE's readers raise every kind on a damaged file
        cause = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"cannot read {path} as a recording: {cause}") from None
    declared = ["aux" if kind == "misc" else kind for kind in raw.get_channel_types()]
    stream = Stream.from_labels(path.name, raw.info["sfreq"], raw.ch_names, declared)
    in_volts = [channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for channel in raw.info["chs"]]
    scale = np.where(in_volts, 1e6, 1.0)
    scale[[index for index, kind in enumerate(declared) if kind == "stim"]] = 1.0

    def read(start: int, stop: int) -> Array:
        try:
            return np.ascontiguousarray(raw.get_data(start=start, stop=stop, verbose="error").T * scale, np.float32)
        except (OSError, RuntimeError, ValueError) as error:
            raise InputError(f"cannot read {path} at sample {start}: {error}") from None

    return Recording(stream, int(raw.n_times), read, _markers(raw))


def _markers(raw: Any) -> list[tuple[float, str]]:
    return [(float(note["onset"] - raw.first_time), str(note["description"])) for note in raw.annotations]
