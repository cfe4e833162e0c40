"""What `init` sees of a rig."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from pylsl import local_clock

from closedloop.core.channels import Kind, Stream
from closedloop.core.errors import ClosedLoopError
from closedloop.protocol.config import Config
from closedloop.sources.amplifiers import recognise
from closedloop.sources.bridged import Bridge
from closedloop.sources.choosing import Offer, selector
from closedloop.sources.lsl import SampleInlet, choose, not_found, offer_of, visible
from closedloop.sources.lsl_config import configure

_LOOK_S = _LISTEN_S = 2.0


@dataclass(frozen=True)
class Rig:
    """The streams that were found, and what their samples look like."""

    stream: Stream
    amplifier: str
    unit: str
    """What the numbers are in, if that is not what they are taken for."""
    sd_uv: float
    wait_s: float
    """The longest between two blocks."""
    emg_streams: list[str]
    marker_streams: list[str]
    selector: str = ""
    """What `eeg.stream` must be to mean this stream, if its name is not enough."""
    sensors: dict[str, Kind] = field(default_factory=dict)
    """The channels that only their samples showed not to be EEG."""
    bridge: Bridge | None = None


def look(config: Config) -> Rig:
    configure(config.eeg.scope)
    seen = visible(_LOOK_S)
    if (found := choose(seen, config.eeg.stream, "eeg.stream")) is None:
        raise not_found(config.eeg.stream, "eeg.stream", seen)
    inlet = SampleInlet(found, config.eeg)
    inlet.leave_out_sensors()
    samples, wait_s = _listen(inlet)
    eeg = inlet.stream.of_kind("eeg")
    sd_uv = float(np.median(np.nan_to_num(samples[:, eeg]).std(axis=0, dtype=float))) if eeg else 0.0
    steps = 1.0 if config.eeg.amplifier == "none" else inlet.declared.steps()
    unit, sd_uv = _true_unit(sd_uv, float(np.median((inlet.scale / steps)[eeg])) if eeg else 1.0)
    amplifier = recognise(config.eeg.amplifier, inlet.name, inlet.declared.labels)
    offers, stream = list(map(offer_of, seen)), inlet.stream
    own = next(at for at, info in enumerate(seen) if info is found)
    markers = [at for at, offer in enumerate(offers) if offer.says_markers and offer.name != config.markers.stream]
    muscles = [at for at, offer in enumerate(offers) if offer.type.lower() == "emg" and offer.is_sampled and at != own]
    sensors: dict[str, Kind] = {
        label: "other"
        for label, kind, labelled in zip(stream.channels, stream.kinds, inlet.labelled.kinds, strict=True)
        if kind != labelled and stream.channels.count(label) == 1
    }
    others = _selectors(offers, muscles, "emg"), _selectors(offers, markers, "markers")
    return Rig(
        stream, amplifier, unit, sd_uv, wait_s, *others, selector(offers, own, "eeg") or "", sensors, inlet.bridge
    )


def _selectors(offers: list[Offer], wanted: list[int], role: str) -> list[str]:
    """A stream that cannot be told from another is not offered."""
    return sorted(filter(None, (selector(offers, at, role) for at in wanted)))


def _listen(inlet: SampleInlet) -> tuple[Any, float]:
    inlet.open()
    blocks, arrivals_s, end_s = [], [], local_clock() + _LISTEN_S
    while local_clock() < end_s:
        for block in inlet.read():
            blocks.append(block.samples)
            arrivals_s.append(local_clock())
    if len(blocks) < 2:
        raise ClosedLoopError(f"{inlet.name!r} is there, but sends nothing; start the amplifier's acquisition")
    samples = np.concatenate(blocks)
    if inlet.bridge:
        samples = samples[~np.isnan(samples[:, -1])]  # without its lost packets
    return samples, float(np.diff(arrivals_s).max())


def _true_unit(sd_uv: float, scale: float) -> tuple[str, float]:
    """The unit that brings an implausible size nearest to a scalp's, and the size in it."""
    if not sd_uv or 0.2 <= sd_uv <= 2000:
        return "", sd_uv
    sizes_uv = {unit: sd_uv / scale * own for unit, own in (("V", 1e6), ("mV", 1e3), ("uV", 1.0), ("nV", 1e-3))}
    return min(sizes_uv.items(), key=lambda pair: abs(np.log(pair[1] / 20)))
