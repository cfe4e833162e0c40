"""Find LSL streams and read them, with raw stamps moved onto our clock."""

import os
import time
from typing import Any

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.settings.rig import AmplifierSettings, EmgSettings
from closedloop.core.sizes import check_stream
from closedloop.engine.io import Block, Marker
from closedloop.sources.amplifiers import PROFILES, recognise
from closedloop.sources.labelling import Declared, resolve
from closedloop.sources.markers import HeldMarkers, marker_text

_OPEN_TIMEOUT_S = 3.0
_PULL_TIMEOUT_S = 0.1
_BUFFER_S = 30
_EAGER_S = 0.002
_LONGEST_BLOCK_S = 0.25
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))  # to any other thread that is ready


class StreamLostError(ClosedLoopError):
    """The sender went away, or does not answer."""


def visible(wait_s: float = 0.5) -> list[Any]:
    return list({info.uid(): info for info in pylsl.resolve_streams(wait_s)}.values())


def choose(seen: list[Any], name: str, setting: str) -> Any | None:
    """The stream of that name, or with no name the EEG stream. liblsl would put a name into XPath unescaped."""
    found = [info for info in seen if (info.name() == name if name else info.type().lower() == "eeg")]
    if len(found) > 1:
        raise InputError(f"{setting}: more than one stream matches: {' and '.join(map(_describe, found))}")
    return found[0] if found else None


def find(name: str, setting: str, wait_s: float = 0.5) -> tuple[Any | None, list[Any]]:
    """Also all that were seen."""
    return choose(seen := visible(wait_s), name, setting), seen


def not_found(name: str, setting: str, seen: list[Any]) -> InputError:
    wanted = f"named {name!r}" if name else "of type EEG"
    reach = (
        "LSLAPICFG limits the search, in place of eeg.scope"
        if os.environ.get("LSLAPICFG")
        else ("to look beyond this machine, set eeg.scope = 'network'")
    )
    listed = ", ".join(map(_describe, seen)) or "none"
    return InputError(f"no LSL stream {wanted} ({setting}); streams seen: {listed}; {reach}")


def _describe(info: Any) -> str:
    return f"{info.name()!r} ({info.type() or 'no type'}, {info.channel_count()} channels, source {info.source_id()!r})"


class _Inlet:
    def __init__(self, found: Any) -> None:
        # No recovery: liblsl would rejoin a changed stream without a word.
        self._inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER_S, recover=False)
        try:
            self._info = self._inlet.info(_OPEN_TIMEOUT_S)
            self._offset_s: float = self._inlet.time_correction(_OPEN_TIMEOUT_S)
        except (LostError, LslTimeoutError):
            raise StreamLostError(f"the stream {found.name()!r} does not answer") from None
        self.name: str = self._info.name()
        self._corrected_s = 0.0

    def open(self) -> None:
        """Samples queue from now on."""
        try:
            self._inlet.open_stream(_OPEN_TIMEOUT_S)
        except (LostError, LslTimeoutError):
            raise StreamLostError(f"the stream {self.name!r} does not answer") from None

    def _pull(self, most: int, eager: bool) -> tuple[Any, Any]:
        """`eager` waits awake, for a moment: waking up takes longer than deciding."""
        try:
            if eager:
                end_s = pylsl.local_clock() + _EAGER_S
                while not self._inlet.samples_available() and pylsl.local_clock() < end_s:
                    _give_way()
                samples, stamps_s = self._inlet.pull_chunk(0.0, most, as_numpy=True)
            else:
                samples, stamps_s = self._inlet.pull_chunk(_PULL_TIMEOUT_S, most, min_samples=1, as_numpy=True)
            if len(stamps_s) and not abs(stamps_s[-1] - self._corrected_s) < 1.0:
                self._corrected_s = stamps_s[-1]
                self._offset_s = self._inlet.time_correction(_PULL_TIMEOUT_S)
        except (LostError, LslTimeoutError):
            raise StreamLostError(f"the stream {self.name!r} was lost") from None
        return samples, stamps_s


class SampleInlet(_Inlet):
    def __init__(self, found: Any, settings: AmplifierSettings | EmgSettings) -> None:
        if found.nominal_srate() <= 0 or found.channel_format() == pylsl.cf_string:
            raise InputError(f"{found.name()!r} is not a stream of regularly sampled numbers")
        check_stream(found.name(), found.channel_count(), found.nominal_srate())
        super().__init__(found)
        emg = isinstance(settings, EmgSettings)
        if virtual := bool(self._info.desc().child_value("simulated")):
            settings = AmplifierSettings(amplifier="none")  # so that a rig's own protocol can be rehearsed
        elif isinstance(settings, EmgSettings):
            settings = AmplifierSettings(unit=settings.unit)
        labels, types, units = (self._channel_field(field) for field in ("label", "type", "unit"))
        self.declared = Declared(self.name, self._info.nominal_srate(), labels, types, units, app=self.name)
        stream, self.scale = resolve(self.declared, settings)
        self.stream = stream.replace(virtual=virtual)
        self._scale = None if (self.scale == 1).all() else self.scale
        self._emg = emg
        self._most = max(1, round(_LONGEST_BLOCK_S * self.stream.rate_hz))

    def read(self, eager: bool = False) -> list[Block]:
        """What has arrived, as soon as there is any; nothing after a short wait."""
        samples, stamps_s = self._pull(self._most, eager)
        if not len(stamps_s):
            return []
        # A copy, which frees pylsl's much larger buffer.
        scaled = (samples if self._scale is None else samples * self._scale).astype(np.float32)
        return [Block(scaled, float(stamps_s[-1]) + self._offset_s, self._emg)]

    def _channel_field(self, field: str) -> list[str]:
        """One text per channel, whatever the length of the description."""
        values = []
        channel = self._info.desc().child("channels").child("channel")
        for _ in range(self._info.channel_count()):
            values.append("" if channel.empty() else channel.child_value(field))
            channel = channel if channel.empty() else channel.next_sibling("channel")
        return values


class MarkerInlet(_Inlet):
    def __init__(self, found: Any, amplifier: str = "auto") -> None:
        super().__init__(found)
        self._held = HeldMarkers(PROFILES[recognise(amplifier, self.name)].hold_s)

    def read(self, eager: bool = False) -> list[Marker]:
        samples, stamps_s = self._pull(1024, eager)
        marks = [(float(stamp_s), marker_text(samples[row][0])) for row, stamp_s in enumerate(stamps_s)]
        return [
            Marker(stamp_s=at_s + self._offset_s, text=text) for at_s, text in marks if self._held.is_new(at_s, text)
        ]
