"""Responses whose pattern depends on the target, and very long stages, on the head of `tests/scalp.py`."""

import numpy as np
import pytest

from closedloop import load_config, simulate
from closedloop.core.target import Target
from closedloop.measures.tep.matched import measure, turning
from closedloop.planners.search import belief, estimate
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.space import Axis
from simulators.subject import VirtualSubject
from tests.measures.test_matched import QUICK, run, sizes, snr
from tests.scalp import PLACES, TEN_TWENTY, Scalp
from tests.subjects import axis_error, column

SEEDS = range(4)


def early(time_s):
    wave = np.sin(2 * np.pi * (time_s - 0.012) / 0.046) * (time_s > 0.012) * np.exp(-time_s / 0.05)
    return wave / np.ptp(wave)


def slow(time_s):
    """Unlike P20-N40: a dip, and one broad wave."""
    return np.exp(-(((time_s - 0.045) / 0.016) ** 2)) - 0.4 * np.exp(-(((time_s - 0.018) / 0.007) ** 2))


def tuned(target, best_deg=70):
    return 1 + 0.5 * np.cos(2 * np.radians(target.orientation_deg - best_deg))


def with_turning_source(seed, wave):
    def response(time_s, target):
        angle = np.radians(target.orientation_deg)
        step = 0.025 * np.array([-np.sin(angle), np.cos(angle), 0])
        along = subject.patch(PLACES["Fz"] + step, 0.04) - subject.patch(PLACES["Fz"] - step, 0.04)
        return 8 * tuned(target) * np.outer(wave(time_s), subject.topography + along)

    subject = Scalp(seed=seed, size=lambda target: 0, extra=response)
    return subject


@pytest.mark.slow
@pytest.mark.parametrize("wave", [early, slow])
def test_a_source_that_turns_with_the_field_does_not_lead_the_search(wave):
    """13° is what the published method reaches on such a source."""
    errors_deg = [axis_error(run(with_turning_source(seed, wave)).best.orientation_deg, 70) for seed in SEEDS]
    assert np.mean(errors_deg) < 13


@pytest.mark.slow
def test_two_sources_whose_best_targets_differ_are_not_called_reliable():
    """The second is the larger over the scalp, but it looks like the ongoing EEG, so the filter prefers the first."""

    def second(time_s, target):
        size_uv = 40 * np.cos(np.radians(target.orientation_deg - 130)) ** 2
        return size_uv * np.outer(slow(time_s), subject.patch(PLACES["F3"], 0.06))

    subject = Scalp(size=lambda target: 30 * np.cos(np.radians(target.orientation_deg - 70)) ** 2, extra=second)
    best = run(subject).best
    assert (best.reliable, best.doubt) == (False, estimate.DISPUTED)


def test_a_strong_response_of_one_pattern_is_not_disputed():
    assert run(Scalp(size=lambda target: 40 * tuned(target))).best.reliable


def test_a_decay_that_reverses_with_the_field_costs_a_slow_response_little():
    def subject(decay_uv):
        leads_deg = np.random.default_rng(0).uniform(0, 360, len(TEN_TWENTY))

        def response(time_s, target):
            aims = decay_uv * np.cos(np.radians(target.orientation_deg - leads_deg))
            decay = np.outer((0.01 / np.maximum(time_s, 0.002)) ** 2, aims)
            return decay + 12 * tuned(target) * np.outer(slow(time_s), scalp.topography)

        scalp = Scalp(size=lambda target: 0, extra=response)
        return scalp

    def measured(decay_uv):
        trials = run(
            subject(decay_uv), {"stages.1.where": "map", "map.blocks": 1, "map.repeats": 2, "map.step_deg": 30}
        )
        given = trials.trials
        return snr(*np.array([(tuned(each), trials.summary.rescored[str(each.attempt)]) for each in given]).T, False)

    assert measured(90)[0] > 0.8 * measured(0)[0]


def test_chance_seldom_shows_another_pattern():
    rng, prior = np.random.default_rng(0), 0.9 ** np.arange(100)
    shown = []
    for _ in range(300):
        targets = [Target(orientation_deg=each) for each in rng.uniform(0, 360, 16)]
        seen = rng.standard_normal((16, 100)) + np.outer([9 * tuned(each) for each in targets], np.eye(100)[0])
        others = turning.OtherPatterns(seen, targets, np.ones(16), np.eye(100)[0], prior)
        shown.append(others.follow(turning.reversing(targets, np.ones(16))) or bool(others.surplus(np.eye(100))))
    assert np.mean(shown) < 0.02


def test_a_long_stage_stops_fitting_and_scores_later_trials_on_the_same_scale(monkeypatch):
    fitted, scoring = [], measure.Scoring
    monkeypatch.setattr(measure, "Scoring", lambda own, trials: fitted.append(len(trials)) or scoring(own, trials))
    for name, value in (("_ALWAYS_FITTED", 4), ("_MOST_FITTED", 30)):
        monkeypatch.setattr(measure, name, value)
    planted, measured = sizes(Scalp(size=lambda target: 12 * tuned(target)), {"map.repeats": 5})
    assert fitted == [1, 2, 3, 4, 10, 20, 30]
    errors = measured - planted * measured[:30].mean() / planted[:30].mean()
    assert abs(errors[30:].mean()) < 3 * errors.std() * np.sqrt(2 / 30)
    assert errors[30:].std() < 1.7 * errors[:30].std()  # F(29, 29) at 0.3%


@pytest.mark.parametrize("angles", [4, 180])
def test_pooled_trials_give_the_posterior_of_all(monkeypatch, angles):
    rng, axis = np.random.default_rng(1), Axis("orientation_deg", np.arange(0, 360, 2.0))
    points = rng.choice([10, 30, 55, 170] if angles == 4 else np.arange(180), 300)
    values = 3 + np.cos(2 * np.radians(axis.values[points] - 70)) + rng.standard_normal(300)
    seen = belief.Observations(points, values, np.ones(300), np.empty((300, 0)), 1.0)
    pooled = belief.Belief(shapes((axis,)), seen).draw(2000, rng)
    monkeypatch.setattr(belief, "MOST_GROUPS", 300)
    exact = belief.Belief(shapes((axis,)), seen).draw(2000, rng)
    assert (np.abs(pooled.mean(axis=0) - exact.mean(axis=0)) < exact.std(axis=0) / 2).all()
    assert pooled.std(axis=0) == pytest.approx(exact.std(axis=0), rel=0.25)


def test_the_hard_subject_has_the_sizes_of_raw_trials():
    quiet = {"artefacts": "recorded", "rate_hz": 5000, "tep_uv": 0, "snr": 100, "mu": 0, "mains_uv": 0}
    quiet |= {"blinks_per_min": 0, "decay_uv": 0, "muscle_uv": 0, "variability": 0}
    subject = VirtualSubject(load_config("tep-orientation", {f"simulation.{key}": own for key, own in quiet.items()}))
    rest = subject.read(10_000)[:, :64].astype(float)
    assert 20_000 < np.abs(rest.mean(axis=0)).max() <= 28_010
    assert (np.median(rest.std(axis=0)), rest.std(axis=0).max()) == pytest.approx((1.8, 7.5), rel=0.2)
    epochs = []
    for turn in range(12):
        subject.stimulate(2 + turn / 2, Target(orientation_deg=30 * turn, intensity=60))
        epochs.append(subject.read(2500)[:, :64] - rest.mean(axis=0))
    epochs = np.array(epochs)
    odd, even = np.abs(epochs[:6] - epochs[6:]) / 2, np.abs(epochs[:6] + epochs[6:]) / 2
    assert odd[:, 50].max() == pytest.approx(90, rel=0.3)
    assert 200 < even[:, 25:40].max() < 600
    assert 50 < even[:, 45:60].max() < 200


def test_a_late_marker_does_not_move_the_trial():
    hard = {"simulation.artefacts": "recorded", "simulation.channels": TEN_TWENTY, "simulation.rate_hz": 2000}
    result = simulate(
        load_config("tep-orientation", QUICK | hard | {"stages.1": {"kind": "stimulation", "pulses": 16}})
    )
    assert {trial.onset_source for trial in result.trials} == {"trigger", "artefact"}
    assert max(abs(trial.onset_lag_ms) for trial in result.trials) < 1.5
    assert np.isfinite(column(result, "tep_uv")).all()
