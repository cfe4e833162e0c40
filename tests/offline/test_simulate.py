import numpy as np
import pytest

import closedloop
from closedloop import InputError, simulate
from closedloop.planners.map.planner import summarise
from tests.subjects import Planted, axis_error, config


@pytest.mark.slow
@pytest.mark.parametrize(("best_deg", "rate_hz"), [(2, 1000), (70, 5000), (250, 250)])
def test_the_published_search_finds_a_planted_orientation(best_deg, rate_hz, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    subject = Planted(best_deg, rate_hz=rate_hz)
    result = simulate("tep-orientation-tervo", subject=subject, seed=best_deg)
    assert axis_error(result.best.orientation_deg, best_deg) < 10
    assert result.best.reliable
    assert result.stop_reason == "converged" or result.pulses == 60  # it may keep swapping two equal maxima
    assert 30 <= result.pulses == len(subject.pulses) <= 60
    assert abs(result.trials[0].orientation_deg - result.trials[1].orientation_deg) == 180
    assert np.diff([onset_s for onset_s, _ in subject.pulses]).min() >= 2
    assert not list(tmp_path.iterdir())


def test_a_model_without_noise_is_allowed():
    result = simulate(config(), subject=Planted(noise_uv=0))
    assert axis_error(result.best.orientation_deg, 70) < 5
    assert result.stop_reason == "converged"


def test_no_response_is_marked_unreliable():
    assert not simulate(config(), subject=Planted(size_uv=0)).best.reliable


def test_the_seed_decides_everything():
    first, again, other = (simulate(config({"search.max_pulses": 4}), seed=seed) for seed in (None, 0, 1))
    assert first == again
    assert first.trials[0].orientation_deg != other.trials[0].orientation_deg
    assert axis_error(first.truth.orientation_deg, first.trials[0].orientation_deg) > 1


@pytest.mark.parametrize(("count", "pulses", "reason"), [("accepted", 9, "budget"), ("pulses", 4, "max_pulses")])
def test_a_search_ends_even_if_every_trial_is_rejected(count, pulses, reason):
    overrides = {"tep.reject_uv": 0.1, "safety.max_pulses": 9, "search.max_pulses": 4, "search.count": count}
    result = simulate(config(overrides), subject=Planted())
    assert (result.pulses, result.stop_reason, result.best.reliable) == (pulses, reason, False)


@pytest.mark.parametrize(("limit_s", "least_s"), [(4.0, 4.0), (1.2, 1.2), (0.5, 1.0)])
def test_the_pace_follows_the_safety_interval_and_makes_no_train(limit_s, least_s):
    result = simulate(config({"safety.min_interval_s": limit_s, "search.max_pulses": 8}), subject=Planted())
    intervals_s = np.diff([trial.onset for trial in result.trials])
    assert least_s < intervals_s.min() < intervals_s.max() < least_s + 0.45


def test_stages_run_in_order_and_use_the_search_result():
    stages = [
        {"kind": "stimulation", "where": "search"},
        {"kind": "rest", "duration_s": 20},
        {"kind": "stimulation", "where": "best", "pulses": 3},
    ]
    result = simulate(config({"stages": stages, "search.max_pulses": 10}), subject=Planted())
    assert [trial.stage for trial in result.trials] == [1] * 10 + [3] * 3
    assert result.trials[10].onset - result.trials[9].onset > 20
    assert {trial.orientation_deg for trial in result.trials[10:]} == {result.best.orientation_deg}


def test_the_map_shuffles_balanced_blocks_and_finds_both_maxima():
    result = simulate(config({"map.blocks": 2, "map.repeats": 1}, "tep-map"), subject=Planted(rate_hz=500))
    first, second = ([trial.orientation_deg for trial in block] for block in (result.trials[1:37], result.trials[38:]))
    assert sorted(first) == sorted(second) == list(range(0, 360, 10))
    assert sorted(first) != first != second
    assert [trial.attempt for trial in result.trials if not trial.accepted] == [1, 38]
    assert result.trials[37].onset - result.trials[36].onset >= 120
    assert sorted(result.summary.map.maxima_deg) == pytest.approx([70, 250], abs=8)


def test_the_maps_snr_has_its_closed_form():
    angles = np.repeat(np.arange(0, 360, 10.0), 2)
    result = summarise(angles, 3 * np.cos(np.radians(2 * angles)) + np.tile([1.0, -1.0], 36), 30)
    smoothing = np.cos(np.radians(2 * np.arange(-30, 31, 10))).mean()
    assert result.snr == pytest.approx(6 * smoothing / np.sqrt(2))


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ({"tep.channel": "FC3"}, {}, "no channel 'FC3'"),
        ({"target.intensity": 101}, {}, "max_intensity 100"),
        ({"target.x_mm": 30}, {}, "reach"),
        ({"onset.source": "trigger"}, {}, "no trigger channel"),
        ({"eeg.bad_channels": ["FC1"]}, {}, "FC1 is a bad channel"),
        ({}, {"rate_hz": 80}, "tep.band_hz"),
        ({}, {"noise_uv": 1e-5}, "eeg.unit"),
        ({}, {"noise_uv": 1e7}, "eeg.unit"),
    ],
)
def test_bad_input_is_named_and_fires_nothing(overrides, options, message):
    subject = Planted(**options)
    with pytest.raises(InputError, match=message):
        simulate(config(overrides), subject=subject)
    assert not subject.pulses


def test_a_subject_with_transposed_samples_is_named():
    subject = Planted()
    subject.read = lambda n_samples: np.zeros((8, n_samples))
    with pytest.raises(closedloop.InputError, match="shape"):
        simulate(config(), subject=subject)
