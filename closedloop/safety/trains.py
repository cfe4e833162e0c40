"""Longest safe single train: Rossi et al. 2009, Table 4, motor cortex. Taken second-hand."""

from bisect import bisect_left

_RATES_HZ = (1, 5, 10, 20, 25)
_PERCENT_MT = (100, 110, 120, 130)
_SECONDS = (
    (1800, 10, 5, 2.05, 1.28),
    (1800, 10, 5, 1.6, 0.84),
    (360, 10, 4.2, 1.0, 0.4),
    (50, 10, 2.9, 0.55, 0.24),
)


def longest_train_s(rate_hz: float, percent_mt: float) -> float | None:
    """Rate and intensity are rounded up. None: off the table."""
    row, column = bisect_left(_PERCENT_MT, round(percent_mt, 6)), bisect_left(_RATES_HZ, round(rate_hz, 6))
    if row == len(_PERCENT_MT) or column == len(_RATES_HZ):
        return None
    return float(_SECONDS[row][column])
