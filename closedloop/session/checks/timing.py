"""Whether pulses and patterns kept their intervals, and their trains the table. It shares no code with the guard."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

from closedloop.core.limits import Limits
from closedloop.safety.trains import longest_train_s

ROUNDING = 1e-6
_BURST_S = 0.04  # pulses closer than this are beyond the table, and only their approval covers them


@dataclass(frozen=True)
class Rules:
    """What has changed between versions. Never edit a released edition: sessions on disk are judged by it."""

    train_s: float
    """Pulses closer than this need limits that allow trains."""
    table_s: float
    """Pulses closer than this fall under the table of trains, if a threshold is known."""
    least_pause_s: float
    measured_threshold_binds: bool


@dataclass(frozen=True)
class _Run:
    """Pulses with no pause between them."""

    start_s: float
    end_s: float
    shortest_s: float
    highest: float
    is_train: bool


class Timing:
    """Intervals and trains, from when one command's last pulse fired to when the next command was due."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._last: _Run | None = None
        self._pattern: _Run | None = None
        """The last command's own end, if that was a pattern."""
        self._free_s = -math.inf

    def problems(
        self, due_s: float, late_s: float, pulses: Sequence[tuple[float, float]], interval_s: float, limits: Limits
    ) -> list[str]:
        """`pulses` are offsets and intensities, and `interval_s` is what a pattern's approval keeps clear."""
        runs = self._runs(due_s, pulses, limits)
        problems = list(self._too_soon(due_s, limits))
        own_end, joined = runs[-1], self._joined(runs[0], limits)
        for run in (joined or runs[0], *runs[1:]):
            problems += self._off_table(run, limits)
        last = joined if joined and len(runs) == 1 else replace(own_end, start_s=own_end.start_s + late_s)
        self._last, self._pattern = replace(last, end_s=last.end_s + late_s), own_end if len(pulses) > 1 else None
        self._free_s = due_s + late_s + interval_s
        return problems

    def after_unjudged(self, end_s: float, intensity: float) -> None:
        """These limits leave a pattern to others, so only its last pulse counts."""
        self._last, self._pattern, self._free_s = _Run(end_s, end_s, math.inf, intensity, False), None, -math.inf

    def _pause_s(self, limits: Limits) -> float:
        return max(limits.train_pause_s or 0.0, self._rules.least_pause_s)

    def _too_soon(self, due_s: float, limits: Limits) -> Iterator[str]:
        if self._last is None:
            return
        gap_s, pause_s = due_s - self._last.end_s, self._pause_s(limits)
        if not gap_s >= limits.min_interval_s - ROUNDING:
            yield f"{gap_s:.3f} s after the last pulse is below min_interval_s {limits.min_interval_s:g}"
        if self._pattern and due_s < self._free_s - ROUNDING:
            yield f"it came {self._free_s - due_s:.3f} s before the min_interval_s of the last pattern had passed"
        if self._pattern and self._pattern.is_train and gap_s < pause_s - ROUNDING:
            yield f"{gap_s:.3f} s after a train is less than the pause of {pause_s:g} s"

    def _runs(self, due_s: float, pulses: Sequence[tuple[float, float]], limits: Limits) -> list[_Run]:
        """Three pulses in a row at a rate of the table make their run a train."""
        runs, tabled_before = [_Run(due_s, due_s, math.inf, pulses[0][1], False)], False
        for (earlier_s, _), (offset_s, intensity) in pairwise(pulses):
            at_s, gap_s, run = due_s + offset_s, round(offset_s - earlier_s, 9), runs[-1]
            tabled = _BURST_S <= gap_s < self._rules.table_s
            if gap_s >= self._pause_s(limits):
                runs.append(_Run(at_s, at_s, math.inf, intensity, False))
            else:
                shortest_s = min(run.shortest_s, gap_s if gap_s >= _BURST_S else math.inf)
                is_train = run.is_train or (tabled and tabled_before)
                runs[-1] = _Run(run.start_s, at_s, shortest_s, max(run.highest, intensity), is_train)
            tabled_before = tabled
        return runs

    def _joined(self, new: _Run, limits: Limits) -> _Run | None:
        """The train that it makes with what came before, if any."""
        if (last := self._last) is None:
            return None
        gap_s = new.start_s - last.end_s
        if gap_s >= (self._pause_s(limits) if last.is_train or new.is_train else self._rules.table_s) - ROUNDING:
            return None
        shortest_s = min(last.shortest_s, gap_s, new.shortest_s)
        return _Run(last.start_s, new.end_s, shortest_s, max(last.highest, new.highest), True)

    def _off_table(self, run: _Run, limits: Limits) -> Iterator[str]:
        if not run.is_train:
            return
        if run.shortest_s < self._rules.train_s - ROUNDING and not limits.allows_trains:
            needs = "needs motor_threshold and train_pause_s"
            yield f"{run.shortest_s:.3f} s after the last pulse is a train, which {needs}"
        if limits.motor_threshold:
            rate_hz, percent = 1 / max(run.shortest_s, ROUNDING), 100 * run.highest / limits.motor_threshold
            longest_s = longest_train_s(rate_hz, percent)
            if longest_s is None or run.end_s - run.start_s > longest_s + ROUNDING:
                allowed = "is off the safety table" if longest_s is None else f"may last {longest_s:g} s"
                yield f"a train at {rate_hz:.3g} Hz and {percent:.4g}% of motor threshold {allowed}"
