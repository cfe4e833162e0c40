"""From what a stream or a file declares to the channels and the scale that everything else uses."""

import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.settings.rig import AmplifierSettings
from closedloop.core.sizes import check_stream
from closedloop.core.units import microvolts_per
from closedloop.sources.amplifiers import PROFILES, recognise
from closedloop.sources.montage import BIOSEMI_CAPS, is_banked, renamed

log = logging.getLogger("closedloop")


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
    stream = Stream.from_labels(declared.name, declared.rate_hz, labels, types)
    stream = with_montage(stream, settings.montage or _cap_of(stream, amplifier))
    unit = profile.unit if settings.unit == "auto" and declared.app else settings.unit
    scale = np.array([microvolts_per(own if unit == "auto" else unit) or 1.0 for own in declared.units])
    scale[stream.of_kind("trigger")] = 1.0
    return stream, scale


def with_montage(stream: Stream, montage: str) -> Stream:
    """A channel that is given a name takes its kind from that."""
    if not montage:
        return stream
    names = renamed(stream.channels, stream.of_kind("eeg"), montage)
    kept = [kind if new == old else "" for new, old, kind in zip(names, stream.channels, stream.kinds, strict=True)]
    return Stream.from_labels(stream.name, stream.rate_hz, names, kept)


def _cap_of(stream: Stream, amplifier: str) -> str:
    if not is_banked(stream.channels):
        return ""
    cap = f"biosemi{len(stream.of_kind('eeg'))}"
    if amplifier == "biosemi" and cap in BIOSEMI_CAPS:
        log.warning("warning: the channels of %r are named as on a standard %s cap; see eeg.montage", stream.name, cap)
        return cap
    log.warning("warning: %r numbers its channels A1, A2 and so on; set eeg.montage to name them", stream.name)
    return ""
