"""Stamps from the amplifier's count of samples, fitted to the host's clock.

A packet can be late but not early, so the line runs under the arrivals. Unlike the daemon's clock, it never takes
lateness for a gap: the count says what is missing, and a sample that was held up must keep its true age.
"""

import math
from collections import deque
from collections.abc import Iterable
from itertools import pairwise

_BUCKET_S = 0.5
_MEMORY_BUCKETS = 40
_MOST_DRIFT = 3e-4
_DRIFT_PRIOR_S = 2.0  # over less, jitter hides the drift
_MOST_STEP = 0.2  # of a sample for each packet, so that stamps rise and no correction looks like a loss
_MOST_AHEAD_S = 0.02  # further off, the stream began with a backlog, and the stamps step back at once
_FEWEST_FOR_RATE = 10


def floor_slope(points: Iterable[tuple[float, float]]) -> float:
    """The slope of the line under all points that is highest at their middle. They rise in x."""
    hull: list[tuple[float, float]] = []
    for x, y in points:
        while len(hull) > 1:
            (x0, y0), (x1, y1) = hull[-2:]
            if (y1 - y0) * (x - x0) < (y - y0) * (x1 - x0):
                break
            hull.pop()
        hull.append((x, y))
    middle = (hull[0][0] + hull[-1][0]) / 2
    return next(((y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(hull) if x1 >= middle), 0.0)


class CountClock:
    """A line from the count of samples to the host's time."""

    def __init__(self, rate_hz: float) -> None:
        self._nominal_s = self._period_s = 1 / rate_hz
        self._step_s = _MOST_STEP / rate_hz
        self._zero_s = math.inf
        self._stamped: tuple[int, float] | None = None
        self._points: deque[tuple[int, float]] = deque(maxlen=_MEMORY_BUCKETS)
        self._earliest, self._least_s, self._due_s = (0, 0.0), math.inf, -math.inf
        self.measured_hz: float | None = None
        """The rate by the host's clock, however far that is from the declared one."""

    def time_s(self, count: int) -> float:
        """Infinite before the first arrival."""
        return self._zero_s + count * self._period_s

    def stamp(self, count: int, arrived_s: float) -> float:
        """For the last sample of a packet. It only steps toward the line; `observe` moves that, after the push."""
        stamp_s = min(self._zero_s + count * self._period_s, arrived_s)
        if self._stamped:
            even_s = self._stamped[1] + (count - self._stamped[0]) * self._period_s
            if even_s - stamp_s < _MOST_AHEAD_S:
                stamp_s = min(max(stamp_s, even_s - self._step_s), even_s + self._step_s)
        self._stamped = count, stamp_s
        return stamp_s

    def stamp_of(self, count: int) -> float:
        """For a sample near the last that was stamped."""
        last, stamp_s = self._stamped or (0, self._zero_s)
        return stamp_s + (count - last) * self._period_s

    def observe(self, count: int, arrived_s: float) -> None:
        zero_s = arrived_s - count * self._period_s
        if zero_s < self._zero_s:
            self._zero_s = zero_s
        if zero_s < self._least_s:
            self._earliest, self._least_s = (count, arrived_s), zero_s
        if arrived_s >= self._due_s:
            self._points.append(self._earliest)
            self._least_s, self._due_s = math.inf, arrived_s + _BUCKET_S
            self._fit()

    def _fit(self) -> None:
        points = self._points
        period_s = floor_slope(points) or self._nominal_s
        if len(points) >= _FEWEST_FOR_RATE:
            self.measured_hz = 1 / period_s
        span_s = (points[-1][0] - points[0][0]) * self._nominal_s
        drift = min(max(period_s / self._nominal_s - 1, -_MOST_DRIFT), _MOST_DRIFT)
        self._period_s = self._nominal_s * (1 + drift * span_s**2 / (span_s**2 + _DRIFT_PRIOR_S**2))
        self._zero_s = min(arrived_s - count * self._period_s for count, arrived_s in points)
