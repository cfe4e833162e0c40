"""A recording on disk, read a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream

Markers = list[tuple[float, str]]


@dataclass(frozen=True)
class Recording:
    """A continuous recording, with its markers, gaps and bad channels."""

    stream: Stream
    samples: int
    read: Callable[[int, int], Array]
    """Samples `start` to `stop`, as `(samples, channels)` float32 microvolts."""
    markers: Markers = field(default_factory=list)
    """Onset and text, in order. Onsets count the recorded samples, so a gap takes no time."""
    gaps: list[int] = field(default_factory=list)
    """The first sample after each gap."""
    bad: frozenset[int] = frozenset()
    spoilt_s: list[tuple[float, float]] = field(default_factory=list)
    """The channels and the stretches that the file marks as bad, which the analyses leave out."""

    def stretches(self) -> list[tuple[int, int]]:
        """The start and stop of each run of samples between gaps and the ends of bad stretches."""
        inner = {*self.gaps, *(edge for span in self._spoilt() for edge in span)}
        return list(pairwise([0, *sorted(edge for edge in inner if 0 < edge < self.samples), self.samples]))

    def sound_stretches(self) -> list[tuple[int, int]]:
        spoilt = self._spoilt()
        return [span for span in self.stretches() if not any(start <= span[0] < stop for start, stop in spoilt)]

    def _spoilt(self) -> list[tuple[int, int]]:
        rate_hz = self.stream.rate_hz
        return [(int(start * rate_hz + 0.6), int(stop * rate_hz + 0.6)) for start, stop in self.spoilt_s]
