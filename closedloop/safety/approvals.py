"""Whether a pattern is one that the lab has approved, and which of its stretches are trains."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from closedloop.core.limits import NEAR_TRAIN_INTERVAL_S, Limits
from closedloop.core.patterns import Approval, approved_gaps_s, for_each, key_of, timing_in_words

FASTEST_TRAIN_GAP_S = 0.04  # the table ends at 25 Hz; closer pulses are a burst, which only an approval covers


@dataclass(frozen=True)
class Stretch:
    """Pulses with no pause between them."""

    start_s: float
    end_s: float
    shortest_interval_s: float
    """Not counting those within a burst."""
    highest_intensity: float
    is_train: bool = False

    def joined(self, later: "Stretch") -> "Stretch":
        gap_s = max(later.start_s - self.end_s, 1e-9)
        shortest_s = min(self.shortest_interval_s, gap_s, later.shortest_interval_s)
        return Stretch(
            self.start_s, later.end_s, shortest_s, max(self.highest_intensity, later.highest_intensity), True
        )


def stretches(fire_s: float, offsets_s: Sequence[float], intensities: Sequence[float], pause_s: float) -> list[Stretch]:
    """A pattern, split at its pauses. Three pulses in a row at a rate of the table make their stretch a train."""
    gaps = approved_gaps_s(offsets_s)
    edges = [0, *(place for place, gap_s in enumerate(gaps, 1) if gap_s >= pause_s), len(offsets_s)]
    found = []
    for first, stop in pairwise(edges):
        own = gaps[first : stop - 1]
        on_table = [FASTEST_TRAIN_GAP_S <= gap_s < NEAR_TRAIN_INTERVAL_S for gap_s in own]
        found.append(
            Stretch(
                fire_s + offsets_s[first],
                fire_s + offsets_s[stop - 1],
                min((gap_s for gap_s in own if gap_s >= FASTEST_TRAIN_GAP_S), default=math.inf),
                max(intensities[first:stop]),
                any(one and next_one for one, next_one in pairwise(on_table)),
            )
        )
    return found


def has_burst(offsets_s: Sequence[float]) -> bool:
    return min(approved_gaps_s(offsets_s)) < FASTEST_TRAIN_GAP_S


def approval_of(limits: Limits, offsets_s: Sequence[float]) -> Approval | None:
    key = key_of(offsets_s)
    return next((each for each in limits.patterns if key_of(each.offsets_s) == key), None)


def approval_refusal(limits: Limits, offsets_s: Sequence[float], percents_mt: Sequence[float]) -> str:
    """Why these limits do not approve those pulses, or an empty string."""
    if (approval := approval_of(limits, offsets_s)) is None:
        return f"the pattern of {timing_in_words(offsets_s)} is not among the approved `patterns`"
    ceilings = for_each(approval.max_percent_mt, len(offsets_s))
    for number, (percent, ceiling) in enumerate(zip(percents_mt, ceilings, strict=True), 1):
        if not round(percent, 9) <= ceiling:
            return (
                f"pulse {number} of the pattern is {percent:.1f}% of motor threshold, above the approved {ceiling:g}%"
            )
    return ""
