"""A bridge's LSL streams: the samples, the trigger packets, and its counts."""

import logging
import os
import secrets
from typing import Any

import pylsl

from closedloop.bridges.packets import Layout
from closedloop.core.arrays import Array
from closedloop.sources.bridged import Bridge, Counts, counts_name
from closedloop.sources.outlets import open_outlet

log = logging.getLogger("closedloop")
_BUFFER_S = 30


def _outlet(info: Any) -> Any:
    return open_outlet(info, max_buffered=_BUFFER_S)


def _texts(name: str, kind: str) -> Any:
    return _outlet(pylsl.StreamInfo(name, kind, 1, pylsl.IRREGULAR_RATE, "string", secrets.token_hex(8)))


class Outlets:
    """The samples' stream lasts for one measurement, and the other two for as long as the bridge."""

    def __init__(self, kind: str, name: str) -> None:
        self._kind = kind
        self._samples: Any = None
        self._counts = _texts(counts_name(name), "Diagnostics")
        self._markers = _texts(f"{name}-markers", "Markers") if kind == "neurone" else None

    def open(self, layout: Layout) -> None:
        self.close()
        stream = layout.stream
        # A new source id, or other programs' inlets would join two measurements without a word.
        info = pylsl.StreamInfo(
            stream.name, "EEG", len(stream.channels), stream.rate_hz, "float32", secrets.token_hex(8)
        )
        info.set_channel_labels(list(stream.channels))
        info.set_channel_types([kind.upper() for kind in stream.kinds])
        info.set_channel_units(["none" if kind == "trigger" else "microvolts" for kind in stream.kinds])
        bridge = Bridge(kind=self._kind, scale=layout.scale, assumed=layout.assumed, problem=layout.problem)
        info.desc().append_child_value("closedloop_bridge", bridge.model_dump_json())
        if os.environ.get("CLOSEDLOOP_EMULATED"):
            info.desc().append_child_value("simulated", "1")
        self._samples = _outlet(info)
        kinds = ", ".join(f"{len(stream.of_kind(kind))} {kind}" for kind in dict.fromkeys(stream.kinds))
        log.info("%r is on LSL: %s channels at %g Hz; %s", stream.name, kinds, stream.rate_hz, layout.scale)
        if layout.problem:
            log.warning("warning: the daemon will refuse this stream: %s", layout.problem)
        elif layout.assumed:
            log.warning("warning: no start packet came, so that scale is assumed; add --types to state it")

    def push(self, values: Array, stamp_s: float) -> None:
        self._samples.push_chunk(values, stamp_s)

    def mark(self, text: str, stamp_s: float) -> None:
        if self._markers is not None:
            self._markers.push_sample([text], stamp_s)

    def report(self, counts: Counts) -> None:
        self._counts.push_sample([counts.model_dump_json()])

    def close(self) -> None:
        self._samples = None
