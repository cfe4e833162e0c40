"""What a brain model must offer to be simulated."""

from collections.abc import Sequence
from typing import Protocol

from closedloop.core.arrays import Array
from closedloop.core.target import Target


class Subject(Protocol):
    @property
    def channels(self) -> Sequence[str]:
        """10-05 names."""

    @property
    def rate_hz(self) -> float: ...

    def read(self, n_samples: int) -> Array:
        """The next samples, `(samples, channels)`, in microvolts."""

    def stimulate(self, onset_s: float, target: Target) -> None:
        """A pulse, `onset_s` after the first sample. Called before that sample is read."""
