"""Quantiles of the most recent values."""

from bisect import bisect_left, insort
from collections import deque
from collections.abc import Iterable


class RunningQuantile:
    """Keeps the last values sorted, so that a quantile costs nothing to read."""

    def __init__(self, first: Iterable[float], size: int) -> None:
        """With `size` 0 it keeps to the first values."""
        self._recent = deque(map(float, first), maxlen=size or None)
        self._sorted = sorted(self._recent)

    def add(self, value: float) -> None:
        if self._recent.maxlen is None:
            return
        if len(self._recent) == self._recent.maxlen:
            del self._sorted[bisect_left(self._sorted, self._recent[0])]
        self._recent.append(value)
        insort(self._sorted, value)

    def at(self, share: float) -> float:
        return self._sorted[round(share * (len(self._sorted) - 1))]
