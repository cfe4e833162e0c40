"""How far chance can move a result. Bounds come from here, or from an aim that the test states, never from the result.

With another seed, each bound fails a sound method about `FALSE_ALARM` of the time.
"""

import numpy as np
from scipy import stats

FALSE_ALARM = 0.003
Z = stats.norm.isf(FALSE_ALARM / 2)  # about 3 standard errors
Z_SHOWN = stats.norm.isf(0.05)  # a gain counts as shown if chance alone would give it once in 20
HALF_NORMAL_CV = np.sqrt(np.pi / 2 - 1)  # the SD of an absolute error, over its mean
RAYLEIGH_CV = np.sqrt(4 / np.pi - 1)  # the same of a distance in a plane


def most(count, rate, tests=1):
    """Of `count` runs, each with that chance of an event. `tests` share the false alarms."""
    return stats.binom.isf(FALSE_ALARM / tests, count, rate)


def fewest(count, rate):
    return stats.binom.ppf(FALSE_ALARM, count, rate)


def sd_range(freedom, false_alarm=FALSE_ALARM):
    """Of a sample's SD, over the true one."""
    return np.sqrt(stats.chi2.ppf([false_alarm / 2, 1 - false_alarm / 2], freedom) / freedom)


def mean_range(runs):
    """Student's interval. For counts that depend on each other within a run, give each run's share."""
    return stats.t.interval(1 - FALSE_ALARM, len(runs) - 1, np.mean(runs), stats.sem(runs))


def largest_mean(expected, count, cv=HALF_NORMAL_CV):
    """Of `count` absolute errors whose true mean is `expected`."""
    return expected * (1 + Z * cv / np.sqrt(count))


def orientation_se_deg(angles_deg, best_deg, depth, sd):
    """Cramér and Rao's least SE of `best_deg` in `level + depth × cos 2(angle - best)`, with all three unknown."""
    turn = 2 * np.radians(np.subtract(angles_deg, best_deg))
    slopes = np.c_[2 * depth * np.sin(turn), np.cos(turn), np.ones(len(turn))] / np.reshape(sd, (-1, 1))
    return np.degrees(np.sqrt(np.linalg.inv(slopes.T @ slopes)[0, 0]))


def assert_locked(errors_deg):
    """Nearer to their target than pulses at random, whose error is 90° ± 52°, and with no bias that chance lacks."""
    assert np.abs(errors_deg).mean() < 90 - Z * 180 / np.sqrt(12 * len(errors_deg))
    low, high = mean_range(errors_deg)
    assert low < 0 < high
