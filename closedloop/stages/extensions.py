"""What a lab's own gate, planner or measure must offer."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.records import Trial
from closedloop.core.target import Target


@dataclass(frozen=True)
class Window:
    """The samples that a lab's gate or measure is given."""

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
    """A lab's own condition on the brain's state. A stage names it in `when`."""

    @property
    def window_s(self) -> float:
        """How much of the past it needs, up to 4 s."""

    def check(self, window: Window) -> bool | float:
        """True, or a number above 0, allows a pulse. The value is recorded with the trial."""


class Planner(Protocol):
    """A lab's own way to choose targets. A stage names it in `where`."""

    def next_target(self, trials: Sequence[Trial], base: Target) -> Target | None:
        """The next pulse, from the stage's trials so far; or None to end the stage.

        `base` is the stage's own target, and its intensity is the highest allowed. It may be asked twice about the same
        trials, and must then give the same answer.
        """


class Measure(Protocol):
    """A lab's own number for each pulse. A stage names it in `measure`."""

    @property
    def window_s(self) -> tuple[float, float]:
        """What it needs around the pulse, up to 2 s each way."""

    def measure(self, window: Window) -> float | None:
        """The response, or None to reject the trial."""
