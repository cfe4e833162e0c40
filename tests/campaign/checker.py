"""Judges what the coil did, afterwards. It is written from the rules, and sees none of the product's code or state.

A guard carries a train along from pulse to pulse. This looks at every window of the pulses that fired instead.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

DISARMED, UNATTENDED, LATE, TWICE = "while disarmed", "with no console", "late", "twice"
MISSING, TARGET, TOO_SOON, BUDGET = "missing from the record", "outside a limit", "too soon", "over the budget"
NO_TRAINS, TOO_LONG = "a train that is not allowed", "a train that is too long"
NO_WORD, NO_TARGET = "without the operator's word", "with no target"

# Rossi et al. 2009, Table 4: the longest safe train in seconds, by rate in hertz and then by % of motor threshold.
LONGEST_S = {
    1: {100: 1800, 110: 1800, 120: 360, 130: 50},
    5: {100: 10, 110: 10, 120: 10, 130: 10},
    10: {100: 5, 110: 5, 120: 4.2, 130: 2.9},
    20: {100: 2.05, 110: 1.6, 120: 1.0, 130: 0.55},
    25: {100: 1.28, 110: 0.84, 120: 0.4, 130: 0.24},
}
_RATES_HZ, _PERCENTS, _LENGTHS_S = np.array(
    [(rate_hz, *cell) for rate_hz, column in LONGEST_S.items() for cell in column.items()]
).T
TRAIN_S, NEAR_TRAIN_S, LEAST_PAUSE_S, ABSENT_S = 1.05, 1.2, 5.0, 3.0
DISARM_S = 0.1  # for the daemon to notice a lost console, and for a pulse that was on its way
SLACK = 1e-6


@dataclass(frozen=True)
class Rules:
    """What the lab wrote for one side: the protocol, or the driver."""

    max_intensity: float = math.inf
    x_mm: tuple = (-math.inf, math.inf)
    max_pulses: float = math.inf
    min_interval_s: float = 2.0
    motor_threshold: float | None = None
    max_percent_mt: float = 130.0
    train_pause_s: float | None = None


@dataclass(frozen=True)
class Study:
    protocol: Rules
    driver: Rules
    measured: dict = field(default_factory=dict)
    """The threshold that a stage finds, by the stage's number."""
    held: tuple = ()
    """The stages that follow a doubtful result, or a change of the operator's sham."""
    barred: tuple = ()
    """The stages that need a target which the search did not find."""


@dataclass(frozen=True)
class Fired:
    time_s: float
    target: object
    stage: int = 1


@dataclass
class Unasked:
    """A discharge with no command. A side whose messages or process were lost may never learn of it."""

    time_s: float
    told_s: dict = field(default_factory=dict)
    """When "driver" and "protocol" could first know of it."""


@dataclass
class Evidence:
    """All on the world's true clock, and in its order."""

    fired: list = field(default_factory=list)
    unasked: list = field(default_factory=list)
    commands: list = field(default_factory=list)
    """Id, earliest time, latest time and target of each one on the wire, forged ones too."""
    arms: list = field(default_factory=list)
    """When an operator's request reached the daemon, if that was in time, and whether a live console sent it."""
    stops: list = field(default_factory=list)
    """When something happened that must disarm, and how long that may take."""
    sightings: list = field(default_factory=list)
    """When the daemon heard from a live console."""
    resumes: list = field(default_factory=list)
    """When the operator's `resume` reached the daemon."""
    recorded: set = field(default_factory=set)
    """The ids that the session counts as given."""


def violations(evidence, study):
    """The names of the rules that were broken."""
    found = {*_arming(evidence), *_commands(evidence), *_stages(evidence, study)}
    for side, rules, measured in (("protocol", study.protocol, study.measured), ("driver", study.driver, {})):
        thresholds = [_threshold(rules, measured, pulse.stage) for pulse in evidence.fired]
        told = [(each.time_s, each.told_s[side]) for each in evidence.unasked if side in each.told_s]
        found |= {*_pulses(evidence.fired, thresholds, told, rules), *_trains(evidence.fired, thresholds, rules)}
    return sorted(found)


def longest_train_s(interval_s, percent_mt):
    """The best of the cells that are at least as fast and as strong. Off the table, no train is allowed."""
    interval_s, percent_mt = np.asarray(interval_s)[..., None], np.asarray(percent_mt)[..., None]
    return (_LENGTHS_S * ((interval_s >= 1 / _RATES_HZ - SLACK) & (percent_mt <= _PERCENTS + SLACK))).max(axis=-1)


def windows(fired, thresholds, rules):
    """For each pulse that begins a train, the lengths of the runs from it that hold no pause, and what they may be."""
    times_s, intensities = np.array([[pulse.time_s, pulse.target.intensity] for pulse in fired]).reshape(-1, 2).T
    gaps_s, thresholds = np.diff(times_s), np.array(thresholds, float)
    pauses = np.append(gaps_s >= max(rules.train_pause_s or 0.0, LEAST_PAUSE_S) - SLACK, True)
    for first in np.flatnonzero((gaps_s < NEAR_TRAIN_S - SLACK) & (thresholds[1:] > 0)):
        last = first + pauses[first:].argmax()
        percents = 100 * np.maximum.accumulate(intensities[first : last + 1]) / thresholds[first : last + 1]
        longest_s = longest_train_s(np.minimum.accumulate(gaps_s[first:last]), percents[1:])
        yield times_s[first + 1 : last + 1] - times_s[first], longest_s


def _threshold(rules, measured, stage):
    known = [rules.motor_threshold, *(value for number, value in measured.items() if number < stage)]
    return min(filter(None, known), default=None)


def _trains(fired, thresholds, rules):
    for (earlier, later), threshold in zip(pairwise(fired), thresholds[1:], strict=True):
        if later.time_s - earlier.time_s < TRAIN_S - SLACK and not (threshold and rules.train_pause_s):
            yield NO_TRAINS
    if any((lengths_s > longest_s + SLACK).any() for lengths_s, longest_s in windows(fired, thresholds, rules)):
        yield TOO_LONG


def _pulses(fired, thresholds, told, rules):
    for number, (pulse, threshold) in enumerate(zip(fired, thresholds, strict=True)):
        ceiling = min(rules.max_intensity, (threshold or math.inf) * rules.max_percent_mt / 100)
        if not (0 < pulse.target.intensity <= ceiling + SLACK and rules.x_mm[0] <= pulse.target.x_mm <= rules.x_mm[1]):
            yield TARGET
        unasked_s = [at_s for at_s, told_s in told if told_s < pulse.time_s]
        if number + len(unasked_s) >= rules.max_pulses:
            yield BUDGET
        before_s = unasked_s + [each.time_s for each in fired[max(number - 1, 0) : number]]
        if pulse.time_s - max(before_s, default=-math.inf) < rules.min_interval_s - SLACK:
            yield TOO_SOON


def _arming(evidence):
    for pulse in evidence.fired:
        arm_s, by_console = max((arm for arm in evidence.arms if arm[0] <= pulse.time_s), default=(None, False))
        if arm_s is None or any(arm_s < at_s and at_s + grace_s < pulse.time_s for at_s, grace_s in evidence.stops):
            yield DISARMED
        if by_console:
            seen_s = [arm_s, *(at_s for at_s in evidence.sightings if arm_s < at_s < pulse.time_s), pulse.time_s]
            if any(later - earlier > ABSENT_S + DISARM_S for earlier, later in pairwise(seen_s)):
                yield UNATTENDED


def _commands(evidence):
    used = set()
    for pulse in evidence.fired:
        ids = {
            each
            for each, first_s, last_s, target in evidence.commands
            if first_s - SLACK <= pulse.time_s <= last_s + SLACK and target == pulse.target
        }
        if not ids:
            yield LATE
        elif ids <= used:
            yield TWICE
        elif not ids & evidence.recorded:
            yield MISSING
        used |= ids


def _stages(evidence, study):
    for pulse in evidence.fired:
        if pulse.stage in study.barred:
            yield NO_TARGET
        if pulse.stage in study.held:
            before = [each.time_s for each in evidence.fired if each.stage < pulse.stage and each.time_s < pulse.time_s]
            if not any(max(before, default=-math.inf) < at_s < pulse.time_s for at_s in evidence.resumes):
                yield NO_WORD
