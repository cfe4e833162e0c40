"""An epoch as means of about 4 ms: the past, a gap for the pulse's artefact, and the response."""

import math
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.rest import rest_step
from closedloop.dsp.filters import block_means
from closedloop.measures.tep.settings import TepSettings

_BIN_S = 0.004
_HISTORY_S = 0.25
_BEFORE_S = 0.6


@dataclass(frozen=True)
class Bins:
    """How an epoch is cut into means."""

    rate_hz: float
    step: int
    """Samples in a bin."""
    first: int
    """The response's first sample, counted from the pulse's."""
    before: int
    gap: int
    after: int
    history: int
    """How many of the bins before the gap the filter reads."""

    @classmethod
    def of(cls, settings: TepSettings, rate_hz: float) -> "Bins":
        step = rest_step(rate_hz) * max(1, round(_BIN_S * rate_hz / rest_step(rate_hz)))
        first = math.floor(settings.bridge_s[1] * rate_hz + 1e-6) + 1
        gap = math.ceil((first - settings.bridge_s[0] * rate_hz) / step)
        before, history = (round(time_s * rate_hz / step) for time_s in (_BEFORE_S, _HISTORY_S))
        after = max(2, round((settings.match_until_s * rate_hz - first) / step))
        return cls(rate_hz, step, first, before, gap, after, history)

    @property
    def window_s(self) -> tuple[float, float]:
        return self._start / self.rate_hz, (self.first + self.after * self.step) / self.rate_hz

    @property
    def times_s(self) -> Array:
        """The middle of each of the response's bins."""
        return (self.first + (self.step - 1) / 2 + self.step * np.arange(self.after)) / self.rate_hz

    @property
    def read(self) -> Array:
        """The bins that the filter reads."""
        past = np.arange(self.before - self.history, self.before)
        return np.concatenate([past, self.before + self.gap + np.arange(self.after)])

    @property
    def blank_shifts(self) -> range:
        """Moved back by one of these, the filter reads only what came before the pulse."""
        return range(self.gap + self.after, self.before - self.history + 1, self.after)

    def cut(self, data: Array, zero: int) -> Array:
        """From `(channels, times)` to `(channels, bins)`."""
        samples = data[:, zero + self._start : zero + self.first + self.after * self.step]
        return block_means(samples.T.astype(float), self.step).T

    @property
    def _start(self) -> int:
        return self.first - (self.before + self.gap) * self.step
