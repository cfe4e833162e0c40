"""Signals as one fixed matrix on the stream, read at a lower rate from any sample backward."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp.ring import Ring

_ABSURD = 1e15


class Projection:
    """It keeps running sums, so a window of block means is one strided read, wherever the window ends."""

    def __init__(self, source: Ring, matrix: Array, step: int) -> None:
        """`matrix` is `(channels, signals)`; `step` samples make one mean."""
        self._source, self._step = source, step
        self._used = np.flatnonzero(matrix.any(axis=1))  # the others may hold NaN
        self._matrix = matrix[self._used] / step
        self._sums = Ring(source.capacity, matrix.shape[1], np.float64)
        self._sums.end = source.start
        self._total = np.zeros(matrix.shape[1])

    def window(self, end: int, length: int) -> Array:
        """The `length` means before sample `end`, as `(times, signals)`."""
        if end > self._sums.end:
            self._catch_up()
        sums = self._sums.read(end - 1 - length * self._step, end, self._step)
        means: Array = sums[1:] - sums[:-1]
        return means

    def _catch_up(self) -> None:
        source = self._source
        self._sums.end = max(self._sums.end, source.start)
        samples = source.read(self._sums.end, source.end).take(self._used, axis=1)
        if not abs(samples).max() < _ABSURD:
            # It would spoil every later sum. No window that holds such a sample counts as clean.
            samples[~(abs(samples) < _ABSURD)] = 0
        signals = samples @ self._matrix
        signals[0] += self._total
        sums = signals.cumsum(axis=0)
        self._total = sums[-1]
        self._sums.append(sums)
