"""Watch the muscles after each pattern. It is an aid to the operator, and no seizure detector."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.measures.mep.amplitude import hum_designs
from closedloop.stages.feed import Feed

WAITING_FOR_EMG = "the EMG after the last pattern"
AFTER_S = (0.1, 0.5)  # from the last pulse; its MEP is over by then
_BEFORE_S = (-0.3, -0.1)  # from the first; a nerve's stimulus comes later
_EVOKED_S = (0.015, 0.06)
_SHORTEST_S = 0.04
_ACTIVE_UV, _ACTIVE_FACTOR = 25.0, 3.0
# For the RMS afterwards and for the MEP: the patterns in a row, each one's least rise, that of all, and the least size.
_GROWTH = {"activity after the pattern": (4, 1.1, 2.0, 12.0), "response": (6, 1.1, 3.0, 100.0)}


@dataclass
class _Look:
    condition: str
    first: int
    last: int
    stop: int
    before_uv: Array | None


class EmgWatch:
    """Says when EMG activity goes on after a pattern, or grows from one pattern to the next."""

    def __init__(self, feed: Feed) -> None:
        self._signal = feed.emg or feed.signal
        self._muscles, self._rate_hz = self._signal.stream.of_kind("emg"), self._signal.stream.rate_hz
        self._looks: deque[_Look] = deque()
        self._calm_uv = np.full(len(self._muscles), np.inf)
        """The least that each muscle has shown before a pattern, so that lasting activity does not become usual."""
        self._sizes_uv: dict[tuple[str, str], deque[Array]] = defaultdict(lambda: deque(maxlen=12))

    @property
    def pending(self) -> bool:
        return bool(self._looks)

    def follow(self, fire_s: float, duration_s: float | None, condition: str) -> None:
        """For each trial that is commanded; `duration_s` is None for a single pulse."""
        if not self._muscles:
            return
        first = round(self._signal.index(fire_s))
        for look in self._looks:
            look.stop = min(look.stop, first - self._samples(0.005))
        if duration_s is not None:
            last, clear = first + self._samples(duration_s), not self._looks
            before_uv = self._rms_uv(*(first + self._samples(each) for each in _BEFORE_S)) if clear else None
            self._looks.append(_Look(condition, first, last, last + self._samples(AFTER_S[1]), before_uv))

    def withdraw(self) -> None:
        """The pattern that was followed last was not given."""
        if self._looks:
            self._looks.pop()

    def forget(self) -> None:
        self._looks.clear()

    def finding(self) -> str:
        """Once the samples after a pattern have come: why the operator must look, or an empty string."""
        if not self._looks or self._signal.ring.end < self._looks[0].stop:
            return ""
        look = self._looks.popleft()
        if look.before_uv is not None:
            self._calm_uv = np.fmin(self._calm_uv, look.before_uv)
        after_uv = self._rms_uv(look.last + self._samples(AFTER_S[0]), look.stop)
        start, stop = (look.last + self._samples(each) for each in _EVOKED_S)
        evoked = self._read(start, stop, look.stop)
        sizes_uv = dict(zip(_GROWTH, (after_uv, None if evoked is None else np.ptp(evoked, axis=0)), strict=True))
        findings = [self._grown(what, look.condition, own) for what, own in sizes_uv.items() if own is not None]
        return next(filter(None, [self._lasting(after_uv), *findings]), "")

    def _lasting(self, after_uv: Array | None) -> str:
        if after_uv is None:
            return ""
        calm_uv = np.where(np.isfinite(self._calm_uv), self._calm_uv, 0.0)
        for place in np.flatnonzero(after_uv > np.maximum(_ACTIVE_UV, _ACTIVE_FACTOR * calm_uv)).tolist():
            return (
                f"{self._label(place)} stayed active after a pattern ({after_uv[place]:.0f} µV RMS); look at the person"
            )
        return ""

    def _grown(self, what: str, condition: str, sizes_uv: Array) -> str:
        fewest, step, factor, least_uv = _GROWTH[what]
        past = self._sizes_uv[what, condition]
        past.append(sizes_uv)
        for place, own in enumerate(np.array(past).T):
            rising = own[1 + max(np.flatnonzero(~(own[1:] >= step * own[:-1])), default=-1) :]
            if len(rising) >= fewest and rising[-1] >= max(factor * rising[0], least_uv):
                past.clear()
                grown = f"from {rising[0]:.0f} to {rising[-1]:.0f} µV over {len(rising)} patterns"
                return f"the {what} in {self._label(place)} has grown {grown}; look at the person"
        return ""

    def _label(self, place: int) -> str:
        return self._signal.stream.channels[self._muscles[place]]

    def _samples(self, time_s: float) -> int:
        return round(time_s * self._rate_hz)

    def _read(self, start: int, stop: int, limit: int) -> Array | None:
        whole = start < stop <= min(limit, self._signal.ring.end) and not self._signal.has_gap(start, stop)
        return np.nan_to_num(self._signal.ring.read(start, stop)[:, self._muscles].astype(float)) if whole else None

    def _rms_uv(self, start: int, stop: int) -> Array | None:
        """Without offset, drift and mains."""
        stop = min(stop, self._signal.ring.end)
        if stop - start < self._samples(_SHORTEST_S) or (samples := self._read(start, stop, stop)) is None:
            return None
        designs = [np.c_[each, np.linspace(-1, 1, len(each))] for each in hum_designs(len(samples), self._rate_hz)]
        left = [samples - each @ np.linalg.lstsq(each, samples, rcond=None)[0] for each in designs]
        return np.asarray(np.min([each.std(axis=0) for each in left], axis=0))
