"""From what a stream or a file declares to the channels and the scale that everything else uses."""

import logging
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Kind, Stream, kind_of
from closedloop.core.sizes import check_stream
from closedloop.core.units import microvolts_per
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources import electrodes
from closedloop.sources.amplifiers import PROFILES, recognise
from closedloop.sources.montage import BIOSEMI_CAPS, is_banked, renamed
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_GLANCES = 9


@dataclass(frozen=True)
class Declared:
    """Each sequence has a text per channel, which may be empty."""

    name: str
    rate_hz: float
    labels: Sequence[str]
    types: Sequence[str]
    units: Sequence[str]
    app: str = ""
    """The name of the LSL stream, if it was one."""
    factors: Sequence[str] = ()
    """The scaling factors of a stream of integers. Apps that send floats have applied theirs."""

    def steps(self) -> Array:
        """For each channel, how many of its unit one number is."""
        return np.array([_factor(text) for text in self.factors or [""] * len(self.labels)])


def _factor(text: str) -> float:
    try:
        factor = float(text.replace(",", "."))  # the app writes it in the computer's locale
    except ValueError:
        return 1.0
    return factor if 0 < factor < math.inf else 1.0


def resolve(declared: Declared, settings: AmplifierSettings) -> tuple[Stream, Array]:
    """The stream, and for each channel the microvolts per number sent."""
    check_stream(declared.name, len(declared.labels), declared.rate_hz)
    labels = [label or f"Ch{number}" for number, label in enumerate(declared.labels, 1)]
    amplifier = recognise(settings.amplifier, declared.app, labels)
    profile = PROFILES[amplifier]
    types = [
        "aux" if re.fullmatch(profile.auxiliary, label, re.IGNORECASE) and own.upper() in ("", "EEG") else own
        for label, own in zip(labels, declared.types, strict=True)
    ]
    stream = _labelled(declared, labels, types)
    doubts = electrodes.declared_unlike_eeg(stream, types, declared.units)
    stream = stream.with_kinds(dict.fromkeys(doubts, "other"))
    stream = with_montage(stream, settings.montage or _cap_of(stream, amplifier))
    doubts = {at: reason for at, reason in doubts.items() if stream.channels[at] == labels[at]}
    stream = electrodes.leave_out(stream, doubts | electrodes.named_unlike_eeg(stream), settings.kinds)
    electrodes.warn_of_unnamed(stream, settings.kinds)
    unit = profile.unit if settings.unit == "auto" and declared.app else settings.unit
    scale = np.array([microvolts_per(own if unit == "auto" else unit) or 1.0 for own in declared.units])
    if settings.amplifier != "none":
        scale *= declared.steps()
    scale[stream.of_kind("trigger")] = 1.0
    return stream, scale


def _labelled(declared: Declared, labels: list[str], types: list[str]) -> Stream:
    if {own.upper() for label, own in zip(labels, types, strict=True) if kind_of(label) == "eeg"} == {"EXG"}:
        types = [""] * len(labels)  # the amplifier's word for any electrode
    stream = Stream.from_labels(declared.name, declared.rate_hz, labels, types)
    return stream.with_kinds(
        {at: "other" for at in stream.of_kind("eeg") if electrodes.is_sensor_unit(declared.units[at])}
    )


def with_montage(stream: Stream, montage: str) -> Stream:
    """A channel that is given a name takes its kind from that. The others keep theirs."""
    if not montage:
        return stream
    names = renamed(stream.channels, stream.of_kind("eeg"), montage)
    kinds: dict[int, Kind] = {at: kind_of(name) for at, name in enumerate(names) if name != stream.channels[at]}
    return stream.replace(channels=tuple(names)).with_kinds(kinds)


def without_sensors(recording: Recording, settings: AmplifierSettings) -> Recording:
    """The recording, with the channels whose samples are not an electrode's no longer counted as EEG."""
    stream, length = recording.stream, min(recording.samples, max(64, round(recording.stream.rate_hz)))
    if not electrodes.unplaced(stream):
        return recording
    starts = np.unique(np.linspace(0, recording.samples - length, _GLANCES).astype(int)).tolist()
    doubts = electrodes.behaving_unlike_eeg(stream, [recording.read(start, start + length) for start in starts])
    return replace(recording, stream=electrodes.leave_out(stream, doubts, settings.kinds))


def _cap_of(stream: Stream, amplifier: str) -> str:
    if not is_banked(stream.channels):
        return ""
    cap = f"biosemi{len(stream.of_kind('eeg'))}"
    if amplifier == "biosemi" and cap in BIOSEMI_CAPS:
        log.warning("warning: the channels of %r are named as on a standard %s cap; see eeg.montage", stream.name, cap)
        return cap
    log.warning("warning: %r numbers its channels A1, A2 and so on; set eeg.montage to name them", stream.name)
    return ""
