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
    """The samples that a lab's own gate or measure is given.

    To test your class, make one with `Window(data, times_s, Stream.from_labels("test", rate_hz, labels))`.
    """

    data: Array
    """An array of shape `(channels, times)`, in microvolts. It is unfiltered, holds bad channels too, and is a copy
    that you may change."""
    times_s: Array
    """The time of each sample. For a gate, the newest sample is at 0 and the others are negative. For a measure, the
    pulse is at 0."""
    stream: Stream
    """The description of the stream, which also has each channel's kind."""

    @property
    def channels(self) -> tuple[str, ...]:
        """The label of each row of `data`."""
        return self.stream.channels

    @property
    def rate_hz(self) -> float:
        """The sampling rate."""
        return self.stream.rate_hz

    def channel(self, label: str) -> Array:
        """Give the samples of one channel.

        Args:
            label: The channel's label in any spelling. `C3` also finds `EEG C3` and `c3-A2`.

        Returns:
            An array with one value for each of `times_s`, in microvolts.

        Raises:
            InputError: No channel has that label, or more than one does.
        """
        trace: Array = self.data[self.stream.index(label, "Window.channel")]
        return trace


class Gate(Protocol):
    """A lab's own condition on the brain's state. A stage names it in `when`, as `file.py:Class` or `module:Class`.

    Any class with these members will do; it need not inherit from this one. It is made with the keyword arguments in
    the protocol's `[plugins.options.Class]`. The stage needs a calibration before it.
    """

    @property
    def window_s(self) -> float:
        """The length of the past that `check` is given, above 0 and up to 4 s. A plain attribute will do."""

    def check(self, window: Window) -> bool | float:
        """Say whether a pulse may come now.

        This runs on a thread of its own, at most every 20 ms, and its answer holds for `plugins.max_age_s`. If it
        raises an error, returns NaN or takes longer than `plugins.timeout_s`, the session disarms.

        Args:
            window: The newest `window_s` seconds of the EEG stream.

        Returns:
            `True`, or a number above 0, to allow a pulse. The value is recorded with the trial, in the column
            `gate_Class`.
        """


class Planner(Protocol):
    """A lab's own way to choose targets. A stage names it in `where`, as `file.py:Class` or `module:Class`.

    Any class with this method will do; it need not inherit from this one. It is made with the keyword arguments in the
    protocol's `[plugins.options.Class]`.
    """

    def next_target(self, trials: Sequence[Trial], base: Target) -> Target | None:
        """Choose the target of the next pulse.

        This may be called twice with the same trials, and must then give the same answer. If it raises an error or
        takes more than 30 s, the session ends. Each target is checked against the limits like any other.

        Args:
            trials: The trials that the stage has given so far, in order. A rejected one has no `response`.
            base: The stage's own target. That is the last search's estimate if there was one, and otherwise `[target]`.
                Its intensity is the highest that you may return.

        Returns:
            The next target, such as `base.replace(orientation_deg=45.0)`, or `None` to end the stage.
        """


class Measure(Protocol):
    """A lab's own number for each pulse. A stage names it in `measure`, as `file.py:Class` or `module:Class`.

    Any class with these members will do; it need not inherit from this one. It is made with the keyword arguments in
    the protocol's `[plugins.options.Class]`.
    """

    @property
    def window_s(self) -> tuple[float, float]:
        """The start and the end of what `measure` is given, in seconds from the pulse and within -2 to 2. A plain
        attribute will do."""

    def measure(self, window: Window) -> float | None:
        """Turn the samples around one pulse into a number.

        This runs on a thread of its own. If it raises an error, returns NaN or takes longer than `plugins.timeout_s`,
        the session disarms.

        Args:
            window: The EEG stream within `window_s`, with the pulse's artefact still in it.

        Returns:
            The response, or `None` to reject the trial. It is recorded in the column `measure_Class`, and is also the
            trial's `response` if this is the stage's first measure.
        """
