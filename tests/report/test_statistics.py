"""The intervals of medians and of their ratios, on planted truths."""

import numpy as np
import pytest
from scipy.stats import mstats

from closedloop.stages.statistics import compare, describe_responses

DRAWS = {
    "skewed": lambda rng, count: 500 * rng.lognormal(0, 0.8, count),
    "some negative": lambda rng, count: rng.normal(5, 4, count),
    "mostly negative": lambda rng, count: rng.normal(-5, 3, count),
    "heavy tails": lambda rng, count: 5 + 2 * rng.standard_t(2, count),
}


def coverage(kind, count, ratio, repeats=500):
    """Where no interval is given, nothing false is claimed."""
    rng, draw, missed = np.random.default_rng(count), DRAWS[kind], 0
    for _ in range(repeats):
        found = compare(describe_responses("", ratio * draw(rng, count)), describe_responses("", draw(rng, count)))
        missed += bool(found.interval) and not found.interval[0] <= ratio <= found.interval[1]
    return 1 - missed / repeats


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize(("count", "ratio"), [(10, 1), (20, 1), (20, 1.5), (60, -0.5)])
def test_the_interval_holds_the_planted_ratio_19_times_in_20(kind, count, ratio):
    assert 0.92 <= coverage(kind, count, ratio) <= 0.99


def test_the_medians_interval_is_scipys():
    values = np.random.default_rng(0).lognormal(size=20)
    assert describe_responses("", values).interval == pytest.approx(mstats.median_cihs(values))


def test_there_is_no_ratio_to_what_could_be_zero_and_no_interval_of_five():
    found = compare(describe_responses("", np.arange(20.0) + 30), describe_responses("", np.arange(20.0) - 9))
    assert (found.ratio, found.interval, found.difference) == (None, None, 39)
    assert 30 < found.difference_interval[0] < 39
    few = compare(describe_responses("", [2, 4, 6, 8, 10]), describe_responses("", [3]))
    assert (few.ratio, few.interval) == (2, None)
