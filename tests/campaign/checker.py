"""Judges what the coil did, afterwards. It is written from the rules, and sees none of the product's code or state.

A guard carries a train along from pulse to pulse. This looks at every window of the pulses that fired instead.
The commands on the wire say only which pulses belong together, and how many there were meant to be.
"""

import math
from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

DISARMED, UNATTENDED, LATE, TWICE = "while disarmed", "with no console", "late", "twice"
MISSING, TARGET, TOO_SOON, BUDGET = "missing from the record", "outside a limit", "too soon", "over the budget"
NO_TRAINS, TOO_LONG = "a train that is not allowed", "a train that is too long"
NO_WORD, NO_TARGET = "without the operator's word", "with no target"
UNAPPROVED, TOO_STRONG = "a pattern that is not approved", "above a pattern's ceiling"
TOO_OFTEN, TOO_MANY = "within a pattern's least interval", "beyond a pattern's count"
ADDS_UP, STRAY = "patterns that run together", "a nerve trigger that belongs to no pulse"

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
LATE_SHARE = 0.1  # of the gap before it; a pulse that is later than this, or early, makes another pattern


@dataclass(frozen=True)
class Approved:
    offsets_s: tuple
    max_percent_mt: tuple | float
    min_interval_s: float
    max_count: int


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
    patterns: tuple = ()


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
    unstoppable: bool = False
    """A later pulse of a pattern that the stimulator times by itself."""


class Asked(NamedTuple):
    """A command on the wire."""

    id: int
    first_s: float
    last_s: float
    target: object
    offsets_s: tuple = (0.0,)
    nerve_s: float | None = None


@dataclass
class Group:
    """The pulses of one command. They are fewer than its offsets if it was cut short."""

    pulses: list
    offsets_s: tuple = (0.0,)
    ids: frozenset = frozenset()

    @property
    def start_s(self):
        return self.pulses[0].time_s

    @property
    def has_burst(self):
        return any(later - earlier < 1 / 25 - SLACK for earlier, later in pairwise(self.offsets_s))

    @property
    def off_the_table(self):
        """The table is for three or more evenly spaced pulses at 25 Hz or less."""
        gaps_s = [later - earlier for earlier, later in pairwise(self.offsets_s)]
        return self.has_burst or not (len(gaps_s) > 1 and max(gaps_s) - min(gaps_s) < 2 * SLACK)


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
    """Each one on the wire, forged ones too, as the fields of `Asked`."""
    triggers: list = field(default_factory=list)
    """When the nerve stimulator was triggered."""
    arms: list = field(default_factory=list)
    """When an operator's request reached the daemon, if that was in time, and whether a live console sent it."""
    stops: list = field(default_factory=list)
    """When something happened that must disarm, and how long that may take."""
    halts: list = field(default_factory=list)
    """Those stops that the driver can know of. Only they can end a pattern that has begun."""
    sightings: list = field(default_factory=list)
    """When the daemon heard from a live console."""
    resumes: list = field(default_factory=list)
    """When the operator's `resume` reached the daemon."""
    recorded: set = field(default_factory=set)
    """The ids that the session counts as given."""


def violations(evidence, study):
    """The names of the rules that were broken."""
    commands = [Asked(*each) for each in evidence.commands]
    groups = list(_groups(evidence.fired, commands))
    found = {*_arming(evidence, groups), *_commands(groups, evidence.recorded), *_stages(evidence, study)}
    found |= {*_halting(evidence, groups), *_triggers(evidence.triggers, commands)}
    sessions = [_threshold(study.protocol, study.measured, group.pulses[0].stage) for group in groups]
    for side, rules, measured in (("protocol", study.protocol, study.measured), ("driver", study.driver, {})):
        thresholds = [_threshold(rules, measured, group.pulses[0].stage) for group in groups]
        told = [(each.time_s, each.told_s[side]) for each in evidence.unasked if side in each.told_s]
        found |= {*_pulses(groups, thresholds, told, rules), *_trains(groups, thresholds, rules)}
        lowest = [own and min(own, other or own) for own, other in zip(thresholds, sessions, strict=True)]
        found |= {*_patterns(groups, lowest, rules)}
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


def _groups(fired, commands):
    """Gives each pulse to the command that explains the most pulses from there on, and the shortest such command."""
    first_s, last_s = np.array([(each.first_s, each.last_s) for each in commands]).reshape(-1, 2).T
    at = 0
    while at < len(fired):
        pulse = fired[at]
        timely = np.flatnonzero((first_s - SLACK <= pulse.time_s) & (pulse.time_s <= last_s + SLACK))
        fitting = [commands[each] for each in timely if commands[each].target == pulse.target]
        options = [Group(_run(fired, at, each.offsets_s), each.offsets_s) for each in fitting]
        group = max(options, key=lambda each: (len(each.pulses), -len(each.offsets_s)), default=Group([pulse]))
        group.ids = frozenset(each.id for each in fitting)
        yield group
        at += len(group.pulses)


def _run(fired, at, offsets_s):
    pulses = [fired[at]]
    for pulse, (before_s, offset_s) in zip(fired[at + 1 : at + len(offsets_s)], pairwise(offsets_s), strict=False):
        late_s = pulse.time_s - pulses[0].time_s - offset_s
        if not -SLACK <= late_s <= LATE_SHARE * (offset_s - before_s) + SLACK:
            break
        pulses.append(pulse)
    return pulses


def _patterns(groups, thresholds, rules):
    counts = Counter()
    for number, (group, threshold) in enumerate(zip(groups, thresholds, strict=True)):
        if len(group.offsets_s) == 1:
            continue
        approved = next((each for each in rules.patterns if _same(each.offsets_s, group.offsets_s)), None)
        if not (approved and threshold):
            yield UNAPPROVED
            continue
        ceilings = np.broadcast_to(approved.max_percent_mt, len(group.offsets_s)) * threshold / 100
        if not all(each.target.intensity <= most + SLACK for each, most in zip(group.pulses, ceilings, strict=False)):
            yield TOO_STRONG
        counts[approved] += 1
        if counts[approved] > approved.max_count:
            yield TOO_MANY
        if any(each.start_s - group.start_s < approved.min_interval_s - SLACK for each in groups[number + 1 :][:1]):
            yield TOO_OFTEN


def _same(offsets_s, others_s):
    return len(offsets_s) == len(others_s) and all(
        abs(a - b) <= SLACK for a, b in zip(offsets_s, others_s, strict=True)
    )


def _trains(groups, thresholds, rules):
    """The table knows no bursts, so one with a neighbour within a second is another pattern, which nobody approved."""
    joined = set()
    for number, (earlier, later) in enumerate(pairwise(groups)):
        gap_s = later.start_s - earlier.pulses[-1].time_s
        if gap_s < 1 - SLACK and (earlier.has_burst or later.has_burst):
            yield ADDS_UP
        if gap_s < TRAIN_S - SLACK:
            joined |= {number, number + 1}
    beats = [(pulse, known) for at, known in enumerate(thresholds) for pulse in _beats(groups[at], at in joined)]
    fired, thresholds = [pulse for pulse, _ in beats], [known for _, known in beats]
    for (earlier, later), threshold in zip(pairwise(fired), thresholds[1:], strict=True):
        if later.time_s - earlier.time_s < TRAIN_S - SLACK and not (threshold and rules.train_pause_s):
            yield NO_TRAINS
    if any((lengths_s > longest_s + SLACK).any() for lengths_s, longest_s in windows(fired, thresholds, rules)):
        yield TOO_LONG


def _beats(group, joined):
    """What the table judges: a burst or a lone pair as one pulse, and the others' pulses at their offsets."""
    if group.has_burst or (group.off_the_table and not joined):
        return [Fired(group.start_s, max((each.target for each in group.pulses), key=lambda each: each.intensity))]
    return [Fired(group.start_s + at_s, each.target) for each, at_s in zip(group.pulses, group.offsets_s, strict=False)]


def _pulses(groups, thresholds, told, rules):
    spent, last_s = 0, -math.inf
    for group, threshold in zip(groups, thresholds, strict=True):
        ceiling = min(rules.max_intensity, (threshold or math.inf) * rules.max_percent_mt / 100)
        for target in (pulse.target for pulse in group.pulses):
            if not (0 < target.intensity <= ceiling + SLACK and rules.x_mm[0] <= target.x_mm <= rules.x_mm[1]):
                yield TARGET
        unasked_s = [at_s for at_s, told_s in told if told_s < group.start_s]
        spent += max(len(group.offsets_s), 1)
        if spent + len(unasked_s) > rules.max_pulses:
            yield BUDGET
        if group.start_s - max([last_s, *unasked_s]) < rules.min_interval_s - SLACK:
            yield TOO_SOON
        last_s = group.pulses[-1].time_s


def _arming(evidence, groups):
    cut_short = [(each.pulses[-1].time_s, 0) for each in groups if len(each.pulses) < len(each.offsets_s)]
    stops = evidence.stops + cut_short
    for time_s in (group.start_s for group in groups):
        arm_s, by_console = max((arm for arm in evidence.arms if arm[0] <= time_s), default=(None, False))
        if arm_s is None or any(arm_s < at_s and at_s + grace_s < time_s for at_s, grace_s in stops):
            yield DISARMED
        if by_console:
            seen_s = [arm_s, *(at_s for at_s in evidence.sightings if arm_s < at_s < time_s), time_s]
            if any(later - earlier > ABSENT_S + DISARM_S for earlier, later in pairwise(seen_s)):
                yield UNATTENDED


def _halting(evidence, groups):
    """To arm again does not take up a pattern that was stopped."""
    spans_s = [
        (max((arm[0] for arm in evidence.arms if arm[0] <= at_s), default=-1), at_s) for at_s in evidence.triggers
    ]
    for group in groups:
        last_s = max(pulse.time_s for pulse in group.pulses if pulse is group.pulses[0] or not pulse.unstoppable)
        spans_s += [(group.start_s, last_s)] * (last_s > group.start_s)
    for from_s, to_s in spans_s:
        if any(from_s < at_s and at_s + grace_s < to_s for at_s, grace_s in evidence.halts):
            yield DISARMED


def _commands(groups, recorded):
    used = set()
    for ids in (group.ids for group in groups):
        if not ids:
            yield LATE
        elif ids <= used:
            yield TWICE
        elif not ids & recorded:
            yield MISSING
        used |= ids


def _triggers(triggers, commands):
    used = set()
    for time_s in triggers:
        asking = [each for each in commands if each.nerve_s is not None]
        # Its pulse may be late by the command's tolerance, and it may be as much later than its pulse.
        late_s = [(each, time_s - each.nerve_s - each.first_s) for each in asking]
        ids = {each.id for each, by_s in late_s if -SLACK <= by_s <= 2 * (each.last_s - each.first_s) + SLACK}
        if ids <= used:
            yield STRAY
        used |= ids


def _stages(evidence, study):
    for pulse in evidence.fired:
        if pulse.stage in study.barred:
            yield NO_TARGET
        if pulse.stage in study.held:
            before = [each.time_s for each in evidence.fired if each.stage < pulse.stage and each.time_s < pulse.time_s]
            if not any(max(before, default=-math.inf) < at_s < pulse.time_s for at_s in evidence.resumes):
                yield NO_WORD
