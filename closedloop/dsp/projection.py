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
        used = np.flatnonzero(matrix.any(axis=1))  # the others may hold NaN
        self._used, self._matrix = None if len(used) == len(matrix) else used, matrix[used] / step
        self._sums = Ring(source.capacity, matrix.shape[1], np.float64)
        self._sums.end = source.start
        self._total = np.zeros(matrix.shape[1])

    def window(self, end: int, length: int) -> Array:
        """The `length` means before sample `end`, as `(times, signals)`."""
        if end > self._sums.end:
            self._catch_up()
        sums = self._sums.view(end - 1 - length * self._step, end, self._step)
        means: Array = sums[1:] - sums[:-1]
        return means

    def _catch_up(self) -> None:
        source = self._source
        self._sums.end = max(self._sums.end, source.start)
        samples = source.view(self._sums.end, source.end)
        if self._used is not None:
            samples = samples.take(self._used, axis=1)
        if not np.vdot(samples, samples) < _ABSURD**2:
            # It would spoil every later sum. No window that holds such a sample counts as clean.
            samples = np.where(abs(samples) < _ABSURD, samples, 0)
        signals = samples.dot(self._matrix)
        signals[0] += self._total
        sums = np.add.accumulate(signals)
        self._total = sums[-1]
        self._sums.append(sums)
