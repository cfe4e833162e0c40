"""BrainVision sets, also those that were renamed or have lost their marker file."""

import codecs
import logging
import re
from pathlib import Path, PureWindowsPath

import mne

from closedloop.core.errors import InputError
from closedloop.core.sizes import TABLE_BYTES, check_file, check_stream
from closedloop.core.text import read_text
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files.bids import Sidecars
from closedloop.sources.files.notes import Note, with_notes
from closedloop.sources.files.sets import Readable, beside, sibling
from closedloop.sources.files.through_mne import from_raw
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_UNITS = {1.0: "V", 1e-3: "mV", 1e-6: "uV", 1e-9: "nV"}
_MARKER_LINE = re.compile(r"^Mk\d+=([^\r\n]*)", re.MULTILINE)
_MARKER = re.compile(r"([^,]*),([^,]*),\s*(-?\d+)\s*,\s*(\d*)")


def read(path: Path, settings: AmplifierSettings, sidecars: Sidecars) -> Recording:
    header = dict(re.findall(r"^(\w+)=(.*?)\s*$", read_text(path, TABLE_BYTES), re.MULTILINE))
    if missing := [key for key in ("DataFile", "NumberOfChannels", "SamplingInterval") if key not in header]:
        raise InputError(f"{path} is not a whole BrainVision header: it has no {missing[0]}")
    check_stream(path.name, int(header["NumberOfChannels"]), 1e6 / (float(header["SamplingInterval"]) or -1))
    data = _partner(path, header["DataFile"], (".eeg", ".dat"))
    if data is None and path.is_symlink():
        return read(path.resolve(), settings, sidecars)
    if data is None:
        raise InputError(
            f"{path} names the data file {header['DataFile']}, which is not beside it; "
            "put it in the same folder, or correct DataFile in the header"
        )
    readable, overrides = Readable(path), {"data_fname": data.parent.resolve() / data.name, "marker_fname": False}
    raw = mne.io.read_raw_brainvision(readable.path, overrides=overrides, verbose="error")
    in_volts = [channel["unit"] == mne.io.constants.FIFF.FIFF_UNIT_V for channel in raw.info["chs"]]
    ranges = [channel["range"] for channel in raw.info["chs"]]
    units = [(_UNITS.get(own, "") * volts, own) for own, volts in zip(ranges, in_volts, strict=True)]
    recording = from_raw(raw, path.name, settings, units, sidecars=sidecars)
    marks = _partner(path, header.get("MarkerFile", ""), (".vmrk", ".amrk"))
    if marks is None:
        if header.get("MarkerFile"):
            log.warning("warning: the marker file of %s is missing, so it has no markers", path)
        return recording
    return with_notes(recording, _read_markers(marks, recording.stream.rate_hz))


def _read_markers(path: Path, rate_hz: float) -> list[Note]:
    """After a crash the file may be empty, or end in half a line or in zeros."""
    if path.stat().st_size > TABLE_BYTES:
        check_file(path, TABLE_BYTES)
    data = path.read_bytes()
    lines = _MARKER_LINE.findall(_decoded(data.rstrip(b"\0")))
    found = [match for line in lines if (match := _MARKER.match(line))]
    if len(found) < len(lines) or not data or data.endswith(b"\0"):
        log.warning("warning: %s is damaged, as after a crash; %d markers could be read", path, len(found))
    notes = [
        Note((int(match[3]) - 1) / rate_hz, int(match[4] or 0) / rate_hz, f"{match[1]}/{match[2]}".replace(r"\1", ","))
        for match in found
    ]
    # The first segment is the recording's start, and no event.
    first = bool(notes) and notes[0].text.startswith("New Segment/") and notes[0].onset_s <= 0
    return sorted(notes[first:], key=lambda note: note[:2])


def _decoded(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", "ignore")
    try:
        return codecs.getincrementaldecoder("utf-8")().decode(data)  # which allows half a letter at the end
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace")


def _partner(header: Path, named: str, suffixes: tuple[str, ...]) -> Path | None:
    """A file of the header's own name comes first: after a renaming, the name in the header may be another set's."""
    name = PureWindowsPath(named.replace("$b", header.stem)).name
    found = sibling(header, (Path(name).suffix or suffixes[0], *suffixes)) or (beside(header, name) if name else None)
    if found and name and found.name.lower() != name.lower():
        log.warning("warning: %s names %s; using %s, as if the set had been renamed", header, name, found.name)
    return found
