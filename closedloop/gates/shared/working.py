"""Resting EEG at the rate at which states are estimated."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.rest import Rest
from closedloop.dsp.filters import block_means

SAMPLING_S = 0.1  # how often a state is added to its usual values
_RATE_HZ = 250.0
_FEWEST_WINDOWS = 10


@dataclass(frozen=True)
class Working:
    """A calibration's samples at about 250 Hz, and which of them are clean."""

    samples: Array
    """`(times, channels)`, without offsets. Invalid samples are 0."""
    rate_hz: float
    clean: Array
    step: int
    """Resting samples per working sample."""

    @classmethod
    def of(cls, rest: Rest, clean: Array) -> "Working":
        step = max(1, int(rest.stream.rate_hz // _RATE_HZ))
        samples = block_means(rest.samples, step).astype(float)
        clean = block_means(clean[:, None].astype(float), step)[:, 0] == 1
        finite = np.isfinite(samples)
        samples[~finite] = 0
        samples -= samples.sum(axis=0) / np.maximum(finite.sum(axis=0), 1)
        samples[~finite] = 0
        return cls(samples, rest.stream.rate_hz / step, clean, step)

    def count(self, duration_s: float) -> int:
        return max(1, round(duration_s * self.rate_hz))

    def ends(self, before: int, after: int = 0, every_s: float = SAMPLING_S) -> Array:
        """Indices with `before` clean samples before them and `after` from them on."""
        length, stride = before + after, self.count(every_s)
        dirty = np.r_[0, np.cumsum(~self.clean)]
        starts = np.arange(0, len(self.clean) - length + 1, stride)
        found = starts[dirty[starts + length] == dirty[starts]] + before
        if len(found) < _FEWEST_WINDOWS:
            raise InputError(
                f"the calibration holds too few stretches of {length / self.rate_hz:.1f} s without blinks, muscle or "
                "gaps; raise calibration.duration_s, improve the contacts, or raise the limits in [clean]"
            )
        return np.asarray(found)


def windows(signals: Array, ends: Array, length: int) -> Array:
    """`(ends, length, ...)`: the samples before each end."""
    return np.asarray(np.moveaxis(sliding_window_view(signals, length, axis=0)[ends - length], -1, 1))
