"""XDF, as LabRecorder writes it. The samples go to a temporary file as they are read, so that memory stays flat."""

import logging
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.settings.rig import AmplifierSettings
from closedloop.core.sizes import check_stream
from closedloop.sources.amplifiers import PROFILES, recognise
from closedloop.sources.files.stamps import fit_timeline
from closedloop.sources.files.xdf_repair import repaired
from closedloop.sources.labelling import Declared, resolve
from closedloop.sources.markers import HeldMarkers, marker_text
from closedloop.sources.recording import Markers, Recording

log = logging.getLogger("closedloop")
_KEPT_EVERY_S = 0.1
_FEWEST_SAMPLES = 3


class _Spill:
    """One stream's samples, and which of their stamps were kept."""

    def __init__(self, info: dict[str, Any]) -> None:
        self.name, self.channels, self.rate_hz = info["name"], info["channel_count"], info["nominal_srate"]
        self.samples = 0
        self.kept: list[Array] = []
        self._file = tempfile.TemporaryFile()  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, values: Array, stamps_s: Array) -> Array:
        """Returns the stamps that are worth keeping: the ends, a few between, and both sides of each jump."""
        self._file.write(np.ascontiguousarray(values, np.float32).tobytes())
        keep = (self.samples + np.arange(len(values))) % max(1, round(_KEPT_EVERY_S * self.rate_hz)) == 0
        jumps = np.abs(np.diff(stamps_s) * self.rate_hz - 1) > max(0.5, 0.002 * self.rate_hz)
        keep[:1] = keep[-1:] = True
        keep[:-1] |= jumps
        keep[1:] |= jumps
        self.kept.append(self.samples + np.flatnonzero(keep))
        self.samples += len(values)
        return np.asarray(stamps_s[keep])

    def read(self, start: int, stop: int) -> Array:
        self._file.seek(4 * self.channels * start)
        return np.frombuffer(self._file.read(4 * self.channels * (stop - start)), np.float32).reshape(-1, self.channels)


def read(path: Path, settings: AmplifierSettings) -> Recording:
    with repaired(path) as sound:
        return _read(path, sound, settings)


def _read(path: Path, sound: Path, settings: AmplifierSettings) -> Recording:
    logging.getLogger("pyxdf").setLevel(logging.ERROR)  # it warns of what is dealt with here
    infos = {info["stream_id"]: info for info in pyxdf.resolve_streams(sound)}
    marking = [number for number, info in infos.items() if _holds_markers(info)]
    spills = {number: _Spill(infos[number]) for number in _candidates(path, infos, marking, settings.stream)}

    def take(values: Any, stamps_s: Array, header: Any, number: int) -> tuple[Any, Array, Any]:
        if number in spills:
            stamps_s = spills[number].add(values, stamps_s)
            values = np.empty((len(stamps_s), 0))
        return values, stamps_s, header

    # pyxdf's dejittering would smooth short gaps away, and move markers whose stream declares a false rate.
    loaded = pyxdf.load_xdf(sound, [*spills, *marking], on_chunk=take, dejitter_timestamps=False)[0]
    streams = {stream["info"]["stream_id"]: stream for stream in loaded}
    number = _choose(path, spills)
    spill = spills[number]
    stream, scale = resolve(_declared(path, streams[number]["info"], spill), settings)
    stamps_s = streams[number]["time_stamps"]
    timeline = fit_timeline(np.concatenate(spill.kept)[: len(stamps_s)], stamps_s, stream.rate_hz)
    if abs(timeline.rate_hz / stream.rate_hz - 1) > 0.01:
        log.warning("warning: %s declares %g Hz, and its stamps show %.1f Hz", path, stream.rate_hz, timeline.rate_hz)
    markers = [
        (float(timeline.index(np.array(stamp_s))) / stream.rate_hz, text)
        for each in marking
        for stamp_s, text in _markers(streams[each], infos[each]["name"] or "", settings)
    ]
    return Recording(
        stream,
        spill.samples,
        lambda start, stop: (spill.read(start, stop) * scale).astype(np.float32),
        sorted(markers),
        timeline.gaps,
    )


def _holds_markers(info: dict[str, Any]) -> bool:
    said = any(word in (info["type"] or "").lower() for word in ("marker", "event"))
    return bool(
        info["channel_format"] == "string" or (info["channel_count"] == 1 and (said or not info["nominal_srate"]))
    )


def _candidates(path: Path, infos: dict[int, dict[str, Any]], marking: list[int], name: str) -> list[int]:
    regular = {number: info for number, info in infos.items() if number not in marking and info["nominal_srate"] > 0}
    named = [number for number, info in regular.items() if info["name"] == name]
    found = named or [number for number, info in regular.items() if (info["type"] or "").lower() == "eeg"] or [*regular]
    if not found:
        held = ", ".join(repr(info["name"]) for info in infos.values()) or "nothing"
        raise InputError(f"{path} holds no stream of regularly sampled numbers, but {held}")
    for number in found:
        check_stream(infos[number]["name"], infos[number]["channel_count"], infos[number]["nominal_srate"])
    return found


def _choose(path: Path, spills: dict[int, _Spill]) -> int:
    filled = [number for number, spill in spills.items() if spill.samples >= _FEWEST_SAMPLES]
    if len(filled) > 1:
        names = " and ".join(repr(spills[number].name) for number in filled)
        raise InputError(f"{path} holds more than one stream that may be the EEG: {names}; set eeg.stream")
    if not filled:
        raise InputError(f"{path}: the stream {next(iter(spills.values())).name!r} holds no samples to speak of")
    return filled[0]


def _declared(path: Path, info: dict[str, Any], spill: _Spill) -> Declared:
    """The description may be missing, or of the wrong length."""
    listed = _child(_child(info, "desc"), "channels")
    channels = [*(listed["channel"] if isinstance(listed, dict) else []), *[None] * spill.channels][: spill.channels]
    labels, types, units = ([str(_child(each, key) or "") for each in channels] for key in ("label", "type", "unit"))
    return Declared(path.name, spill.rate_hz, labels, types, units, app=spill.name or "")


def _child(node: Any, key: str) -> Any:
    return (node.get(key) or [None])[0] if isinstance(node, dict) else None


def _markers(stream: dict[str, Any], name: str, settings: AmplifierSettings) -> Markers:
    held = HeldMarkers(PROFILES[recognise(settings.amplifier, name)].hold_s)
    marks = zip(stream["time_stamps"].tolist(), (marker_text(row[0]) for row in stream["time_series"]), strict=True)
    return [(stamp_s, text) for stamp_s, text in marks if held.is_new(stamp_s, text)]
