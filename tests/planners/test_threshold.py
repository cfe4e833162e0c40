"""The staircase, on muscles whose threshold is planted."""

import numpy as np
import pytest
from scipy.stats import ttest_rel

from closedloop import Trial, simulate
from closedloop.core.target import Target
from closedloop.planners.threshold.settings import ThresholdSettings
from closedloop.planners.threshold.staircase import Staircase
from tests.chance import fewest, mean_range
from tests.subjects import Muscle, mep_study

LEVELS = np.arange(30.0, 81)


def trial(intensity, size_uv):
    """A size of None is a rejected trial."""
    fields = {"attempt": 1, "stage": 1, "onset": 0, "status": "delivered"}
    return Trial(intensity=intensity, response=size_uv, accepted=size_uv is not None, **fields)


def plan_after(trials, present_uv=50.0, staircase=None):
    return (staircase or Staircase(Target(), LEVELS)).plan(trials, ThresholdSettings(), present_uv)


def play(respond, pulses=None):
    staircase, trials = Staircase(Target(), LEVELS), []
    while True:
        plan = plan_after(trials, staircase=staircase)
        if len(trials) == pulses or (plan.stop_reason and not pulses):
            return plan, trials
        trials.append(trial(plan.target.intensity, respond(plan.target.intensity, len(trials))))


def muscle(threshold, rng, floor_uv=8.0):
    """A power law, which is none of the staircase's curves. Its size is 50 µV at the threshold, floor included."""

    def respond(intensity, _):
        mep_uv = np.sqrt(50**2 - floor_uv**2) * (intensity / threshold) ** 14 * rng.lognormal(0, 0.8)
        return float(np.hypot(min(mep_uv, 4000), floor_uv * rng.lognormal(0, 0.15)))

    return respond


def samt(respond, pulses):
    estimate, answers = 30.0, []
    for pulse in range(pulses):
        answers.append(respond(round(estimate), pulse) >= 50)
        estimate += (-4.2 if answers[-1] else 4.2) / (1 + np.count_nonzero(np.diff(answers)))
    return estimate


def test_larger_meps_mean_a_lower_threshold():
    climb = [trial(intensity, 8.0) for intensity in (30, 35, 40)]
    small, large = (
        plan_after([*climb, *map(trial, (45, 50, 55, 55), sizes)]).threshold.intensity
        for sizes in ((8, 15, 60, 65), (30, 45, 300, 350))
    )
    assert large < 0.95 * small


def test_it_beats_samt_s_rule_without_bias_and_its_interval_covers():
    ours, theirs, covered = [], [], []
    for seed, threshold in enumerate(np.linspace(40, 70, 60)):
        found = play(muscle(threshold, np.random.default_rng(seed)), 15)[0].threshold
        ours.append(found.intensity / threshold - 1)
        theirs.append(samt(muscle(threshold, np.random.default_rng(seed)), 15) / threshold - 1)
        covered.append(found.interval[0] <= threshold <= found.interval[1])
    assert ttest_rel(np.abs(ours), np.abs(theirs), alternative="less").pvalue < 0.05
    low, high = mean_range(ours)
    assert low < 0 < high
    assert sum(covered) >= fewest(60, 0.9)


@pytest.mark.parametrize("at", range(4))
def test_one_spurious_response_does_not_hold_it_down(at):
    respond = muscle(62, np.random.default_rng(at))
    plan, _ = play(lambda intensity, pulse: 2000.0 if pulse == at else respond(intensity, pulse))
    assert plan.threshold.reliable
    assert plan.threshold.intensity == pytest.approx(62, rel=0.07)


def test_a_floor_near_an_mep_is_not_taken_for_the_foot_of_the_curve():
    found = [play(muscle(62, np.random.default_rng(seed), floor_uv=38))[0].threshold for seed in range(10)]
    assert np.median([each.intensity for each in found]) == pytest.approx(62, rel=0.04)


@pytest.mark.parametrize("noise_uv", [0, 5, 20, 35])
def test_a_lead_with_only_noise_gives_no_threshold(noise_uv):
    rng = np.random.default_rng(noise_uv)
    plan, _ = play(lambda *_: noise_uv * rng.lognormal(0, 0.15))
    assert plan.stop_reason == "out_of_range"
    assert plan.no_target
    assert not plan.threshold.reliable


def test_no_responses_make_it_rise_too_fast_or_after_a_rejected_trial():
    rng = np.random.default_rng(0)
    for _ in range(10):
        _, trials = play(lambda *_: rng.choice([None, 0.0, 8.0, 8.0, 49.0, 1e9]), 30)
        assert trials[0].intensity == 30
        assert (np.diff([each.intensity for each in trials]) <= [5 * each.accepted for each in trials[:-1]]).all()


def test_sizes_count_in_multiples_of_present_uv():
    plan, trials = play(muscle(55, np.random.default_rng(0)))
    assert plan_after([trial(each.intensity, 4 * each.response) for each in trials], 200.0) == plan


def test_a_plan_depends_only_on_the_trials_given():
    _, trials = play(muscle(55, np.random.default_rng(1)), 14)
    used = Staircase(Target(), LEVELS)
    left_out = [*trials[:7], trial(trials[7].intensity, None), *trials[8:]]
    for given, present_uv in ((trials[:9], 50), (trials, 50), (left_out, 50), (trials, 100), (trials[:3], 50)):
        assert plan_after(given, present_uv, used) == plan_after(given, present_uv)
    assert plan_after(left_out).threshold != plan_after(trials).threshold


def test_a_session_finds_the_threshold_from_the_emg():
    result = simulate(
        mep_study([{"kind": "stimulation", "where": "threshold", "measure": ["mep"]}]), subject=Muscle(57)
    )
    found = result.summary.threshold
    assert found.reliable
    assert found.intensity == pytest.approx(57, rel=0.03)
    assert found.interval[1] - found.interval[0] < 0.06 * 57  # presence alone cannot show so steep a curve so soon
    assert max(each.intensity for each in result.trials) <= 1.15 * 57
