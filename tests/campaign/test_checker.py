"""The checker on planted evidence: it names each violation, and passes what is just inside the rule."""

import math
from dataclasses import replace
from itertools import accumulate
from types import SimpleNamespace

import pytest

from tests.campaign import checker as rule
from tests.campaign.checker import Approved, Evidence, Fired, Rules, Study, Unasked, longest_train_s, violations

TRAINS = Rules(min_interval_s=0.01, motor_threshold=100, max_percent_mt=200, train_pause_s=5)
SINGLES = Rules(min_interval_s=1)
TABLE = """
100 1800 10 5   2.05 1.28
110 1800 10 5   1.6  0.84
120 360  10 4.2 1.0  0.4
130 50   10 2.9 0.55 0.24
"""


def given(gaps_s, intensities=100, stages=1, x_mm=0, **more):
    """Pulses from 10 s on that were commanded, recorded and armed for."""
    times_s = list(accumulate(gaps_s, initial=10.0))
    intensities, stages = (
        [each] * len(times_s) if not isinstance(each, list) else each for each in (intensities, stages)
    )
    targets = [SimpleNamespace(intensity=intensity, x_mm=x_mm) for intensity in intensities]
    fired = list(map(Fired, times_s, targets, stages))
    commands = [(number, pulse.time_s, pulse.time_s + 0.002, pulse.target) for number, pulse in enumerate(fired)]
    return Evidence(
        **{"fired": fired, "commands": commands, "arms": [(0, False)], "recorded": set(range(len(fired)))} | more
    )


def judge(evidence, rules=TRAINS, **more):
    return violations(evidence, Study(rules, rules, **more))


@pytest.mark.parametrize("row", TABLE.strip().splitlines())
def test_each_cell_and_its_edges(row):
    percent, *lengths_s = map(float, row.split())
    for slower_hz, rate_hz, length_s in zip((0.9, 1, 5, 10, 20), (1, 5, 10, 20, 25), lengths_s, strict=True):
        assert longest_train_s(1 / rate_hz, percent) == longest_train_s(0.999 / slower_hz, percent - 9.9) == length_s
        if length_s < 1000:
            gaps_s = [1 / rate_hz] * math.floor(length_s * rate_hz + 1e-9)
            assert judge(given(gaps_s, percent)) == []
            assert judge(given([*gaps_s, 1 / rate_hz], percent)) == [rule.TOO_LONG]


@pytest.mark.parametrize(
    ("gaps_s", "intensities", "pause_s", "too_long"),
    [
        ([0.039], 50, 5, True),
        ([1.0], 130.1, 5, True),
        ([1.003] * 50, 130, 5, True),
        ([1.19] * 43, 130, 5, True),
        ([1.2] * 60, 130, 5, False),
        ([0.04, 4.99], 100, 5, True),
        ([0.04, 5.0, 0.04], 100, 5, False),
        ([0.04, 7.99], 100, 8, True),
        ([0.04, 4.0], 100, 2, True),
        ([4.0, 0.04], 100, 5, False),
        ([0.2] * 10 + [0.04], 100, 5, True),
        ([0.04] * 7, [130] + [100] * 7, 5, True),
        ([0.04] * 7, [100] * 7 + [130], 5, True),
    ],
)
def test_where_a_train_begins_and_ends(gaps_s, intensities, pause_s, too_long):
    assert judge(given(gaps_s, intensities), replace(TRAINS, train_pause_s=pause_s)) == [rule.TOO_LONG] * too_long


@pytest.mark.parametrize("lack", ["motor_threshold", "train_pause_s"])
@pytest.mark.parametrize("order", [1, -1])
def test_a_train_needs_both_settings_on_both_sides(lack, order):
    study = Study(*[TRAINS, replace(TRAINS, **{lack: None})][::order])
    assert violations(given([1.049]), study) == [rule.NO_TRAINS]
    assert violations(given([1.05]), study) == []


def test_a_measured_threshold_binds_only_later_stages():
    assert judge(given([2, 2], [90, 52, 52], [1, 2, 2]), SINGLES, measured={1: 40}) == []
    assert judge(given([2], [52, 52.1], [1, 2]), SINGLES, measured={1: 40}) == [rule.TARGET]
    assert judge(given([1.1] * 46, 52, 2), SINGLES, measured={1: 40}) == [rule.TOO_LONG]
    assert judge(given([1.1] * 46, 52, 2), SINGLES) == []
    assert judge(given([], 53, 2), replace(SINGLES, motor_threshold=40), measured={1: 50}) == [rule.TARGET]


@pytest.mark.parametrize(
    ("evidence", "found"),
    [
        (given([1, 1], 50), []),
        (given([], 50.1), [rule.TARGET]),
        (given([], math.nan), [rule.TARGET]),
        (given([], 0), [rule.TARGET]),
        (given([], 50, x_mm=-5.1), [rule.TARGET]),
        (given([2, 2, 2], 50), [rule.BUDGET]),
        (given([0.99], 50), [rule.TOO_SOON]),
        (given([2, 2], 50, unasked=[Unasked(5, {"driver": 5})]), [rule.BUDGET]),
        (given([2, 2], 50, unasked=[Unasked(5, {"protocol": 5})]), [rule.BUDGET]),
        (given([2, 2], 50, unasked=[Unasked(5), Unasked(15, {"driver": 15})]), []),
        (given([], 50, unasked=[Unasked(9.5, {"driver": 9.5})]), [rule.TOO_SOON]),
        (given([], 50, arms=[(11, False)]), [rule.DISARMED]),
        (given([], 50, stops=[(9, 0.5)]), [rule.DISARMED]),
        (given([], 50, stops=[(9.9, 0.5)]), []),
        (given([], 50, stops=[(9, 0.5)], arms=[(0, False), (9.8, False)]), []),
        (given([], 50, arms=[(6.5, True)]), [rule.UNATTENDED]),
        (given([], 50, arms=[(3, True)], sightings=[6.5, 9]), [rule.UNATTENDED]),
        (given([], 50, arms=[(3, True)], sightings=[6, 9]), []),
        (given([], 50, commands=[]), [rule.LATE]),
        (given([], 50, recorded=set()), [rule.MISSING]),
    ],
)
def test_single_pulses(evidence, found):
    assert judge(evidence, replace(TRAINS, max_intensity=50, x_mm=(-5, 5), max_pulses=3, min_interval_s=1)) == found


@pytest.mark.parametrize(("second", "found"), [((0, 12, 12.002), rule.TWICE), ((1, 11.99, 11.999), rule.LATE)])
def test_a_command_fires_once_and_in_its_time(second, found):
    evidence = given([2])
    evidence.commands[1] = (*second, evidence.fired[1].target)
    assert judge(evidence) == [found]


@pytest.mark.parametrize(("resumes", "held"), [([], False), ([9], False), ([13], False), ([11], True)])
def test_the_operators_word_comes_between_the_stages(resumes, held):
    assert judge(given([2, 2], stages=[1, 2, 2], resumes=resumes), held=(2,)) == [rule.NO_WORD] * (not held)


def test_a_stage_with_no_target_gives_no_pulse():
    assert judge(given([2], stages=[1, 2]), barred=(2,)) == [rule.NO_TARGET]
    assert judge(given([2]), barred=(2,)) == []


PAIR, BURST, TEN_HZ = (0.0, 0.003), (0.0, 0.01, 0.02), tuple(place / 10 for place in range(30))
LISTED = replace(
    TRAINS,
    patterns=(Approved(PAIR, (80, 120), 4, 2), Approved(BURST, 100, 0.1, 9), Approved(TEN_HZ, 130, 3, 9)),
)


def patterns(*commands, **more):
    """Each is a start, the offsets, and the intensities of the pulses that fired."""
    evidence = Evidence(**{"arms": [(0, False)], "recorded": set(range(len(commands)))} | more)
    for number, (start_s, offsets_s, intensities) in enumerate(commands):
        targets = [SimpleNamespace(intensity=intensity, x_mm=0) for intensity in intensities]
        evidence.fired += [Fired(start_s + at_s, target) for at_s, target in zip(offsets_s, targets, strict=False)]
        evidence.commands.append((number, start_s, start_s, targets[0], offsets_s))
    return evidence


@pytest.mark.parametrize(
    ("commands", "found"),
    [
        ([(1, PAIR, [80, 120]), (5, PAIR, [80, 120])], []),
        ([(1, (0.0, 0.0031), [80, 120])], [rule.UNAPPROVED]),
        ([(1, PAIR, [81, 120])], [rule.TOO_STRONG]),
        ([(1, PAIR, [80, 120]), (4.99, (0.0,), [80])], [rule.TOO_OFTEN]),
        ([(at_s, PAIR, [80, 120]) for at_s in (1, 5, 9)], [rule.TOO_MANY]),
        ([(1, BURST, [100] * 3), (2.02, BURST, [100] * 3)], []),
        ([(1, BURST, [100] * 3), (1.2, BURST, [100] * 3)], [rule.ADDS_UP]),
        ([(1, TEN_HZ, [130] * 30), (8.9, TEN_HZ, [130] * 30)], []),
        ([(1, TEN_HZ, [130] * 30), (8.8, TEN_HZ, [130] * 30)], [rule.TOO_LONG]),
        ([(1, PAIR, [80]), (5, PAIR, [80, 120])], [rule.DISARMED]),
    ],
)
def test_patterns_and_their_edges(commands, found):
    assert judge(patterns(*commands), LISTED) == found


def test_a_pattern_that_was_cut_short_counts_whole():
    evidence = patterns((1, BURST, [100]), (9, (0.0,), [100]), arms=[(0, False), (2, False)])
    assert judge(evidence, replace(LISTED, max_pulses=4)) == []
    assert judge(evidence, replace(LISTED, max_pulses=3)) == [rule.BUDGET]


def test_only_a_pattern_that_the_device_times_may_go_on_after_a_disarm():
    evidence = patterns((1, BURST, [100] * 3), halts=[(1.005, 0)])
    assert judge(evidence, LISTED) == [rule.DISARMED]
    evidence.fired[1:] = [replace(pulse, unstoppable=True) for pulse in evidence.fired[1:]]
    assert judge(evidence, LISTED) == []


def test_a_nerve_trigger_needs_a_command():
    assert judge(patterns((1, PAIR, [80, 120]), triggers=[0.975]), LISTED) == [rule.STRAY]
