"""A recording on disk, read a piece at a time."""

from collections.abc import Callable
from dataclasses import dataclass, field

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream

Markers = list[tuple[float, str]]


@dataclass(frozen=True)
class Recording:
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
