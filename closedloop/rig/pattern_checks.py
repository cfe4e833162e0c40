"""The conformance checks of patterns. They give only what the driver's own limits approve."""

import math
import re
from collections.abc import Iterator
from itertools import count

from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import UNCONFIRMED_LATE_S, Describe, Description, PulseReport
from closedloop.core.patterns import Ability, Approval, Pattern, timing_in_words
from closedloop.core.target import Target
from closedloop.rig.probe import Probe, require
from closedloop.safety.approvals import approval_of
from closedloop.safety.guard import pattern_refusal

_STOPPABLE_S = 0.15  # a shorter pattern may be over before a disarm arrives
_UNKNOWN_S = UNCONFIRMED_LATE_S + 0.1  # a driver takes a pattern that was cut short to have ended this much later
_TRIES = 5


def _approved(device: DeviceInfo, ability: Ability, intensity: float) -> Iterator[Pattern]:
    """The driver's approved patterns that it would give in this way, the shortest first."""
    for approval in sorted(device.limits.patterns, key=lambda each: (len(each.offsets_s), each.offsets_s[-1])):
        for first in (intensity, math.ceil(0.8 * intensity)):  # some ways serve only unequal pulses
            doses = ability.only_intensities or (min(first, intensity), *[intensity] * (len(approval.offsets_s) - 1))
            if len(doses) == len(approval.offsets_s):
                pattern = Pattern(offsets_s=approval.offsets_s, targets=tuple(Target(intensity=each) for each in doses))
                if device.ability_for(pattern) == ability:
                    yield pattern


def samples(device: DeviceInfo, intensity: float) -> dict[str, Pattern]:
    """One for each ability that has an approved pattern, by the ability's name."""
    found = {each.name: next(_approved(device, each, intensity), None) for each in device.abilities}
    for pattern in filter(None, found.values()):
        _check_dose(device, pattern, intensity)
    return {name: pattern for name, pattern in found.items() if pattern}


def stoppable(device: DeviceInfo, intensity: float) -> Pattern | None:
    patterns = (
        each for kind in device.abilities if kind.timed_by == "host" for each in _approved(device, kind, intensity)
    )
    if pattern := next((each for each in patterns if each.duration_s >= _STOPPABLE_S), None):
        _check_dose(device, pattern, intensity)
    return pattern


def _check_dose(device: DeviceInfo, pattern: Pattern, intensity: float) -> None:
    if refusal := pattern_refusal(device.limits.replace(max_intensity=intensity), pattern):
        raise InputError(
            f"{timing_in_words(pattern.offsets_s)} cannot be tried at --intensity {intensity:g}: {refusal}"
        )


def _unapproved(device: DeviceInfo, target: Target) -> Pattern:
    """One that the stimulator could give, if there is any, so that only the driver's list stands in its way."""
    candidates = [(0.0, gap_s) for gap_s in (0.01, 0.02, 0.05, 0.1, 1.0)] + [(0.0, 0.01, 0.02), (0.0, 0.02, 0.04)]
    candidates.append(next(each for ms in count(1) if not approval_of(device.limits, each := (0.0, ms / 1e3))))
    unlisted = [each for each in candidates if not approval_of(device.limits, each)]
    patterns = [Pattern(offsets_s=each, targets=(target,) * len(each)) for each in unlisted]
    return next(filter(device.ability_for, patterns), patterns[0])


def set_up(probe: Probe) -> None:
    """The probe approves one pattern more than the driver does."""
    device, limits = probe.device, probe.device.limits
    if not limits.patterns:
        return
    extra = Approval(
        offsets_s=_unapproved(device, probe.target).offsets_s, max_percent_mt=(250,), min_interval_s=1.1, max_count=1
    )
    probe.change_limits(
        patterns=(*limits.patterns, extra),
        train_pause_s=limits.train_pause_s,
        min_interval_s=max(limits.min_interval_s, 1.0),
    )
    if not device.single_pulses:
        probe.usual = next(iter(samples(device, probe.target.intensity).values()), None)


def never_gives_an_unapproved_pattern(probe: Probe) -> None:
    for pattern in (_unapproved(probe.device, probe.target), *[None] * (not probe.device.single_pulses)):
        probe.arm()
        report = probe.ask(probe.pulse(pattern=pattern), PulseReport)
        require(report.status == "refused" and not report.late, f"it was {report.status}")
        require(not probe.state().armed, "it stayed armed")


def gives_each_kind_of_pattern_whole(probe: Probe) -> str:
    tried = samples(probe.device, probe.target.intensity)
    for name, pattern in tried.items():
        before = _counted(probe)
        _pause(probe)
        probe.fires(pattern)
        spent = _counted(probe) - before
        require(spent == len(pattern.offsets_s), f"as {name}, it counted {spent} of {len(pattern.offsets_s)} pulses")
    return "; ".join(
        f"{each.name}: {timing_in_words(tried[each.name].offsets_s) if each.name in tried else 'none is approved'}"
        for each in probe.device.abilities
    )


def stops_a_pattern_when_disarmed(probe: Probe) -> str:
    if (pattern := stoppable(probe.device, probe.target.intensity)) is None:
        return f"not tried, since no approved pattern is timed by this computer and lasts {_STOPPABLE_S:g} s or more"
    before, pulses = _counted(probe), len(pattern.offsets_s)
    _pause(probe)
    for _ in range(_TRIES):
        probe.arm(pattern=pattern)
        pulse = probe.pulse(pattern=pattern)
        report = probe.outcome(pulse, disarm_s=pulse.fire_s + min(pattern.duration_s / 3, 0.5))
        if report.status != "refused":
            break
    cut = re.search(r"cut short after (\d+) pulse.*disarmed: conformance", report.reason)
    require(report.status == "unconfirmed" and cut, f"the pattern was {report.status}: {report.reason or 'it went on'}")
    require(_counted(probe) - before == pulses, "it did not count the whole pattern")
    given = int(cut[1]) if cut else pulses
    probe.asked, probe.cut_off = probe.asked + pulses, probe.cut_off + pulses - given
    probe.last_s = local_clock() + 2 * pattern.duration_s + _UNKNOWN_S + probe.rest_after_s(pattern)
    _pause(probe)
    return f"after {given} of {pulses} pulses"


def _counted(probe: Probe) -> int:
    description: Description = probe.ask(Describe(), Description)
    return description.pulses


def _pause(probe: Probe) -> None:
    """So that the next pulse makes no train with those before it."""
    probe.last_s += probe.device.limits.train_pause_s or 0.0
