"""Tell a pulse's artefact from the other spikes around it."""

from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array

DEAF_S = 0.08  # after a pulse, for its ringing and for the end of a clipped stretch
_JOINED_S = 0.01


@dataclass(frozen=True)
class Spike:
    """A run of large jumps. `start` and `peak` are samples, and `size` is the jump at the peak."""

    start: int
    peak: int
    size: float


def spikes_in(jumps: Array, threshold: float, rate_hz: float, first: int = 0) -> list[Spike]:
    """`jumps[0]` leads to the sample `first`. What is under a tenth of the largest does not count."""
    above = np.flatnonzero(jumps > max(threshold, jumps.max(initial=0) / 10))
    runs = np.split(above, np.flatnonzero(np.diff(above) > max(2, _JOINED_S * rate_hz)) + 1) if len(above) else []
    return [Spike(first + int(run[0]), first + int(run[jumps[run].argmax()]), float(jumps[run].max())) for run in runs]


def pulse_among(spikes: list[Spike], expected: int, rate_hz: float) -> Spike:
    """The nearest of the large ones, since a recharge is smaller and a train has several."""
    largest = max(spike.size for spike in spikes)
    pulses: list[Spike] = []
    for spike in spikes:
        if spike.size >= largest / 2 and not (pulses and spike.start - pulses[-1].start <= DEAF_S * rate_hz):
            pulses.append(spike)
    return min(pulses, key=lambda spike: abs(spike.start - expected))


def is_at(sample: int, spikes: list[Spike], slack: float, late: float | None = None) -> bool:
    """On the rise of one that is not dwarfed. A zero-phase filter spreads that rise to before the pulse."""
    least, late = max(spike.size for spike in spikes) / 4, slack if late is None else late
    return any(spike.size >= least and spike.start - slack <= sample <= spike.peak + late for spike in spikes)
