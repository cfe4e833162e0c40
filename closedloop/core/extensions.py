"""What a lab's own gate or measure must offer."""

from dataclasses import dataclass
from typing import Protocol

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream


@dataclass(frozen=True)
class Window:
    data: Array
    """`(channels, times)` microvolts, unfiltered: a copy of your own."""
    times_s: Array
    """For a gate, from the newest sample; for a measure, from the pulse."""
    stream: Stream

    @property
    def channels(self) -> tuple[str, ...]:
        return self.stream.channels

    @property
    def rate_hz(self) -> float:
        return self.stream.rate_hz

    def channel(self, label: str) -> Array:
        """One channel, whatever the stream's spelling of its label."""
        trace: Array = self.data[self.stream.index(label, "Window.channel")]
        return trace


class Gate(Protocol):
    @property
    def window_s(self) -> float:
        """How much of the past it needs, up to 4 s."""

    def check(self, window: Window) -> bool | float:
        """True, or a number above 0, allows a pulse. The value is recorded with the trial."""


class Measure(Protocol):
    @property
    def window_s(self) -> tuple[float, float]:
        """What it needs around the pulse, up to 2 s each way."""

    def measure(self, window: Window) -> float | None:
        """The response, or None to reject the trial."""
