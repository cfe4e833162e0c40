"""Connectivity, power and ERD, alone and together."""

import numpy as np
import pytest
from scipy.stats import ttest_ind

from closedloop import InputError, load_config, load_session, replay, simulate, verify
from closedloop.gates.shared.bands import BandWindow
from simulators.subject import VirtualSubject
from tests.chance import assert_locked
from tests.subjects import Rhythmic, column, gated, wrapped


@pytest.mark.parametrize("lag_deg", [0, 30, 90, 180, -50])
def test_iplv_of_two_sines_is_the_sine_of_their_lag(lag_deg):
    angle = 2 * np.pi * 10 * np.arange(250) / 250
    window = np.c_[np.cos(angle), 5 * np.cos(angle - np.radians(lag_deg))]
    assert BandWindow((9, 11), 250, 250).lag(window) == pytest.approx(np.sin(np.radians(lag_deg)), abs=0.04)


@pytest.mark.slow
def test_high_and_low_states_follow_the_planted_coupling_at_the_trough():
    config = gated({"calibration.duration_s": 40, "simulation.rate_hz": 250}, "motor-network", pulses=50)
    subject = VirtualSubject(config)
    result = simulate(config, subject=subject)
    high = column(result, "network_state") == "high"
    coupling = np.array([subject.network.iplv(trial.onset) for trial in result.trials])
    assert high.sum() == 25
    assert ttest_ind(coupling[high], coupling[~high], alternative="greater").pvalue < 0.01
    assert column(result, "iplv_right_m1")[high].min() > column(result, "iplv_right_m1")[~high].mean()
    errors_deg = wrapped([subject.network.phase_deg(trial.onset) - 180 for trial in result.trials])
    assert_locked(errors_deg)
    assert abs(errors_deg).mean() < 45  # the aim: nearer to the trough than to a zero crossing


@pytest.mark.slow
@pytest.mark.parametrize("state", ["high", "low"])
def test_zero_lag_mixing_does_not_open_the_gate(state):
    mixing = {"simulation.lag_deg": 0, "simulation.coupling": [1, 1], "simulation.mu": 3, "simulation.rate_hz": 250}
    result = simulate(gated({**mixing, "iplv.state": state, "timing.stall_s": 60}, "motor-network"))
    assert result.pulses == 0
    assert "coupling with a lag" in result.summary.detail


def test_the_power_gate_picks_the_strong_and_the_weak_moments():
    subject = Rhythmic()
    result = simulate(gated({"stages.1.when": ["power"], "power.state": ["high", "low"]}, pulses=16), subject=subject)
    swell = np.sin(1.7 * (np.array([trial.onset for trial in result.trials]) - 0.25))
    high = column(result, "power_state") == "high"
    assert swell[high].min() > 0.3
    assert swell[~high].max() < -0.3


class Cued(Rhythmic):
    """A steady rhythm, whose power falls by `drop` for 4 s from each cue."""

    def __init__(self, drop):
        super().__init__(size_uv=0.0, noise_uv=0.2, edit=self.add_rhythm)
        self.drop, self.next_s = drop, 18.0

    def add_rhythm(self, data, time_s):
        moving = (time_s > 18) & ((time_s - 18) % 8 < 4)
        data[:, 0] += 10 * np.sqrt(1 - self.drop * moving) * np.cos(2 * np.pi * 12 * time_s)

    def markers(self):
        if self.position / self.rate_hz < self.next_s:
            return []
        self.next_s += 8
        return [(self.next_s - 8, "go")]


def test_erd_levels_and_the_fixed_delay_come_shuffled_with_sham_trials():
    subject = Cued(drop=0.6)
    result = simulate(gated(preset="erd", pulses=20), subject=subject)
    conditions, sham = column(result, "erd_condition"), column(result, "sham")
    assert sorted(conditions) == sorted(["10%", "20%", "30%", "40%", "33 ms"] * 4)
    assert len(set(zip(conditions, sham, strict=True))) == 10
    assert [onset_s for onset_s, _ in subject.pulses] == pytest.approx(
        [t.onset for t in result.trials if not t.values["sham"]]
    )
    for trial, condition in zip(result.trials, conditions, strict=True):
        delay_s = (trial.onset - 18) % 8
        assert trial.values["cue_delay_s"] == pytest.approx(delay_s, abs=0.003)
        if condition == "33 ms":
            assert delay_s == pytest.approx(0.033, abs=0.003)
        else:  # the median power falls once half of the window follows the cue
            assert 0.7 < delay_s < 1.3
            assert float(condition[:-1]) <= trial.values["erd_percent"] < 63


def test_a_level_that_is_never_reached_times_out():
    settings = {"erd.levels_percent": [10, 40], "erd.fixed_delays_s": [], "stages.1.sham": 0}
    seen = []
    result = simulate(gated(settings, "erd", pulses=4), subject=Cued(drop=0.25), watch=seen.append)
    assert "no pulse for this cue: the ERD gate timed out (erd.timeout_s)" in [getattr(own, "text", "") for own in seen]
    assert set(column(result, "erd_condition")) == {"10%"}
    assert result.summary.missed_cues >= 3


@pytest.mark.slow
def test_a_gate_combines_with_a_search():
    stage = {"kind": "stimulation", "where": "search", "when": ["phase", "clean"]}
    settings = {"stages.1": stage, "calibration.duration_s": 15, "search.max_pulses": 12, "simulation.mu": 2}
    config = load_config("mu-phase", settings)
    subject = VirtualSubject(config)
    result = simulate(config, subject=subject)
    assert len({trial.orientation_deg for trial in result.trials}) > 4
    assert result.best is not None
    assert_locked(wrapped([subject.network.phase_deg(trial.onset) - 180 for trial in result.trials]))


def test_a_gate_needs_a_calibration_before_it():
    with pytest.raises(InputError, match="needs a calibration"):
        load_config("mu-phase", {"stages": [{"kind": "stimulation", "when": ["phase"], "pulses": 1}]})


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["mu-phase", "motor-network", "erd"])
def test_each_preset_simulates_verifies_and_replays(tmp_path, preset):
    config = load_config(preset, {"calibration.duration_s": 15, "stages.1.pulses": 4})
    assert simulate(config, out=tmp_path).pulses == 4
    assert verify(tmp_path).ok
    assert all("mep_uv" in trial.values for trial in load_session(tmp_path).trials)
    assert replay(tmp_path, config, seed=5).pulses >= 2
