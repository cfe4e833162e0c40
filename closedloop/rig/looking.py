"""What `init` sees of a rig."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pylsl import local_clock

from closedloop.core.channels import Stream
from closedloop.core.errors import ClosedLoopError
from closedloop.core.protocol import Config
from closedloop.sources.amplifiers import recognise
from closedloop.sources.lsl import SampleInlet, choose, not_found, visible
from closedloop.sources.lsl_config import configure

_LOOK_S = _LISTEN_S = 2.0


@dataclass(frozen=True)
class Rig:
    stream: Stream
    amplifier: str
    unit: str
    """What the numbers are in, if that is not what they are taken for."""
    sd_uv: float
    wait_s: float
    """The longest between two blocks."""
    emg_streams: list[str]
    marker_streams: list[str]


def look(config: Config) -> Rig:
    configure(config.eeg.scope)
    seen = visible(_LOOK_S)
    if (found := choose(seen, config.eeg.stream, "eeg.stream")) is None:
        raise not_found(config.eeg.stream, "eeg.stream", seen)
    inlet = SampleInlet(found, config.eeg)
    samples, wait_s = _listen(inlet)
    eeg = inlet.stream.of_kind("eeg")
    sd_uv = float(np.median(np.nan_to_num(samples[:, eeg]).std(axis=0, dtype=float))) if eeg else 0.0
    unit, sd_uv = _true_unit(sd_uv, float(np.median(inlet.scale[eeg])) if eeg else 1.0)
    amplifier = recognise(config.eeg.amplifier, inlet.name, inlet.declared.labels)
    markers = [name for name in _named(seen, "markers") if name != config.markers.stream]
    return Rig(inlet.stream, amplifier, unit, sd_uv, wait_s, _named(seen, "emg"), markers)


def _named(seen: list[Any], kind: str) -> list[str]:
    return sorted(info.name() for info in seen if info.type().lower() == kind)


def _listen(inlet: SampleInlet) -> tuple[Any, float]:
    inlet.open()
    blocks, arrivals_s, end_s = [], [], local_clock() + _LISTEN_S
    while local_clock() < end_s:
        for block in inlet.read():
            blocks.append(block.samples)
            arrivals_s.append(local_clock())
    if len(blocks) < 2:
        raise ClosedLoopError(f"{inlet.name!r} is there, but sends nothing; start the amplifier's acquisition")
    return np.concatenate(blocks), float(np.diff(arrivals_s).max())


def _true_unit(sd_uv: float, scale: float) -> tuple[str, float]:
    """The unit that brings an implausible size nearest to a scalp's, and the size in it."""
    if not sd_uv or 0.2 <= sd_uv <= 2000:
        return "", sd_uv
    sizes_uv = {unit: sd_uv / scale * own for unit, own in (("V", 1e6), ("mV", 1e3), ("uV", 1.0), ("nV", 1e-3))}
    return min(sizes_uv.items(), key=lambda pair: abs(np.log(pair[1] / 20)))
