"""BrainVision sets, also those that were renamed or have lost their marker file."""

import logging
import re
from pathlib import Path, PureWindowsPath

import mne

from closedloop.core.errors import InputError
from closedloop.core.settings.rig import AmplifierSettings
from closedloop.core.sizes import TABLE_BYTES, check_stream
from closedloop.core.text import read_text
from closedloop.sources.files.through_mne import annotated, from_raw
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_UNITS = {1.0: "V", 1e-3: "mV", 1e-6: "uV", 1e-9: "nV"}


def read(path: Path, settings: AmplifierSettings) -> Recording:
    header = dict(re.findall(r"^(\w+)=(.*?)\s*$", read_text(path, TABLE_BYTES), re.MULTILINE))
    if missing := [key for key in ("DataFile", "NumberOfChannels", "SamplingInterval") if key not in header]:
        raise InputError(f"{path} is not a whole BrainVision header: it has no {missing[0]}")
    check_stream(path.name, int(header["NumberOfChannels"]), 1e6 / (float(header["SamplingInterval"]) or -1))
    data = _partner(path, header["DataFile"], (".eeg", ".dat"))
    if data is None:
        raise InputError(f"{path} names the data file {header['DataFile']}, which is not beside it")
    raw = mne.io.read_raw_brainvision(path, overrides={"data_fname": data, "marker_fname": False}, verbose="error")
    in_volts = [channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for channel in raw.info["chs"]]
    ranges = [channel["range"] for channel in raw.info["chs"]]
    units = [(_UNITS.get(own, "") * volts, own) for own, volts in zip(ranges, in_volts, strict=True)]
    recording = from_raw(raw, path.name, settings, units)
    marks = _partner(path, header.get("MarkerFile", ""), (".vmrk", ".amrk"))
    if marks is None:
        if header.get("MarkerFile"):
            log.warning("warning: the marker file of %s is missing, so it has no markers", path)
        return recording
    return annotated(recording, mne.read_annotations(marks, recording.stream.rate_hz))


def _partner(header: Path, named: str, suffixes: tuple[str, ...]) -> Path | None:
    """A file of the header's own name comes first: after a renaming, the name in the header may be another set's."""
    name = PureWindowsPath(named.replace("$b", header.stem)).name
    options = [header.with_suffix(suffix) for suffix in (Path(name).suffix or suffixes[0], *suffixes)]
    found = next((option for option in (*options, header.parent / name) if option.is_file()), None)
    if found and name and found.name != name:
        log.warning("warning: %s names %s; using %s, as if the set had been renamed", header, name, found.name)
    return found
