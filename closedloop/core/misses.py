"""How far a simulated session's estimates lie from the subject's truth."""

import math

from closedloop.core.records import Summary
from closedloop.core.settings.stimulation import SearchSettings
from closedloop.core.target import Target, wrap_deg


def misses(summary: Summary, truth: Target, search: SearchSettings) -> dict[str, float]:
    """The truth is the place and orientation of the largest response, with the motor threshold as its intensity."""
    best, found = summary.best if search.goal != "minimise" else None, {}
    if best and "orientation_deg" in best.searched:
        turns = 2 if search.either_way else 1
        found["error_deg"] = abs(wrap_deg(turns * (best.orientation_deg - truth.orientation_deg))) / turns
    if best and (places := [name for name in best.searched if name.endswith("_mm")]):
        found["error_mm"] = math.hypot(*(getattr(best, name) - getattr(truth, name) for name in places))
    if summary.threshold:
        found["threshold_error_percent"] = 100 * abs(summary.threshold.intensity / truth.intensity - 1)
    return found
