"""Whether every pulse and pattern was within its limits, as the version that gave it meant them."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.messages import Pulse
from closedloop.core.patterns import Approval, Pattern, for_each, key_of, timing_in_words
from closedloop.core.records import Threshold
from closedloop.core.target import PARAMETERS, Target
from closedloop.session.checks.record import Record, Sent
from closedloop.session.checks.timing import ROUNDING, Rules, Timing
from closedloop.session.differences import first_difference

_EDITIONS = {1: Rules(1.0, 1.0, 1.0, False), 2: Rules(1.05, 1.2, 5.0, True)}


@dataclass(frozen=True)
class _Given:
    sent: Sent
    late_s: float
    count: int
    """Of its last pulse, with all that were given before it, asked for or not."""
    repeat: int
    """How often its pattern had been given, with this one."""
    threshold: float | None
    """The lowest that the protocol or the session knew by then."""

    @property
    def targets(self) -> tuple[Target, ...]:
        pulse = self.sent.pulse
        return pulse.pattern.targets if pulse.pattern else (pulse.target,)


def pulse_problem(record: Record) -> str:
    header, device = record.header, record.header.device
    rules = _EDITIONS.get(header.rules, _EDITIONS[max(_EDITIONS)])
    measured = record.thresholds if rules.measured_threshold_binds else []
    given = list(_given(record, measured))
    problems = chain(
        _unmatched(record),
        _breaches(given, header.settings.safety, rules, "the protocol's", measured),
        _breaches(given, device.limits, rules, "the driver's", [], approves=not device.takes_any_pattern),
        (
            f"pulse {each.sent.pulse.id} was beyond the stimulator: {problem}"
            for each in given
            for problem in _unable(each, device)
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
            own: dict[str, Any] = {name: getattr(trial, name) for name in PARAMETERS}
            own |= {"pattern": trial.pattern and trial.pattern.model_dump(), "nerve_s": trial.nerve_s}
            if difference := first_difference(own, _commanded(pulse), "commanded"):
                yield f"trial {trial.attempt} differs from its pulse in {difference}"
        elif trial.status == "delivered" and open_ids:
            yield f"pulse {open_ids[0]} differs in id from trial {trial.attempt}, which has no command"
        elif trial.status == "delivered":
            yield f"trial {trial.attempt} was delivered, and events.jsonl has no command for it"
    if record.summary:
        yield from (f"pulse {number} has no trial" for number in open_ids)


def _commanded(pulse: Pulse) -> dict[str, Any]:
    """As its trial should have it. That times the nerve from the test pulse, and the command from the first."""
    target, pattern = pulse.as_given()
    nerve_s = None if pulse.nerve_s is None else pulse.nerve_s - (pattern.test_s if pattern else 0.0)
    return target.model_dump() | {"pattern": pattern and pattern.model_dump(), "nerve_s": nerve_s}


def _given(record: Record, measured: list[Threshold]) -> Iterator[_Given]:
    """A command with no outcome on record counts, and a pattern counts whole."""
    trials, sent = {trial.attempt: trial for trial in record.trials}, {each.pulse.id: each for each in record.sent}
    for pulse in record.commands:
        sent.setdefault(pulse.id, Sent(pulse, len(record.thresholds), record.run, record.journal_s))
    count, repeats = 0, Counter[tuple[int, ...]]()
    for number in sorted(number for number in {*sent, *trials} if number not in trials or trials[number].given):
        pattern = (sent[number].pulse if number in sent else trials[number]).pattern
        key = key_of(pattern.offsets_s if pattern else [0.0])
        count += len(key)
        repeats[key] += 1
        if number in sent:
            error_ms = trials[number].fire_error_ms if number in trials else None
            known = _bound(record.header.settings.safety, measured[: sent[number].thresholds]).motor_threshold
            yield _Given(sent[number], (error_ms or 0.0) / 1e3, count, repeats[key], known)


def _bound(limits: Limits, earlier: list[Threshold]) -> Limits:
    """By the lowest resting threshold known by then; or, with none, by the lowest active one."""
    resting = [*filter(None, [limits.motor_threshold]), *(each.intensity for each in earlier if not each.active)]
    return limits.replace(motor_threshold=min(resting or [each.intensity for each in earlier], default=None))


def _breaches(
    given: list[_Given], stated: Limits, rules: Rules, whose: str, measured: list[Threshold], *, approves: bool = True
) -> Iterator[str]:
    """Without `approves`, these limits leave patterns to the protocol's, as the simulated coil's do."""
    timings: dict[int, Timing] = {}  # each run may have a clock of its own
    for each in given:
        pulse, limits = each.sent.pulse, _bound(stated, measured[: each.sent.thresholds])
        timing = timings.setdefault(each.sent.run, Timing(rules))
        targets = (pulse.target, pulse.as_given()[0], *each.targets)
        problems = [problem for target in targets for problem in _beyond_limits(target, limits)]
        if each.count > limits.max_pulses:
            problems.insert(0, f"it is number {each.count}, and max_pulses is {limits.max_pulses}")
        pulses, interval_s = [(0.0, each.targets[0].intensity)], 0.0
        if pulse.pattern and approves:
            approval = _approval(limits, pulse.pattern)
            problems += _unapproved(each, pulse.pattern, approval, limits)
            pulses = [(at_s, own.intensity) for at_s, own in zip(pulse.pattern.offsets_s, each.targets, strict=True)]
            interval_s = approval.min_interval_s if approval else 0.0
        problems += timing.problems(pulse.fire_s, each.late_s, pulses, interval_s, limits)
        if pulse.pattern and not approves:
            timing.after_unjudged(pulse.fire_s + each.late_s + pulse.duration_s, pulse.target.intensity)
        yield from (f"pulse {pulse.id} was outside {whose} limits: {problem}" for problem in problems)


def _approval(limits: Limits, pattern: Pattern) -> Approval | None:
    return next((each for each in limits.patterns if key_of(each.offsets_s) == key_of(pattern.offsets_s)), None)


def _unapproved(given: _Given, pattern: Pattern, approval: Approval | None, limits: Limits) -> Iterator[str]:
    name = f"the pattern of {timing_in_words(pattern.offsets_s)}"
    if approval is None:
        yield f"{name} is not approved"
        return
    if limits.motor_threshold is None:
        yield f"{name} needs a motor threshold"
        return
    if given.repeat > approval.max_count:
        yield f"{name} was given {given.repeat} times, and its max_count is {approval.max_count}"
    lowest = min(limits.motor_threshold, given.threshold or math.inf)
    ceilings = for_each(approval.max_percent_mt, len(pattern.targets))
    for number, (target, ceiling) in enumerate(zip(pattern.targets, ceilings, strict=True), 1):
        if (percent := 100 * target.intensity / lowest) > ceiling + ROUNDING:
            yield f"{name} has pulse {number} at {percent:.1f}% of motor threshold, above the approved {ceiling:g}%"


def _beyond_limits(target: Target, limits: Limits) -> Iterator[str]:
    if not (all(math.isfinite(getattr(target, name)) for name in PARAMETERS) and target.intensity > 0):
        yield f"its target is {target}"
    if target.intensity > (limits.max_intensity or math.inf):
        yield f"intensity {target.intensity:g} exceeds max_intensity {limits.max_intensity:g}"
    percent = 100 * target.intensity / (limits.motor_threshold or math.inf)
    if percent > limits.max_percent_mt + ROUNDING:
        yield f"{percent:.1f}% of motor threshold exceeds max_percent_mt {limits.max_percent_mt:g}"
    for name, span, value in (("x_mm", limits.x_mm, target.x_mm), ("y_mm", limits.y_mm, target.y_mm)):
        if span and not span[0] <= value <= span[1]:
            yield f"{name} {value:g} is outside {span[0]:g} to {span[1]:g}"


def _unable(given: _Given, device: DeviceInfo) -> Iterator[str]:
    pulse = given.sent.pulse
    for target in given.targets:
        yield from _beyond_device(target, device)
    if pulse.pattern and device.ability_for(pulse.pattern) is None:
        yield f"it cannot give {timing_in_words(pulse.pattern.offsets_s)} at those intensities and places"
    if pulse.nerve_s is not None and device.nerve_clear_s is None:
        yield "it has no output for a nerve stimulator"


def _beyond_device(target: Target, device: DeviceInfo) -> Iterator[str]:
    highest = device.max_intensity - device.intensity_drop_per_mm * math.hypot(target.x_mm, target.y_mm)
    if target.intensity > highest + ROUNDING:
        yield f"intensity {target.intensity:g} exceeds its {highest:.4g} {device.intensity_unit}"
    if max(abs(target.x_mm), abs(target.y_mm)) > device.reach_mm:
        yield f"({target.x_mm:g}, {target.y_mm:g}) mm is beyond its reach of {device.reach_mm:g} mm"
