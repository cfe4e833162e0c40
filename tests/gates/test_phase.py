"""Pulses against a rhythm whose phase is known in closed form."""

import numpy as np
import pytest

from closedloop import simulate
from tests.subjects import Bench, Rhythmic, column, gated, wrapped


def onsets(subject):
    return np.array([onset_s for onset_s, _ in subject.pulses])


@pytest.mark.parametrize("method", ["learned", "ar"])
@pytest.mark.parametrize("target_deg", [0, 110, 180])
def test_pulses_hit_the_target_phase(method, target_deg):
    subject = Rhythmic()
    simulate(gated({"phase.method": method, "phase.target_deg": target_deg}), subject=subject)
    assert len(subject.pulses) == 15
    assert abs(subject.errors_deg(target_deg)).mean() < (12 if method == "learned" else 25)


@pytest.mark.parametrize("method", ["learned", "ar"])
def test_changing_samples_after_a_decision_changes_no_earlier_pulse(method):
    config, first = gated({"phase.method": method}, pulses=8), Rhythmic()
    simulate(config, subject=first)
    decided_s = onsets(first)[4] - config.timing.lead_s

    def invert(data, time_s):
        data[time_s > decided_s] *= -1

    second = Rhythmic(edit=invert)
    simulate(config, subject=second)
    np.testing.assert_array_equal(onsets(second)[:5], onsets(first)[:5])
    assert not set(onsets(second)[5:]) & set(onsets(first))


@pytest.mark.slow
@pytest.mark.parametrize("block_s", [0.001, 0.007, 0.02, 0.064])
def test_the_error_does_not_depend_on_the_blocks(block_s):
    subject = Rhythmic(rate_hz=1000.0, noise_uv=1.0)
    simulate(gated({"simulation.block_s": block_s}), subject=subject)
    assert abs(subject.errors_deg(180)).mean() < 7
    assert abs(subject.errors_deg(180).mean()) < 5


@pytest.mark.slow
def test_the_forecast_covers_the_amplifiers_delay():
    told, untold = Rhythmic(), Rhythmic(delay_s=0.04)
    simulate(gated({"eeg.delay_s": 0.04}), subject=told)  # the runner stamps its samples that late
    simulate(gated(), subject=untold)
    assert abs(told.errors_deg(180)).mean() < 15
    assert untold.errors_deg(180).mean() == pytest.approx(360 * 10.3 * 0.04, abs=15)


def test_several_targets_are_shuffled_with_a_random_control():
    subject = Rhythmic()
    result = simulate(gated({"phase.target_deg": [0, 180, "random"]}, pulses=30), subject=subject)
    rounds = column(result, "phase_condition").reshape(10, 3)
    assert {tuple(sorted(each)) for each in rounds} == {("0.0", "180.0", "random")}
    assert len({tuple(each) for each in rounds}) > 2
    assert abs(subject.errors_deg(column(result, "phase_target_deg"))).mean() < 12
    locking = {hit.condition: hit.locking for hit in result.summary.phase}
    assert min(locking["0"], locking["180"]) > 0.9 > 0.7 > locking["random"]


@pytest.mark.slow
def test_a_fading_rhythm_stalls_only_a_fixed_threshold():
    def fade(data, time_s):
        data[time_s > 16] *= 0.3

    running, fixed = (
        simulate(gated({"phase.running_s": running_s, "timing.stall_s": 40}), subject=Rhythmic(edit=fade))
        for running_s in (30, 0)
    )
    assert running.pulses == 15
    assert fixed.pulses <= 1
    assert "a stronger rhythm" in fixed.summary.detail


def test_the_reported_phase_is_the_one_hit_and_ignores_the_artefact():
    # An undeclared delay makes the forecast wrong by a known amount, which only the artefact's time gives away.
    subject = Rhythmic(delay_s=0.024, artefact_uv=3000.0)
    subject.edit = lambda data, time_s: [
        np.add(data, 900.0 * (abs(time_s - onset_s - 0.001) <= 0.001)[:, None], out=data)
        for onset_s, _ in subject.pulses[-1:]
    ]
    result = simulate(gated({"safety.min_interval_s": 2}), subject=subject)
    reported_deg = np.array([trial.phase_deg for trial in result.trials])
    assert abs(subject.errors_deg(reported_deg)).mean() < 15
    assert abs(wrapped(reported_deg - 180)).mean() > 60


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["blink", "muscle", "invalid"])
def test_an_artefact_never_triggers_a_pulse(kind):
    starts_s, rng = np.arange(16, 200, 1.7), np.random.default_rng(0)

    def spoil(data, time_s):
        since_s = (time_s - 16) % 1.7
        during = (time_s >= 16) & (since_s < 0.3)
        if kind == "blink":
            data += np.outer(during * 150 * np.sin(np.pi * since_s / 0.3) ** 2, [0.3, 0.4, 0.4, 0, 0, 1, 0.1, 0.1])
        else:
            data[during, 2] += rng.normal(0, 25, during.sum()) if kind == "muscle" else np.nan

    subject = Rhythmic(edit=spoil)
    simulate(gated(pulses=40), subject=subject)
    since_s = onsets(subject)[:, None] - starts_s
    assert len(subject.pulses) == 40
    # A blink has to rise out of the EEG before anything can know of it.
    assert not ((since_s > (0.09 if kind == "blink" else 0.04)) & (since_s < 0.7)).any()


def test_a_gap_never_triggers_a_pulse():
    bench = Bench(gated({"phase.patience_s": 0, "phase.amplitude_quantile": 0}, pulses=99), Rhythmic(), size=5).begin()
    bench.until(lambda: bench.fired)
    for _ in range(12):
        bench.run(0.93)
        bench.run(0.05, send=False)
    bench.run(3)
    gaps_s = bench.fired[0] + 0.98 * np.arange(1, 13)
    since_s = np.array(bench.fired)[:, None] - gaps_s
    assert len(bench.fired) > 4
    assert not ((since_s > -0.02) & (since_s < 0.48)).any()


def test_the_previous_pulse_never_triggers_one():
    trains = {"safety.motor_threshold": 60, "safety.train_pause_s": 5, "safety.min_interval_s": 0.4}
    subject = Rhythmic(artefact_uv=40.0)  # too small to count as an artefact, and like a strong rhythm
    config = gated({**trains, "phase.patience_s": 0, "phase.amplitude_quantile": 0}, pulses=8)
    simulate(config, subject=subject)
    assert len(subject.pulses) == 8
    assert np.diff(onsets(subject)).min() >= config.clean.blank_s + config.phase.window_s
