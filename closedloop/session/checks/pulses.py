"""Whether every pulse was within its limits, as the version that gave it meant them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.records import Threshold
from closedloop.core.target import PARAMETERS, Target
from closedloop.safety.trains import longest_train_s
from closedloop.session.checks.record import Record, Sent
from closedloop.session.differences import first_difference

_ROUNDING = 1e-6


@dataclass(frozen=True)
class _Rules:
    """What has changed between versions. Never edit an edition: sessions on disk are judged by it."""

    train_s: float
    """Pulses closer than this need limits that allow trains."""
    table_s: float
    """Pulses closer than this fall under the table of trains, if a threshold is known."""
    least_pause_s: float
    measured_threshold_binds: bool


_EDITIONS = {1: _Rules(1.0, 1.0, 1.0, False), 2: _Rules(1.05, 1.2, 5.0, True)}


@dataclass(frozen=True)
class _Given:
    sent: Sent
    fired_s: float
    count: int
    """With all that were given before it, asked for or not."""


def pulse_problem(record: Record) -> str:
    header = record.header
    rules = _EDITIONS.get(header.rules, _EDITIONS[max(_EDITIONS)])
    given = list(_given(record))
    measured = record.thresholds if rules.measured_threshold_binds else []
    problems = chain(
        _unmatched(record),
        _breaches(given, header.settings.safety, rules, "the protocol's", measured),
        _breaches(given, header.device.limits, rules, "the driver's", []),
        (
            f"pulse {each.sent.pulse.id} was beyond the stimulator: {problem}"
            for each in given
            for problem in _beyond_device(each.sent.pulse.target, header.device)
        ),
    )
    return next(problems, "")


def _unmatched(record: Record) -> Iterator[str]:
    """The limits are judged on the commands, so the trials must say the same."""
    sent, trials = {each.pulse.id: each.pulse for each in record.sent}, record.trials
    rows = {trial.attempt for trial in trials}
    if len(sent) < len(record.sent) or len(rows) < len(trials):
        yield "events.jsonl has a pulse or a trial twice"
    open_ids = [number for number in sent if number not in rows]
    for trial in trials:
        if pulse := sent.get(trial.attempt):
            own = {name: getattr(trial, name) for name in PARAMETERS}
            if difference := first_difference(own, pulse.target.model_dump(), "commanded"):
                yield f"trial {trial.attempt} differs from its pulse in {difference}"
        elif trial.status == "delivered" and open_ids:
            yield f"pulse {open_ids[0]} differs in id from trial {trial.attempt}, which has no command"
        elif trial.status == "delivered":
            yield f"trial {trial.attempt} was delivered, and events.jsonl has no command for it"
    if record.summary:
        yield from (f"pulse {number} has no trial" for number in open_ids)


def _given(record: Record) -> Iterator[_Given]:
    """A command with no outcome on record counts."""
    trials, sent = {trial.attempt: trial for trial in record.trials}, {each.pulse.id: each for each in record.sent}
    for pulse in record.commands:
        sent.setdefault(pulse.id, Sent(pulse, len(record.thresholds), record.run, record.journal_s))
    numbers = sorted(number for number in {*sent, *trials} if number not in trials or trials[number].given)
    for count, number in enumerate(numbers, 1):
        if number in sent:
            error_ms = trials[number].fire_error_ms if number in trials else None
            yield _Given(sent[number], sent[number].pulse.fire_s + (error_ms or 0.0) / 1e3, count)


def _bound(limits: Limits, earlier: list[Threshold]) -> Limits:
    """By the lowest resting threshold known by then; or, with none, by the lowest active one."""
    resting = [*filter(None, [limits.motor_threshold]), *(each.intensity for each in earlier if not each.active)]
    return limits.replace(motor_threshold=min(resting or [each.intensity for each in earlier], default=None))


def _breaches(
    given: list[_Given], stated: Limits, rules: _Rules, whose: str, measured: list[Threshold]
) -> Iterator[str]:
    timing = _Timing(rules)
    for each in given:
        limits = _bound(stated, measured[: each.sent.thresholds])
        for problem in (*_beyond_limits(each, limits), *timing.problems(each, limits)):
            yield f"pulse {each.sent.pulse.id} was outside {whose} limits: {problem}"


def _beyond_limits(given: _Given, limits: Limits) -> Iterator[str]:
    target = given.sent.pulse.target
    if given.count > limits.max_pulses:
        yield f"it is number {given.count}, and max_pulses is {limits.max_pulses}"
    if not (all(math.isfinite(getattr(target, name)) for name in PARAMETERS) and target.intensity > 0):
        yield f"its target is {target}"
    if target.intensity > (limits.max_intensity or math.inf):
        yield f"intensity {target.intensity:g} exceeds max_intensity {limits.max_intensity:g}"
    percent = 100 * target.intensity / (limits.motor_threshold or math.inf)
    if percent > limits.max_percent_mt + _ROUNDING:
        yield f"{percent:.1f}% of motor threshold exceeds max_percent_mt {limits.max_percent_mt:g}"
    for name, span, value in (("x_mm", limits.x_mm, target.x_mm), ("y_mm", limits.y_mm, target.y_mm)):
        if span and not span[0] <= value <= span[1]:
            yield f"{name} {value:g} is outside {span[0]:g} to {span[1]:g}"


def _beyond_device(target: Target, device: DeviceInfo) -> Iterator[str]:
    highest = device.max_intensity - device.intensity_drop_per_mm * math.hypot(target.x_mm, target.y_mm)
    if target.intensity > highest + _ROUNDING:
        yield f"intensity {target.intensity:g} exceeds its {highest:.4g} {device.intensity_unit}"
    if max(abs(target.x_mm), abs(target.y_mm)) > device.reach_mm:
        yield f"({target.x_mm:g}, {target.y_mm:g}) mm is beyond its reach of {device.reach_mm:g} mm"


class _Timing:
    """Intervals and trains, from when one pulse fired to when the next was due."""

    def __init__(self, rules: _Rules) -> None:
        self._rules = rules
        self._last: _Given | None = None
        self._train: tuple[float, float, float] | None = None
        """Its start, its shortest interval and its highest intensity."""

    def problems(self, given: _Given, limits: Limits) -> Iterator[str]:
        last, self._last, rules, pulse = self._last, given, self._rules, given.sent.pulse
        if last is None or last.sent.run != given.sent.run:
            self._train = None
            return
        interval_s = pulse.fire_s - last.fired_s
        if not interval_s >= limits.min_interval_s - _ROUNDING:
            yield f"{interval_s:.3f} s after the last pulse is below min_interval_s {limits.min_interval_s:g}"
            return
        if interval_s < rules.train_s - _ROUNDING and not limits.allows_trains:
            yield f"{interval_s:.3f} s after the last pulse is a train, which needs motor_threshold and train_pause_s"
        if interval_s >= max(limits.train_pause_s or 0.0, rules.least_pause_s) - _ROUNDING:
            self._train = None
        if self._train is None and interval_s >= rules.table_s - _ROUNDING:
            return
        start_s, shortest_s, highest = self._train or (last.fired_s, interval_s, last.sent.pulse.target.intensity)
        self._train = start_s, min(shortest_s, interval_s), max(highest, pulse.target.intensity)
        if limits.motor_threshold:
            rate_hz, percent = 1 / max(self._train[1], _ROUNDING), 100 * self._train[2] / limits.motor_threshold
            longest_s = longest_train_s(rate_hz, percent)
            if longest_s is None or pulse.fire_s - start_s > longest_s + _ROUNDING:
                allowed = "is off the safety table" if longest_s is None else f"may last {longest_s:g} s"
                yield f"a train at {rate_hz:.3g} Hz and {percent:.4g}% of motor threshold {allowed}"
