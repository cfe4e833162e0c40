"""The recent samples, their times, and whether they can be trusted."""

import math
from collections import deque

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.dsp.clock import Gap, SampleClock
from closedloop.dsp.ring import Ring
from closedloop.settings.rig import EegSettings, EmgSettings
from closedloop.stages.epoch import Epoch

RING_S = 10.0
_GLANCE_SAMPLES = 61  # a prime, so that no steady rhythm looks flat
_MAX_AHEAD_S = 0.5  # file players stamp a block before its time
_MAX_VALUES_PER_S = 512 * 20_000


class Signal:
    """One stream: a ring of its samples, and the clock that is fitted to their stamps."""

    def __init__(self, stream: Stream, settings: EegSettings | EmgSettings) -> None:
        if stream.rate_hz * len(stream.channels) > _MAX_VALUES_PER_S:
            raise InputError(f"{stream.name!r} is too large: the limit is 512 channels at 20 kHz")
        self.stream = stream
        self._settings = settings
        self.ring = Ring(math.ceil(RING_S * stream.rate_hz), len(stream.channels))
        self.clock = SampleClock(stream.rate_hz)
        self._what, labels = ("EEG", settings.bad_channels) if isinstance(settings, EegSettings) else ("EMG", ())
        if -settings.delay_s >= settings.stale_s:
            table = self._what.lower()
            raise InputError(
                f"with {table}.delay_s = {settings.delay_s:g}, every sample is stamped as stale; raise {table}.stale_s"
            )
        self.bad = frozenset(stream.index(label, "eeg.bad_channels") for label in labels)
        self.stamp_s = -math.inf
        self.block_s = 0.0
        self.gaps = 0
        self._gap_indices: deque[int] = deque(maxlen=64)
        self.clean_since = 0
        """The first sample after the last gap or invalid value."""
        self.invalid_samples = np.zeros(len(stream.channels), int)
        """For how long each good EEG channel has been sending invalid values."""
        self._any_invalid = False

    @property
    def onset(self) -> float:
        """The present, in seconds from the first sample."""
        return self.ring.end / self.stream.rate_hz

    @property
    def good(self) -> list[int]:
        return self.stream.good_eeg(self.bad)

    def glance(self, window_s: float) -> Array:
        """A few samples of the good channels from that much of the past: cheap enough for the fast path."""
        count, ring = round(window_s * self.stream.rate_hz), self.ring
        return ring.read(max(ring.start, ring.end - count), ring.end, max(1, count // _GLANCE_SAMPLES))[:, self.good]

    def push(self, samples: Array, stamp_s: float) -> Gap | None:
        first = self.ring.end
        self.ring.append(samples)
        if self._any_invalid or not np.vdot(samples, samples) < math.inf:  # the quickest test for NaN
            self._note_invalid(samples)
        self.block_s = len(samples) / self.stream.rate_hz
        if not math.isfinite(stamp_s):
            self.clean_since = self.ring.end
            return None
        self.stamp_s = stamp_s
        gap = self.clock.update(first, self.ring.end - 1, stamp_s)
        if gap:
            self.gaps += 1
            self._gap_indices.append(gap.index)
            self.clean_since = max(self.clean_since, gap.index)
        return gap

    def resume(self) -> None:
        self.clock, self.stamp_s, self.clean_since = SampleClock(self.stream.rate_hz), -math.inf, self.ring.end
        self.gaps += 1
        self._gap_indices.append(self.ring.end)

    def index(self, time_s: float) -> float:
        """The sample that shows what happened at that time."""
        return self.clock.index(time_s + self._settings.delay_s)

    def problem(self, now_s: float) -> str:
        """Why the stream cannot be relied on now, or an empty string."""
        age_s = now_s - self.stamp_s
        if -_MAX_AHEAD_S <= age_s <= self._settings.stale_s:
            return ""
        if math.isinf(age_s):
            return f"no {self._what} has arrived"
        if age_s < 0:
            return f"the {self._what} is stamped {-age_s:.2f} s in the future"
        return f"stale {self._what}: the newest sample is {age_s:.2f} s old"

    def is_clean(self, window_s: float) -> bool:
        """Whether the last `window_s` holds no gap, suspected gap or invalid value."""
        return self.ring.end - self.clean_since >= window_s * self.stream.rate_hz and not self.clock.in_doubt

    def span(self, index: float, before_s: float, after_s: float) -> tuple[int, int, int]:
        """The first, the pulse's and the stop sample of an epoch."""
        zero, rate_hz = round(index), self.stream.rate_hz
        return zero - math.ceil(before_s * rate_hz), zero, zero + math.ceil(after_s * rate_hz) + 1

    def epoch(self, start: int, zero: int, stop: int) -> Epoch:
        return Epoch(self.ring.read(start, stop).T, self.stream, zero - start, self.bad)

    def has_gap(self, start: int, stop: int) -> bool:
        return start < self.ring.start or any(start < index < stop for index in self._gap_indices)

    def _note_invalid(self, samples: Array) -> None:
        used = np.array([kind == "eeg" and index not in self.bad for index, kind in enumerate(self.stream.kinds)])
        invalid = used & ~np.isfinite(samples).all(axis=0)
        self.invalid_samples = np.where(invalid, self.invalid_samples + len(samples), 0)
        self._any_invalid = bool(invalid.any())
        if self._any_invalid:
            self.clean_since = self.ring.end

    def lost_channels(self, after_s: float) -> list[int]:
        """Good channels that have sent invalid values for that long, unless it is the whole amplifier."""
        if not self._any_invalid or 2 * np.count_nonzero(self.invalid_samples) > len(self.good):
            return []
        return [int(index) for index in np.flatnonzero(self.invalid_samples > after_s * self.stream.rate_hz)]
