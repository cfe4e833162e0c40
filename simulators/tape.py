"""A subject's samples: what goes on anyway, made a piece at a time, plus short events laid over it."""

from collections.abc import Callable

import numpy as np

from closedloop.core.arrays import Array


def times_after(onset_s: float, length_s: float, rate_hz: float) -> tuple[int, Array]:
    """The index of the sample nearest to a pulse, and the time from that pulse of each sample from there on."""
    first = round(onset_s * rate_hz)
    return first, (first + np.arange(round(length_s * rate_hz))) / rate_hz - onset_s


class Tape:
    """Adds events to a stream of background samples."""

    def __init__(self, channels: int, next_piece: Callable[[int], Array]) -> None:
        """`next_piece` gets the index of its first sample."""
        self._next_piece = next_piece
        self.position = 0
        self._ahead: Array = np.empty((0, channels), np.float32)
        self._events: list[tuple[int, Array]] = []

    def add(self, first: int, values: Array) -> None:
        """To as many channels as it has, from the first on."""
        self._events.append((first, values))

    def read(self, n_samples: int) -> Array:
        while len(self._ahead) < n_samples:
            self._ahead = np.concatenate([self._ahead, self._next_piece(self.position + len(self._ahead))])
        samples, self._ahead = self._ahead[:n_samples].copy(), self._ahead[n_samples:]
        start, self.position = self.position, self.position + n_samples
        for first, values in self._events:
            low, high = max(first, start), min(first + len(values), self.position)
            if low < high:
                samples[low - start : high - start, : values.shape[1]] += values[low - first : high - first]
        self._events = [(first, values) for first, values in self._events if first + len(values) > self.position]
        return samples
