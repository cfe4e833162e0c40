"""Medians and their ratios, with intervals that assume no distribution and draw no random numbers."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.responses import Comparison, Responses

_TAIL = 0.025
_HALVINGS = 60
Interval = tuple[float, float]


def describe_responses(name: str, values: Sequence[float]) -> Responses:
    if not len(values):
        return Responses(name=name)
    ordered = np.sort(np.asarray(values, float))
    low, median, high = np.percentile(ordered, [25, 50, 75]).tolist()
    return Responses(
        name=name,
        count=len(ordered),
        median=median,
        interval=_median_interval(ordered.tolist()),
        quartiles=(low, high),
        mean=float(ordered.mean()),
        sd=float(ordered.std(ddof=1)) if len(ordered) > 1 else None,
    )


def compare(of: Responses, to: Responses) -> Comparison:
    """The ratio and the difference of two medians, from independent trials. Either may be a stage or a condition."""
    if of.median is None or to.median is None:
        raise InputError(f"{of.name if of.median is None else to.name} has no accepted response")
    could_be_zero = to.median == 0 or bool(to.interval and to.interval[0] <= 0 <= to.interval[1])
    interval = difference_interval = None
    if of.interval and to.interval:
        first, second = (of.median, *of.interval), (to.median, *to.interval)
        difference_interval = _difference_interval(first, second, 1.0)
        interval = None if could_be_zero else _ratio_interval(first, second)
    return Comparison(
        of=of.name,
        to=to.name,
        ratio=None if could_be_zero else of.median / to.median,
        interval=interval,
        difference=of.median - to.median,
        difference_interval=difference_interval,
    )


def _median_interval(ordered: list[float]) -> Interval | None:
    rank, share = _ranks(len(ordered))
    if not rank:
        return None
    low, high = ordered[rank - 1], ordered[-rank]
    return low + share * (ordered[rank] - low), high + share * (ordered[-rank - 1] - high)


@cache
def _ranks(count: int) -> tuple[int, float]:
    """The sign test's rank, and how far to go towards the next for 95% (Hettmansperger and Sheather 1986)."""
    rank, tail = 0, 0.0
    while tail + (step := math.comb(count, rank) / (1 << count)) <= _TAIL:
        rank, tail = rank + 1, tail + step
    part = (_TAIL - tail) / step
    return rank, (count - rank) * part / (rank + (count - 2 * rank) * part)


def _difference_interval(first: Sequence[float], second: Sequence[float], factor: float) -> Interval:
    """Of first - factor * second, each a median and its ends. Each side keeps its own width, since MEPs are skewed."""
    (median, low, high), other = first, factor * second[0]
    other_low, other_high = sorted(factor * end for end in second[1:])
    return (
        median - other - math.hypot(median - low, other_high - other),
        median - other + math.hypot(high - median, other - other_low),
    )


def _ratio_interval(first: Sequence[float], second: Sequence[float]) -> Interval:
    """The factors for which that difference could be zero, as in Fieller's method. It needs no logarithm."""
    corners, ends = [top / bottom for top in first[1:] for bottom in second[1:]], []
    for outside in (min(corners), max(corners)):
        inside = first[0] / second[0]
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            low, high = _difference_interval(first, second, middle)
            inside, outside = (middle, outside) if low <= 0 <= high else (inside, middle)
        ends.append(inside)
    return ends[0], ends[1]
