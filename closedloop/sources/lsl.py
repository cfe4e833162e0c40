"""Find LSL streams and read them, with raw stamps moved onto our clock."""

import os
import time
from typing import Any

import numpy as np
import pylsl
from pylsl.util import LostError
from pylsl.util import TimeoutError as LslTimeoutError

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.records import Marker
from closedloop.core.sizes import check_stream
from closedloop.engine.io import Block
from closedloop.settings.rig import AmplifierSettings, EmgSettings
from closedloop.sources import electrodes
from closedloop.sources.bridged import GapFiller, read_bridge
from closedloop.sources.choosing import Offer, described, matching
from closedloop.sources.labelling import Declared, resolve
from closedloop.sources.lsl_config import describe_reach, shortest_look_s
from closedloop.sources.markers import MarkerDecoder, marker_column

_OPEN_TIMEOUT_S = 3.0
_PULL_TIMEOUT_S = 0.1
_BUFFER_S = 30
_EAGER_S = 0.002
_LONGEST_BLOCK_S = 0.25
_GLANCE_S = 1.0
_INTEGERS = (pylsl.cf_int8, pylsl.cf_int16, pylsl.cf_int32, pylsl.cf_int64)
_ROLES = {"emg.stream": "emg", "eeg.marker_stream": "markers"}
_give_way = getattr(os, "sched_yield", lambda: time.sleep(0))  # to any other thread that is ready


class StreamLostError(ClosedLoopError):
    """The sender went away, or does not answer."""


def visible(wait_s: float = 0.5) -> list[Any]:
    return list({info.uid(): info for info in pylsl.resolve_streams(max(wait_s, shortest_look_s()))}.values())


def offer_of(info: Any) -> Offer:
    is_text = info.channel_format() == pylsl.cf_string
    return Offer(
        info.name(), info.type(), info.channel_count(), info.nominal_srate(), is_text, info.source_id(), info.hostname()
    )


def choose(seen: list[Any], name: str, setting: str) -> Any | None:
    """The stream of that name, or with no name the EEG stream. liblsl would put a name into XPath unescaped."""
    offers, role = list(map(offer_of, seen)), _ROLES.get(setting, "eeg")
    found = matching(offers, name, role)
    if len(found) > 1:
        alike = len({offers[at] for at in found}) < len(found)
        advice = "stop or rename one, since nothing tells them apart" if alike else "set it to one of these"
        raise InputError(f"{setting}: more than one stream matches: {described(offers, role, found)}; {advice}")
    return seen[found[0]] if found else None


def find(name: str, setting: str, wait_s: float = 0.5) -> tuple[Any | None, list[Any]]:
    """Also all that were seen."""
    return choose(seen := visible(wait_s), name, setting), seen


def not_found(name: str, setting: str, seen: list[Any]) -> InputError:
    wanted = f"named {name!r}" if name else "of type EEG"
    listed = described(list(map(offer_of, seen)), _ROLES.get(setting, "eeg"))
    return InputError(f"no LSL stream {wanted} ({setting}); streams seen: {listed}; {describe_reach()}")


class _Inlet:
    def __init__(self, found: Any) -> None:
        # No recovery: liblsl would rejoin a changed stream without a word.
        self._inlet = pylsl.StreamInlet(found, max_buflen=_BUFFER_S, recover=False)
        try:
            self._info = self._inlet.info(_OPEN_TIMEOUT_S)
            self._offset_s: float = self._inlet.time_correction(_OPEN_TIMEOUT_S)
        except (LostError, LslTimeoutError):
            raise StreamLostError(
                f"the stream {found.name()!r} does not answer; "
                "check that its program still runs, and that no firewall blocks LSL"
            ) from None
        self.name: str = self._info.name()
        self.offer = offer_of(found)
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

    def _channel_field(self, field: str) -> list[str]:
        """One text per channel, whatever the length of the description."""
        values = []
        channel = self._info.desc().child("channels").child("channel")
        for _ in range(self._info.channel_count()):
            values.append("" if channel.empty() else channel.child_value(field))
            channel = channel if channel.empty() else channel.next_sibling("channel")
        return values


class SampleInlet(_Inlet):
    """Gives a live stream's blocks in microvolts."""

    def __init__(self, found: Any, settings: AmplifierSettings | EmgSettings) -> None:
        if found.nominal_srate() <= 0 or found.channel_format() == pylsl.cf_string:
            raise InputError(
                f"{found.name()!r} is not a stream of regularly sampled numbers, "
                "so it cannot be EEG or EMG; name another in eeg.stream or emg.stream"
            )
        check_stream(found.name(), found.channel_count(), found.nominal_srate())
        super().__init__(found)
        emg = isinstance(settings, EmgSettings)
        self.bridge = read_bridge(self.name, self._info.desc().child_value("closedloop_bridge"))
        self._filler = GapFiller(found.nominal_srate()) if self.bridge else None
        if virtual := bool(self._info.desc().child_value("simulated")):
            settings = AmplifierSettings(amplifier="none")  # so that a rig's own protocol can be rehearsed
        elif isinstance(settings, EmgSettings):
            settings = AmplifierSettings(unit=settings.unit)
        labels, types, units = (self._channel_field(field) for field in ("label", "type", "unit"))
        factors = self._channel_field("scaling_factor") if found.channel_format() in _INTEGERS else []
        self.declared = Declared(self.name, self._info.nominal_srate(), labels, types, units, self.name, factors)
        stream, self.scale = resolve(self.declared, settings)
        self.stream = self.labelled = stream.replace(virtual=virtual)
        """`labelled` stays as the description has it, whatever `leave_out_sensors` finds."""
        self._found, self._kinds = found, settings.kinds
        self._scale = None if (self.scale == 1).all() else self.scale
        self._emg = emg
        self._most = max(1, round(_LONGEST_BLOCK_S * self.stream.rate_hz))

    def leave_out_sensors(self) -> None:
        """If any EEG channel has no 10-05 name, listen for a second to see whether it behaves like an electrode."""
        if self._emg or self.stream.virtual or not electrodes.unplaced(self.stream):
            return
        # On a connection of its own, so that nothing queues on ours before it is opened.
        glance, pieces = _Inlet(self._found), []
        glance.open()
        end_s = pylsl.local_clock() + _GLANCE_S
        while pylsl.local_clock() < end_s:
            samples, stamps_s = glance._pull(self._most, eager=False)
            if len(stamps_s):
                pieces.append(samples * self.scale)
        if not pieces:
            raise StreamLostError(f"{self.name!r} is there, but sends nothing; start the amplifier's acquisition")
        doubts = electrodes.behaving_unlike_eeg(self.stream, [np.concatenate(pieces)])
        self.stream = electrodes.leave_out(self.stream, doubts, self._kinds)

    def read(self, eager: bool = False) -> list[Block]:
        """What has arrived, as soon as there is any; nothing after a short wait."""
        samples, stamps_s = self._pull(self._most, eager)
        if not len(stamps_s):
            return []
        # A copy, which frees pylsl's much larger buffer.
        scaled = (samples if self._scale is None else samples * self._scale).astype(np.float32)
        if self._filler:
            scaled = self._filler.fill(scaled, stamps_s)
        return [Block(scaled, float(stamps_s[-1]) + self._offset_s, self._emg)]


class MarkerInlet(_Inlet):
    """Gives a live stream's markers as text."""

    def __init__(self, found: Any, amplifier: str = "auto", channel: str = "") -> None:
        if (offer := offer_of(found)).is_sampled and offer.channels > 1 and not offer.holds_markers:
            raise InputError(f"eeg.marker_stream: {described([offer], 'markers')} holds samples, not markers")
        super().__init__(found)
        labels = self._channel_field("label")
        if channel and marker_column(labels, channel) is None:
            listed = ", ".join(label or str(number) for number, label in enumerate(labels, 1))
            raise InputError(f"eeg.marker_channel: no channel {channel!r} in {self.name!r}, which has {listed}")
        self._decoder = MarkerDecoder(offer, labels, amplifier, channel)

    def read(self, eager: bool = False) -> list[Marker]:
        samples, stamps_s = self._pull(1024, eager)
        return [
            Marker(stamp_s=float(stamp_s) + self._offset_s, text=text)
            for row, stamp_s in enumerate(stamps_s)
            for text in self._decoder.texts(float(stamp_s), samples[row])
        ]
