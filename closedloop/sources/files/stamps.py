"""From recorded time stamps to gaps, and to the place of a marker among the samples."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from closedloop.core.arrays import Array

_WINDOW_S = 1.0
_SHORTEST_GAP_S = 0.004


@dataclass(frozen=True)
class Timeline:
    """The times of a recorded stream's samples."""

    gaps: list[int]
    rate_hz: float
    """As measured."""
    _indices: Array
    _times_s: Array

    def index(self, time_s: Array) -> Array:
        """A time within a gap lies between the samples on its two sides."""
        beyond_s = time_s - np.clip(time_s, self._times_s[0], self._times_s[-1])
        return np.asarray(np.interp(time_s, self._times_s, self._indices) + beyond_s * self.rate_hz)


def fit_timeline(indices: Array, stamps_s: Array, rate_hz: float) -> Timeline:
    """`indices` are some of the samples, and include both sides of every jump in the stamps."""
    period_s = _period_s(indices, stamps_s, rate_hz)
    breaks = _breaks(indices, stamps_s, period_s)
    knots, times_s = [], []
    for first, stop in pairwise([0, *breaks, len(indices)]):
        at, own_s = indices[first:stop], stamps_s[first:stop]
        long = np.ptp(at) * period_s > 10 * _WINDOW_S
        slope = np.polyfit(at - at[0], own_s, 1)[0] if long else period_s
        # A stamp can be late but not early.
        zero_s = np.quantile(own_s - slope * at, 0.1)
        knots += [at[0], at[-1]]
        times_s += [zero_s + slope * at[0], zero_s + slope * at[-1]]
    return Timeline(indices[breaks].tolist(), 1 / period_s, np.array(knots), np.maximum.accumulate(times_s))


def _period_s(indices: Array, stamps_s: Array, rate_hz: float) -> float:
    """The median over stretches of some seconds, few of which hold a gap."""
    later = np.searchsorted(indices, indices + min(4 * _WINDOW_S * rate_hz, indices[-1] / 8))
    first = np.flatnonzero((later < len(indices)) & (later > np.arange(len(indices))))
    slopes = (stamps_s[later[first]] - stamps_s[first]) / (indices[later[first]] - indices[first])
    period_s = float(np.median(slopes)) if len(slopes) else 0.0
    return period_s if period_s > 0 and abs(period_s * rate_hz - 1) > 0.002 else 1 / rate_hz


def _breaks(indices: Array, stamps_s: Array, period_s: float) -> list[int]:
    """A jump is a gap if the lateness stays. Jitter passes."""
    late_s, window = stamps_s - indices * period_s, max(2.0, _WINDOW_S / period_s)
    least_s = max(_SHORTEST_GAP_S, 0.75 * period_s, _jitter_s(indices, late_s, window) / 2)
    breaks = [0]
    for at in (np.flatnonzero(np.abs(np.diff(late_s)) > least_s) + 1).tolist():
        first, stop = np.searchsorted(indices, [indices[at] - window, indices[at] + window])
        before, after = late_s[max(min(first, at - 1), breaks[-1]) : at], late_s[at : max(stop, at + 1)]
        whole = indices[at] + window <= indices[-1] or after.min() - before.max() > least_s
        # Jitter just before a gap is followed by lateness too, but by far more than its own jump.
        stays = after.min() - before.min() > max(least_s, (np.median(after) - before.min()) / 4)
        if (whole and stays) or before.min() - after.max() > _WINDOW_S / 4:
            breaks.append(at)
    return breaks[1:]


def _jitter_s(indices: Array, late_s: Array, window: float) -> float:
    """The usual range of the lateness within a window."""
    starts = np.unique(np.searchsorted(indices, np.arange(0, indices[-1] + 1, window)))
    ranges_s = np.maximum.reduceat(late_s, starts) - np.minimum.reduceat(late_s, starts)
    return float(np.median(ranges_s)) if len(starts) > 2 else 0.0
