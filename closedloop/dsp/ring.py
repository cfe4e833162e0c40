"""A preallocated ring buffer, addressed by absolute sample index."""

import numpy as np

from closedloop.core.arrays import Array


class Ring:
    """The most recent samples of a stream."""

    def __init__(self, capacity: int, channels: int, dtype: type = np.float32) -> None:
        self._data: Array = np.zeros((capacity, channels), dtype)
        self.capacity = capacity
        self.end = 0
        """Number of samples ever appended."""

    @property
    def start(self) -> int:
        """Index of the oldest sample still held."""
        return max(0, self.end - self.capacity)

    def append(self, block: Array) -> None:
        self.end += len(block)
        if len(block) > self.capacity:
            block = block[-self.capacity :]
        first = (self.end - len(block)) % self.capacity
        room = self.capacity - first
        if len(block) <= room:
            self._data[first : first + len(block)] = block
        else:
            self._data[first:] = block[:room]
            self._data[: len(block) - room] = block[room:]

    def read(self, start: int, stop: int, step: int = 1) -> Array:
        """A copy of samples `start` to `stop`."""
        return self.view(start, stop, step).copy()

    def view(self, start: int, stop: int, step: int = 1) -> Array:
        """The same, but only good until the next `append`, and not to be written to."""
        if not self.start <= start <= stop <= self.end:
            raise IndexError(f"samples {start}..{stop} are outside {self.start}..{self.end}")
        first = start % self.capacity
        if first + stop - start <= self.capacity:
            return self._data[first : first + stop - start : step]
        beyond = self._data[(first - self.capacity) % step : first + stop - start - self.capacity : step]
        return np.concatenate([self._data[first::step], beyond])
