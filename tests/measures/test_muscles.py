"""Several muscles, and a muscle that is held active."""

import numpy as np
import pytest

from closedloop import InputError, load_session, simulate, verify
from closedloop.blinding.screen import BlindScreen
from closedloop.console.view import lines
from closedloop.engine.status import snapshot
from closedloop.report.methods import methods
from closedloop.session.columns import describe_column
from closedloop.session.earlier import read_findings
from closedloop.wording import describe_summary
from tests.subjects import Bench, Muscle, column, mep_study

MEPS = {"kind": "stimulation", "measure": ["mep"]}
ACTIVE = {"contraction_uv": [20, 40], "present_uv": 200}
RESTING_STAGE = MEPS | {"where": "threshold", "name": "rmt"}
ACTIVE_STAGE = MEPS | {"where": "threshold", "name": "amt", "mep": ACTIVE}
SMALL_CAP = {"simulation.channels": ["C3", "Cz"], "simulation.orientation_deg": 0}
SEVERAL = {"mep.channel": "EMG", "mep.others": ["Biceps"], "target.intensity": 55}


class Arm(Muscle):
    """`Biceps` has half the MEP of `EMG`. `edit(samples, time_s)` may change each block."""

    channels = (*Muscle.channels, "Biceps")

    def __init__(self, edit=None):
        super().__init__()
        self.edit = edit

    def read(self, n_samples):
        data = super().read(n_samples)
        data[:, 4], data[:, 5] = data[:, 5], data[:, 5] / 2
        if self.edit:
            self.edit(data, (self.position - n_samples + np.arange(n_samples)) / self.rate_hz)
        return data


class Squeezing(Muscle):
    """Its threshold is 50 at rest, and in the `active` stages it contracts and has 200 µV at 35."""

    def __init__(self, active):
        super().__init__(50.0)
        self.active, self.rms_uv = active, 0

    def begin_stage(self, number):
        self.rms_uv, self.threshold = (28, 35 / 4 ** (1 / 16)) if number in self.active else (0, 50.0)

    def read(self, n_samples):
        data = super().read(n_samples)
        data[:, -1] += self.rms_uv * self.rng.standard_normal(n_samples)
        return data


def test_another_muscle_has_its_own_columns_and_does_not_steer(tmp_path):
    result = simulate(mep_study([MEPS | {"pulses": 4}], SEVERAL), subject=Arm(), out=tmp_path)
    assert [trial.response for trial in result.trials] == list(column(result, "mep_uv"))
    assert column(result, "mep_Biceps_uv") == pytest.approx(column(result, "mep_uv") / 2)
    assert column(result, "mep_Biceps_latency_ms") == pytest.approx([22] * 4, abs=1)
    assert "mep_Biceps_uv" in (tmp_path / "trials.tsv").read_text().splitlines()[0].split("\t")
    session = load_session(tmp_path)
    assert describe_column("emg_Biceps_rms_uv", session.stages)["Units"] == "uV"
    assert "also taken from Biceps" in methods(session)[0]
    assert verify(tmp_path).ok


@pytest.mark.parametrize("rejects", [False, True])
@pytest.mark.parametrize(("value", "reason"), [(0, "flat"), (np.nan, "invalid"), (None, "pre-activation")])
def test_a_dead_or_tense_other_muscle_rejects_only_if_asked(value, reason, rejects):
    def edit(data, time_s):
        data[:, 5] = 60 * np.sin(2 * np.pi * 83 * time_s) if value is None else value

    result = simulate(mep_study([MEPS | {"pulses": 2}], SEVERAL | {"mep.others_reject": rejects}), subject=Arm(edit))
    assert len(result.trials) == 2
    for trial in result.trials:
        assert reason in trial.values["mep_Biceps_reason"]
        assert (trial.values["mep_Biceps_uv"] is None) == (value is not None)
        assert (trial.accepted, trial.reason.startswith(f"Biceps: {reason}")) == (not rejects, rejects)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mep.others": ["Bicep"]}, "mep.others: no channel 'Bicep'"),
        ({"mep.others": ["EMG"]}, "named twice"),
        ({"mep.others": ["emg"]}, "one channel twice"),
        ({"mep.channel": ""}, "set channel"),
        ({"mep.contraction_uv": [0, 30]}, "rising values above 0"),
        ({"stages": [RESTING_STAGE], "mep.contraction_uv": [20, 40]}, "raise mep.present_uv"),
    ],
)
def test_mistakes_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(mep_study([MEPS | {"pulses": 2}], SEVERAL | settings), subject=Arm())


def test_the_pulse_waits_for_the_contraction_and_the_operator_sees_it():
    size = {"rms_uv": 5}

    def edit(data, time_s):
        data[:, 4] += size["rms_uv"] * np.sqrt(2) * np.sin(2 * np.pi * 130 * time_s)
        data[:, 4] += 500 + 45 * np.sin(2 * np.pi * 50 * time_s)  # offset and hum are no contraction

    bench = Bench(mep_study([MEPS | {"pulses": 2, "mep": ACTIVE}], SEVERAL), Arm(edit)).begin()
    for size["rms_uv"], verdict in ((5, "too low"), (60, "too high")):
        bench.run(2)
        status = snapshot(bench.engine, bench.rig.now_s)
        assert not bench.fired
        assert status.waiting_for == "a steady contraction of 20 to 40 µV"
        assert status.levels[0].value == pytest.approx(size["rms_uv"], rel=0.05)
        assert BlindScreen(bench.engine.config).status(status).levels == status.levels
        assert any(f"{verdict} (wanted 20 to 40)" in line.plain for line in lines(status))
    size["rms_uv"], start_s = 30, bench.rig.now_s
    bench.until(lambda: bench.trials)
    assert 0.25 < bench.fired[0] - start_s < 0.45
    assert bench.trials[0].accepted
    bench.until(lambda: bench.rig.interlock.pending)
    size["rms_uv"] = 400  # after the command, and before the pulse
    bench.until(lambda: len(bench.trials) == 2)
    assert "outside 20 to 40" in bench.trials[1].reason


def study(stages, active, tmp_path, settings=()):
    config = mep_study(stages, {"threshold.intensity": [25, 70], "safety.max_pulses": 200, **dict(settings)})
    result = simulate(config, subject=Squeezing(active), out=tmp_path)
    assert verify(tmp_path).ok
    return result


def at(**target):
    return MEPS | {"pulses": 1, "target": target}


def test_a_dose_is_of_the_last_threshold_and_the_limits_of_the_resting_one(tmp_path):
    stages = [RESTING_STAGE, ACTIVE_STAGE, at(percent_mt=150), at(percent_mt=120, threshold_from="rmt")]
    result = study(stages, {2}, tmp_path)
    assert result.stop_reason == "completed"
    assert [trial.intensity for trial in result.trials[-2:]] == pytest.approx([1.5 * 35, 1.2 * 50], rel=0.08)
    assert result.summary.threshold.active
    assert read_findings(str(tmp_path)).threshold.intensity == pytest.approx(50, rel=0.08)
    assert any("active motor threshold" in line for line in describe_summary(result.summary))
    assert "The active motor threshold" in methods(load_session(tmp_path))[0]


@pytest.mark.parametrize(("settings", "ending"), [({}, "over_limit"), ({"safety.motor_threshold": 50}, "completed")])
def test_an_active_threshold_binds_only_if_no_resting_one_is_given(tmp_path, settings, ending):
    result = study([ACTIVE_STAGE, at(intensity=55)], {1}, tmp_path, {"threshold.intensity": [25, 60], **settings})
    assert result.stop_reason == ending


def test_an_active_threshold_stops_binding_once_the_resting_one_is_found(tmp_path):
    result = study([ACTIVE_STAGE, RESTING_STAGE, at(intensity=74)], {1}, tmp_path, {"safety.max_percent_mt": 170})
    assert (result.stop_reason, result.trials[-1].intensity, result.trials[-1].given) == ("completed", 74, True)


def test_until_then_it_binds(tmp_path):
    result = study([ACTIVE_STAGE, at(intensity=55), RESTING_STAGE], {1}, tmp_path)
    assert (result.stop_reason, result.trials[-1].stage) == ("over_limit", 1)


@pytest.mark.parametrize("second_stream", ["", "muscles"])
def test_the_virtual_subject_rehearses_all_of_it(second_stream):
    several = {"mep.channel": "FDI", "mep.others": ["Biceps"], "emg.stream": second_stream}
    result = simulate(mep_study([RESTING_STAGE, ACTIVE_STAGE, at(intensity=52)], SMALL_CAP | several))
    active = [trial for trial in result.trials if trial.stage == 2]
    assert result.summary.threshold.reliable
    assert result.summary.threshold.intensity / result.truth.intensity == pytest.approx(0.8, abs=0.1)
    assert np.mean([trial.accepted for trial in active]) > 0.7
    assert all(trial.values["emg_Biceps_rms_uv"] < 3 for trial in active)
    assert result.trials[-1].accepted
    assert 20 < result.trials[-1].values["mep_Biceps_uv"] != result.trials[-1].response
