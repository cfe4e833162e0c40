"""The train table of Rossi et al. 2009, cell by cell, and what the engine makes of it."""

import numpy as np
import pytest

from closedloop import InputError, load_config, simulate
from closedloop.core.limits import Limits
from closedloop.core.target import Target
from closedloop.safety.guard import Guard
from tests.subjects import Bench, Planted

RATES_HZ = (1, 5, 10, 20, 25)
TABLE_S = {
    100: (1800, 10, 5, 2.05, 1.28),
    110: (1800, 10, 5, 1.6, 0.84),
    120: (360, 10, 4.2, 1.0, 0.4),
    130: (50, 10, 2.9, 0.55, 0.24),
}
CELLS = [(row, column) for row in range(4) for column in range(5)]
PERCENTS = list(TABLE_S)
WIDE = {"min_interval_s": 0.01, "motor_threshold": 100, "train_pause_s": 5, "max_pulses": 10**6, "max_percent_mt": 250}


def cell_s(row, column):
    return TABLE_S[PERCENTS[row]][column] if row < 4 and column < 5 else 0


def longest_run_s(rate_hz, percent, **limits):
    guard, target = Guard(Limits(**WIDE | limits)), Target(intensity=percent)
    while guard.pulses < 3000 and not guard.refusal(100 + guard.pulses / rate_hz, target):
        guard.record(100 + guard.pulses / rate_hz, target)
    return (guard.pulses - 1) / rate_hz


def assert_lasts(rate_hz, percent, allowed_s):
    """To the last pulse that fits."""
    assert allowed_s - 1 / rate_hz + 1e-6 < longest_run_s(rate_hz, percent) <= allowed_s + 1e-6


@pytest.mark.parametrize(("row", "column"), CELLS)
def test_every_cell_of_the_train_table_and_its_edges(row, column):
    rate_hz, percent = RATES_HZ[column], PERCENTS[row]
    assert_lasts(rate_hz, percent, cell_s(row, column))
    assert_lasts(0.99 * rate_hz, percent - 0.1, cell_s(row, column))
    assert_lasts(1.01 * rate_hz, percent, cell_s(row, column + 1))
    assert_lasts(rate_hz, percent + 0.1, cell_s(row + 1, column))


@pytest.mark.parametrize("interval_s", [1.003, 1.049, 1.05, 1.19])
def test_the_first_column_holds_near_1_hz(interval_s):
    assert_lasts(1 / interval_s, 130, 50)


def test_beyond_the_table_only_the_interval_and_the_budget_hold():
    assert longest_run_s(1 / 1.2, 200) == pytest.approx(2999 * 1.2)
    assert longest_run_s(1 / 1.05, 60, motor_threshold=None) == pytest.approx(2999 * 1.05)
    assert longest_run_s(1 / 1.04, 60, motor_threshold=None) == 0


@pytest.mark.parametrize("pause_s", [None, 1.01])
def test_no_pause_under_5_s_ends_a_train(pause_s):
    guard, target = Guard(Limits(**WIDE | {"train_pause_s": pause_s})), Target(intensity=130)
    for pulse in range(46):
        guard.record(1.1 * pulse, target)
    assert "may last 50 s" in guard.refusal(guard.last_s + 4.99, target)
    assert not guard.refusal(guard.last_s + 5.001, target)


def paced(interval_s, percent, **more):
    stages = [{"kind": "stimulation", "measure": [], "pulses": 120}]
    safety = {"safety.motor_threshold": 40, "safety.train_pause_s": 5, "safety.min_interval_s": 0.4}
    timing = {"timing.interval_s": interval_s, "timing.jitter_s": 0, "simulation.block_s": 0.05}
    own = {"stages": stages, "target.intensity": 0.4 * percent}
    return load_config("tep-orientation-tervo", safety | timing | own | more)


@pytest.mark.parametrize("jitter_s", [0, 0.3])
def test_a_session_at_1_hz_pauses_where_the_table_says(jitter_s):
    subject = Planted()
    simulate(paced(1.0, 130, **{"timing.jitter_s": jitter_s}), subject=subject)
    times_s = np.array([time_s for time_s, _ in subject.pulses])
    runs = np.split(times_s, np.flatnonzero(np.diff(times_s) >= 5) + 1)
    trains = [run[np.argmax(np.diff(run) < 1.2) :] for run in runs]  # each begins at its first close pair
    assert len(times_s) == 120
    assert 48 < max(np.ptp(train) for train in trains) <= 50


@pytest.mark.parametrize(
    ("interval_s", "percent", "more", "cause"),
    [
        (0.5, 200, {"safety.max_percent_mt": 200}, "off the safety table"),
        (None, 200, {"safety.max_percent_mt": 200}, "off the safety table"),
        (1.1, 131, {"safety.max_percent_mt": 200}, "off the safety table"),
        (1.0, 100, {"safety.train_pause_s": 1.01}, "the least pause between trains is 5 s"),
        (1.01, 100, {"safety.motor_threshold": None}, "makes a train"),
    ],
)
def test_a_train_off_the_table_is_refused_before_any_pulse(interval_s, percent, more, cause):
    subject, config = Planted(), paced(interval_s, percent, **more)
    with pytest.raises(InputError, match=cause):
        simulate(config, subject=subject)
    assert subject.position == 0


def test_the_operator_cannot_set_a_pace_off_the_table():
    bench = Bench(paced(2.0, 200, **{"safety.max_percent_mt": 200})).begin()
    bench.command("set", "timing.interval_s=0.5")
    bench.run(7)
    assert "off the safety table" in bench.said("denied")[0]
    assert np.diff(bench.fired).min() >= 2
