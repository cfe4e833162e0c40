"""How old the newest sample is when a pulse is decided, which is how far a phase must be forecast."""

from collections import deque
from statistics import median

LOOK_AHEAD_S = 0.02
"""A block decides on pulses up to this much later than the soonest. Beyond that, the next block has fresher data."""
_KEPT = 2000
_OLDEST_S = 0.25


def forecast_age_s(stamp_age_s: float, block_s: float, delay_s: float) -> float:
    """From the newest sample's event to the usual pulse, without `timing.lead_s`."""
    return round(min(max(0.0, stamp_age_s + delay_s), _OLDEST_S) + min(block_s, LOOK_AHEAD_S) / 2, 6)


class Ages:
    """Of the recent blocks: how old their stamps were on arrival, and their lengths."""

    def __init__(self, delay_s: float) -> None:
        self._delay_s, self._blocks = delay_s, deque[tuple[float, float]](maxlen=_KEPT)

    def add(self, stamp_age_s: float, block_s: float) -> None:
        self._blocks.append((stamp_age_s, block_s))

    def usual_s(self) -> float | None:
        if not self._blocks:
            return None
        stamp_ages_s, blocks_s = zip(*self._blocks, strict=True)
        return forecast_age_s(median(stamp_ages_s), median(blocks_s), self._delay_s)
