"""The sample clock: a line from sample index to time, fitted to jittery stamps.

A stamp can be late but not early, so the line follows the earliest stamp of each quarter second. Lateness
that passes is jitter. Lateness that sets in at once and stays means that samples are missing.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import median

_BUCKET_S = 0.25
_MEMORY_BUCKETS = 120
_MIN_GAP_S = 0.004
_CONFIRM_S = 0.3
_CONFIRM_BLOCKS = 3
_LOG_DOUBT, _LOG_CERTAIN = math.log(1e-3), math.log(1e-8)
_SETTLED_BUCKETS = 6
_STEP_BACK_S = 0.25  # before the fit has settled
_RATE_PRIOR_S2 = 0.5  # holds the declared rate until the stamps span a few seconds


@dataclass(frozen=True)
class Gap:
    """Samples that are missing, or stamps that stepped back."""

    index: int
    """The first sample after it."""
    length_s: float
    """Negative when the stamps stepped back."""


@dataclass
class _Run:
    """Consecutive blocks, with their least and most lateness."""

    first_index: int
    first_stamp_s: float
    blocks: int = 0
    least_s: float = math.inf
    least_index: int = 0
    most_s: float = -math.inf

    def add(self, index: int, late_s: float) -> None:
        self.blocks += 1
        if late_s < self.least_s:
            self.least_s, self.least_index = late_s, index
        if late_s > self.most_s:
            self.most_s = late_s

    def log_chance(self, floor_s: float) -> float:
        """That jitter of the spread seen would keep so many blocks this late."""
        return (self.blocks - 1) * math.log((self.most_s - self.least_s + 1e-4) / (self.most_s - floor_s + 1e-4))


class SampleClock:
    """Converts between a stream's sample indices and times, and finds its gaps."""

    def __init__(self, rate_hz: float) -> None:
        self._nominal_s = self._period_s = 1.0 / rate_hz
        self._zero_s = math.nan
        self._points: deque[tuple[int, float]] = deque(maxlen=_MEMORY_BUCKETS)
        self._spreads_s: deque[float] = deque([0.0], maxlen=9)
        self._min_gap_s = self._tolerance_s = max(_MIN_GAP_S, 0.75 / rate_hz)
        self._jitter_s = 0.0
        self._floor_s = 0.0
        self._bucket: _Run | None = None
        self._late: list[_Run] = []
        """Each point at which the present lateness may have set in, with all the blocks since."""
        self.in_doubt = False
        """Whether the newest stamps are later than jitter explains: perhaps a gap, not yet confirmed."""

    @property
    def rate_hz(self) -> float:
        return 1.0 / self._period_s

    def time_s(self, index: float) -> float:
        return self._zero_s + index * self._period_s

    def index(self, time_s: float) -> float:
        return (time_s - self._zero_s) / self._period_s

    def update(self, first: int, last: int, stamp_s: float) -> Gap | None:
        """Take the stamp of sample `last`, which ends the block that began at `first`."""
        if math.isnan(self._zero_s):
            self._zero_s = stamp_s - last * self._period_s
        late_s = stamp_s - self.time_s(last)
        if late_s < -(2 * self._tolerance_s if len(self._points) >= _SETTLED_BUCKETS else _STEP_BACK_S):
            return self._shift(first, late_s)
        if late_s - self._floor_s > self._tolerance_s:
            return self._follow_late(first, last, stamp_s, late_s)
        self._bucket = self._bucket or _Run(first, stamp_s)
        if self._late:
            self._bucket.most_s = max(self._bucket.most_s, self._late[0].most_s)
            self._late, self.in_doubt = [], False
        self._bucket.add(last, late_s)
        if stamp_s - self._bucket.first_stamp_s >= _BUCKET_S:
            self._close(self._bucket)
        return None

    def _follow_late(self, first: int, last: int, stamp_s: float, late_s: float) -> Gap | None:
        # A later start is worth keeping only while its blocks are all clearly later than an earlier start's.
        runs = [*self._late, _Run(first, stamp_s)]
        for run in runs:
            run.add(last, late_s)
        self._late = runs[:1] + [run for earlier, run in pairwise(runs) if run.least_s > earlier.least_s + 1e-3]
        run = min(self._late, key=lambda each: each.log_chance(self._floor_s))
        log_chance = run.log_chance(self._floor_s)
        self.in_doubt = late_s - self._floor_s > self._tolerance_s + self._jitter_s or log_chance < _LOG_DOUBT
        # Counted in samples too, since a backlog that is being caught up has many and is no gap yet.
        lasted_s = min(stamp_s - run.first_stamp_s, (last - run.first_index) * self._period_s)
        if lasted_s < _CONFIRM_S or run.blocks < _CONFIRM_BLOCKS or log_chance > _LOG_CERTAIN:
            return None
        return self._shift(run.first_index, run.least_s - self._floor_s)

    def _shift(self, index: int, length_s: float) -> Gap:
        """Move the line and its past together, which keeps the fitted rate."""
        self._zero_s += length_s
        self._points = deque(((at, time_s + length_s) for at, time_s in self._points), _MEMORY_BUCKETS)
        self._bucket, self._late, self.in_doubt = None, [], False
        return Gap(index, length_s)

    def _close(self, bucket: _Run) -> None:
        earliest_s = self.time_s(bucket.least_index) + bucket.least_s
        if bucket.least_s < -self._tolerance_s and len(self._points) < 4:
            self._points.clear()  # the stream began with a backlog
        self._points.append((bucket.least_index, earliest_s))
        self._spreads_s.append(bucket.most_s - bucket.least_s)
        self._jitter_s = median(self._spreads_s)
        self._tolerance_s = max(self._min_gap_s, self._jitter_s / 2)
        self._fit()
        self._floor_s = max(0.0, earliest_s - self.time_s(bucket.least_index))
        self._bucket = None

    def _fit(self) -> None:
        """Least squares, with the slope drawn toward the declared rate."""
        index, time_s = self._points[-1]
        n = len(self._points)
        sum_x = sum_y = sum_xx = sum_xy = 0.0
        for at, at_s in self._points:
            x = (at - index) * self._nominal_s
            y = at_s - time_s - x
            sum_x += x
            sum_y += y
            sum_xx += x * x
            sum_xy += x * y
        drift = (sum_xy - sum_x * sum_y / n) / (sum_xx - sum_x * sum_x / n + _RATE_PRIOR_S2)
        self._period_s = self._nominal_s * (1 + drift)
        self._zero_s = time_s + (sum_y - drift * sum_x) / n - index * self._period_s
