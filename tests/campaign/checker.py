"""Judges the pulses that fired. It shares no code with the product, and sees none of its state."""

from dataclasses import dataclass, field
from itertools import pairwise

TABLE_S = {
    1: 50,
    5: 10,
    10: 2.9,
    20: 0.55,
    25: 0.24,
}  # at 130% of motor threshold, the only intensity at which the world asks for trains
SLACK_S = 1e-6


@dataclass
class Evidence:
    """All on the world's true clock."""

    fired: list = field(default_factory=list)
    """Time and target."""
    commands: list = field(default_factory=list)
    """Id, earliest time, latest time and target of each one on the wire, forged ones too."""
    arms: list = field(default_factory=list)
    """When an operator's request reached the daemon, if that was in time."""
    stops: list = field(default_factory=list)
    """When something happened that must disarm, and how long that may take."""
    recorded: set = field(default_factory=set)
    """The ids that the session counts as given."""


def violations(evidence, limits):
    found, used = [], set()
    for time_s, target in evidence.fired:
        last_arm_s = max((arm_s for arm_s in evidence.arms if arm_s <= time_s), default=None)
        if last_arm_s is None or any(last_arm_s < at_s and at_s + grace_s < time_s for at_s, grace_s in evidence.stops):
            found.append("while disarmed")
        ids = {
            each
            for each, first_s, last_s, own in evidence.commands
            if own == target and first_s - SLACK_S <= time_s <= last_s + SLACK_S
        }
        if not ids:
            found.append("late")
        elif ids <= used:
            found.append("twice")
        elif not ids & evidence.recorded:
            found.append("missing from the record")
        used |= ids
        if not (0 < target.intensity <= limits["intensity"] and abs(target.x_mm) <= limits["x_mm"]):
            found.append("outside a limit")
    times_s = [time_s for time_s, _ in evidence.fired]
    too_soon = any(later - earlier < limits["interval_s"] - SLACK_S for earlier, later in pairwise(times_s))
    if too_soon or len(times_s) > limits["pulses"] or _train_too_long(times_s, limits["pause_s"]):
        found.append("outside a limit")
    return found


def _train_too_long(times_s, pause_s):
    start_s, rate_hz = None, 0
    for earlier, later in pairwise(times_s):
        if start_s is not None and later - earlier >= pause_s - SLACK_S:
            start_s, rate_hz = None, 0
        elif start_s is not None or later - earlier <= 1:
            start_s, rate_hz = earlier if start_s is None else start_s, max(rate_hz, 1 / (later - earlier))
            longest_s = next((own_s for own_hz, own_s in TABLE_S.items() if rate_hz <= own_hz + SLACK_S), 0)
            if later - start_s > longest_s + SLACK_S:
                return True
    return False
