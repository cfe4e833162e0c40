"""XDF, as LabRecorder writes it. The samples go to a temporary file as they are read, so that memory stays flat."""

import logging
import tempfile
import weakref
from pathlib import Path
from typing import Any

import numpy as np
import pyxdf

from closedloop.core.arrays import Array
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files.stamps import fit_timeline
from closedloop.sources.files.xdf_repair import repaired
from closedloop.sources.files.xdf_streams import Contents
from closedloop.sources.labelling import resolve
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_KEPT_EVERY_S = 0.1


class _Spill:
    """One stream's samples, and which of their stamps were kept."""

    def __init__(self, info: dict[str, Any]) -> None:
        self.channels, self.rate_hz = info["channel_count"], info["nominal_srate"]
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
    contents = Contents(path, infos, settings)
    marking, spills = contents.marking, {number: _Spill(infos[number]) for number in contents.candidates}

    def take(values: Any, stamps_s: Array, header: Any, number: int) -> tuple[Any, Array, Any]:
        if number in spills:
            stamps_s = spills[number].add(values, stamps_s)
            values = np.empty((len(stamps_s), 0))
        return values, stamps_s, header

    # pyxdf's dejittering would smooth short gaps away, and move markers whose stream declares a false rate.
    loaded = pyxdf.load_xdf(sound, [*spills, *marking], on_chunk=take, dejitter_timestamps=False)[0]
    streams = {stream["info"]["stream_id"]: stream for stream in loaded}
    number = contents.choose({number: spill.samples for number, spill in spills.items()})
    spill = spills[number]
    stream, scale = resolve(contents.declared(number, streams[number]["info"]), settings)
    stamps_s = streams[number]["time_stamps"]
    timeline = fit_timeline(np.concatenate(spill.kept)[: len(stamps_s)], stamps_s, stream.rate_hz)
    if abs(timeline.rate_hz / stream.rate_hz - 1) > 0.01:
        log.warning("warning: %s declares %g Hz, and its stamps show %.1f Hz", path, stream.rate_hz, timeline.rate_hz)
    markers = [
        (float(timeline.index(np.array(stamp_s))) / stream.rate_hz, text)
        for each in marking
        for stamp_s, text in contents.markers(each, streams[each])
    ]
    return Recording(
        stream,
        spill.samples,
        lambda start, stop: (spill.read(start, stop) * scale).astype(np.float32),
        sorted(markers),
        timeline.gaps,
    )
