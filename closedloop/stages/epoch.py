"""The samples around one pulse."""

import math
from dataclasses import dataclass, field, replace

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.target import Target


@dataclass(frozen=True)
class Epoch:
    """The samples of one stream around one pulse."""

    data: Array
    """`(channels, times)`, in microvolts."""
    stream: Stream
    zero: int
    """The pulse's sample."""
    bad: frozenset[int] = frozenset()
    attempt: int = 0
    target: Target = field(default_factory=Target)
    pulses_s: tuple[float, ...] = (0.0,)
    """When each pulse of the trial came, from `zero`."""

    @property
    def good_eeg(self) -> list[int]:
        return self.stream.good_eeg(self.bad)

    def span(self, window_s: tuple[float, float]) -> slice:
        """The samples within a window, ends included; the nearest one if it falls between two."""
        start, end = (time_s * self.stream.rate_hz for time_s in window_s)
        first, last = math.ceil(start - 1e-6), math.floor(end + 1e-6)
        if first > last:
            first = last = round((start + end) / 2)
        return slice(self.zero + first, self.zero + last + 1)

    def at_pulse(self, place: int) -> "Epoch":
        """With that pulse as its zero."""
        at_s = self.pulses_s[place]
        zero = self.zero + round(at_s * self.stream.rate_hz)
        return replace(self, zero=zero, pulses_s=tuple(each_s - at_s for each_s in self.pulses_s))

    def cropped(self, window_s: tuple[float, float]) -> "Epoch":
        span = self.span(window_s)
        return replace(self, data=self.data[:, span], zero=self.zero - span.start)
