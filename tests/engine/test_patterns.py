"""Patterns in whole sessions, on subjects that share no code with the built-in one."""

import numpy as np
import pytest

from closedloop import InputError, load_config, simulate
from closedloop.core.channels import Stream
from closedloop.core.limits import Limits
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.engine.status import snapshot
from closedloop.protocol.checks import check_protocol
from simulators.coil import SimulatedCoil
from tests.scalp import Scalp
from tests.subjects import Bench, Muscle, Planted, Rhythmic, config, gated, mep_study, wrapped

PAIR, TRIPLET = [0, 0.003], [0, 0.01, 0.02]


def approval(offsets_s, ceiling=130, interval_s=None, count=100):
    interval_s = interval_s or offsets_s[-1] + 1.3
    entry = {"offsets_s": offsets_s, "max_percent_mt": ceiling, "min_interval_s": interval_s, "max_count": count}
    return {"safety.patterns": [entry], "safety.motor_threshold": 50}


def stage(offsets_s, pulses=4, measure=("mep",), **pattern):
    own = {"kind": "stimulation", "measure": list(measure), "pulses": pulses, "target": {"percent_mt": 110}}
    return own | {"pattern": {"offsets_s": offsets_s, **pattern}}


def study(offsets_s, overrides=(), **own):
    return mep_study([stage(offsets_s, **own)], approval(offsets_s) | dict(overrides))


class Sparking(Muscle):
    """Each pulse leaves its artefact in the EMG. `extra(time_s)` is added to that."""

    extra = staticmethod(lambda time_s: 0)

    def read(self, n_samples):
        time_s, data = (self.position + np.arange(n_samples)) / self.rate_hz, super().read(n_samples)
        for onset_s, _ in self.pulses[-4:]:
            data[(time_s >= onset_s) & (time_s < onset_s + 0.002), -1] += 3000
        data[:, -1] += self.extra(time_s)
        return data


def test_conditions_give_pairs_and_singles_and_every_pulse_counts():
    pair = {"name": "pair", "pattern": {"offsets_s": PAIR, "percent_mt": [80, 120]}}
    own = stage([0], 6) | {"conditions": [{"name": "single"}, pair]}
    result = simulate(mep_study([own], approval(PAIR, [80, 120], 4)), subject=(subject := Muscle()))
    assert (result.pulses, len(result.trials), len(subject.pulses), result.summary.stages[0].pulses) == (9, 6, 9, 9)
    recorded = [each for trial in result.trials for each in trial.each_pulse()]
    assert [at_s for at_s, _ in recorded] == pytest.approx([at_s for at_s, _ in subject.pulses], abs=1e-3)
    assert [own for _, own in recorded] == [own for _, own in subject.pulses]
    doses = {trial.condition: [own.intensity for _, own in trial.each_pulse()] for trial in result.trials}
    assert doses == {"single": [55], "pair": [40, 60]}
    starts_s = np.array([trial.each_pulse()[0][0] for trial in result.trials])
    after_pair = np.array([trial.condition == "pair" for trial in result.trials[:-1]])
    assert (np.diff(starts_s)[after_pair] >= 4).all()
    assert (np.diff(starts_s)[~after_pair] < 2).all()


@pytest.mark.parametrize("gap_s", [0.003, 0.1])
def test_an_mep_is_timed_from_the_test_pulse_with_a_baseline_before_the_first(gap_s):
    result = simulate(study([0, gap_s], percent_mt=[60, 110]), subject=Sparking())
    assert all(trial.accepted for trial in result.trials)
    assert [trial.values["mep_latency_ms"] for trial in result.trials] == pytest.approx([22] * 4, abs=1.5)


@pytest.mark.parametrize("method", ["published", "matched"])
def test_a_tep_is_measured_clear_of_the_conditioning_pulse(method):
    class Spiking(Scalp):
        def stimulate(self, onset_s, target):
            self.eeg[round(onset_s * self.rate_hz) :][:2] += np.linspace(1000, 5000, len(self.channels))
            if target.intensity > 40:
                super().stimulate(onset_s, target)

    def sizes(offsets_s):
        stages = [{"kind": "calibration"}, stage(offsets_s, 8, ["tep"], percent_mt=[60, 110][-len(offsets_s) :])]
        own = {"stages": stages, "tep.method": method, "tep.channel": "Fz", "tep.reject_uv": 200}
        settings = config(own | approval([0, 0.05]) | {"calibration.duration_s": 15, "simulation.block_s": 0.1})
        return [trial.response for trial in simulate(settings, subject=Spiking(size=lambda target: 60)).trials]

    assert np.mean(sizes([0, 0.05])) == pytest.approx(np.mean(sizes([0])), rel=0.15)


@pytest.mark.parametrize(("phase_of", "aimed"), [("first", 0), ("test", 2)])
def test_the_gate_aims_the_pulse_that_the_protocol_names(phase_of, aimed):
    own = {"stages.1.pattern": {"offsets_s": [0, 0.015, 0.03], "phase_of": phase_of}, "target.intensity": 50}
    result = simulate(
        gated(own | approval([0, 0.015, 0.03]), pulses=10), subject=(subject := Rhythmic(artefact_uv=300))
    )
    true_deg = subject.phase_deg(np.array([at_s for at_s, _ in subject.pulses[aimed::3]]))
    # Aiming the wrong pulse would be 111° off.
    assert np.abs(wrapped(true_deg - 180)).mean() < 25
    assert np.abs(wrapped(true_deg - [trial.phase_deg for trial in result.trials])).mean() < 25


def test_a_pattern_that_does_not_fit_in_the_budget_does_not_begin():
    result = simulate(study(TRIPLET, {"safety.max_pulses": 8}), subject=(subject := Muscle()))
    assert (result.stop_reason, result.pulses, len(subject.pulses)) == ("budget", 6, 6)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"safety.patterns": []}, "3 pulses at 100 Hz is not among the approved"),
        (approval(TRIPLET, 100), "110.0% of motor threshold, above the approved 100%"),
        (approval(TRIPLET, count=3), "up to 4 times, and max_count is 3"),
        (approval(TRIPLET, interval_s=4) | {"timing.interval_s": 2}, "below the 3.98 s"),
        ({"safety.motor_threshold": None, "stages.0.target": {"intensity": 40}}, "needs a motor threshold"),
        ({"stages.0.target": {"intensity": 60}} | approval(TRIPLET, 100), "120.0%"),
        ({"safety.max_pulses": 2}, "does not fit"),
        ({"stages.0.pattern.test": 1}, "10 ms after the test pulse"),
        ({"stages.0.pattern.percent_mt": [80, 90]}, "2 values for 3"),
        ({"stages.0.pattern.offsets_s": [0.01, 0.02]}, "begin with 0"),
        (
            {"stages.0.where": "threshold", "stages.0.pulses": None, "stages.0.target": {}},
            "measured with single pulses",
        ),
        ({"safety.patterns": approval(TRIPLET)["safety.patterns"] * 2}, "twice"),
    ],
)
def test_a_pattern_that_cannot_be_given_is_refused_with_no_rig_at_hand(overrides, message):
    with pytest.raises(InputError, match=message):
        check_protocol(study(TRIPLET, overrides))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"simulated": False}, "the driver's limits: the pattern of 2 pulses 3 ms apart is not among"),
        ({"abilities": ()}, "gives only single pulses"),
        ({"limits": Limits(motor_threshold=50, patterns=approval(PAIR, 100)["safety.patterns"])}, "approved 100%"),
    ],
)
def test_a_pattern_that_the_driver_cannot_give_is_refused_before_the_threshold_stage(changes, message):
    device, stream = SimulatedCoil({}).info.replace(**changes), Stream.from_labels("", 1000, Muscle.channels)
    with pytest.raises(InputError, match=message):
        Engine(load_config("sici"), stream, None, device, 0, Resources())


def test_a_disarm_stops_a_long_pattern_which_counts_whole():
    offsets_s = [place / 10 for place in range(40)]
    bench = Bench(study(offsets_s, {"safety.train_pause_s": 5}, measure=[]), Muscle()).begin()
    dose = snapshot(bench.engine, 0).dose
    assert dose.patterns == ["40 pulses at 10 Hz over 3.9 s, at 110% of motor threshold"]
    bench.until(lambda: len(bench.fired) == 45)
    bench.command("disarm")
    bench.run(6)
    assert (len(bench.fired), bench.engine.pacing.pulses) == (45, 80)
    assert [trial.status for trial in bench.trials] == ["delivered", "unconfirmed"]
    assert bench.fired[40] - bench.fired[39] >= 5
    bench.command("arm")  # before the pause is over
    bench.until(lambda: len(bench.trials) == 3)
    assert bench.trials[2].status == "delivered"


def test_a_discharge_that_nobody_asked_for_may_have_been_a_pair_so_the_daemon_waits_its_interval(monkeypatch):
    bench = Bench(study(PAIR, approval(PAIR, interval_s=6)), Muscle()).begin()
    bench.until(lambda: bench.trials)
    bench.command("disarm")
    bench.run(8)
    monkeypatch.setattr(bench.rig.interlock._device, "unasked", lambda: 1)
    bench.until(lambda: len(bench.trials) == 2)
    bench.command("arm")
    bench.until(lambda: len(bench.trials) == 3)
    assert bench.trials[2].status == "delivered"
    assert bench.fired[2] - bench.trials[1].onset > 6 - 0.002  # that row has the time of the next sample


def test_a_stage_with_no_measure_keeps_the_pace_that_it_asks_for():
    pace = {"safety.min_interval_s": 0.38, "safety.train_pause_s": 5, "safety.motor_threshold": 60}
    own = {"stages": [{"kind": "stimulation", "measure": [], "pulses": 20}], "timing.jitter_s": 0, "eeg.delay_s": 0.2}
    simulate(config(pace | own), subject=(subject := Planted(artefact_uv=5000)))
    assert np.diff([at_s for at_s, _ in subject.pulses]).max() < 0.39


def test_a_nerve_stimulus_is_on_the_record_and_out_of_the_baseline():
    subject = Sparking()
    subject.extra = lambda time_s: sum(2000 * (abs(time_s - at_s + 0.02) < 0.004) for at_s, _ in subject.pulses[-1:])
    own = [stage([0], nerve_s=-0.025)]
    with pytest.raises(InputError, match=r"lead_s of at least 0\.028"):
        simulate(mep_study(own, {"safety.motor_threshold": 50}), subject=subject)
    result = simulate(mep_study(own, {"safety.motor_threshold": 50, "timing.lead_s": 0.03}), subject=subject)
    assert [(trial.nerve_s, trial.accepted) for trial in result.trials] == [(-0.025, True)] * 4


def after_patterns(subject, size_uv):
    """Activity from 0.1 to 0.6 s after each triplet, of a size that depends on its number."""

    def extra(time_s):
        since_s = time_s - subject.pulses[-1][0] if subject.pulses else -time_s
        active = (since_s > 0.1) & (since_s < 0.6)
        return size_uv(len(subject.pulses) // 3) * active * subject.rng.standard_normal(len(time_s))

    subject.extra = extra
    return subject


@pytest.mark.parametrize(
    ("size_uv", "patterns", "words"),
    [
        (lambda number: 80 * (number == 2), 2, "EMG stayed active"),
        (lambda number: 80 * (number == 8), 8, "EMG stayed active"),
        (lambda number: 3 * 1.5**number, 4, "activity after the pattern in EMG has grown"),
    ],
)
def test_muscle_activity_after_a_pattern_holds_the_session(size_uv, patterns, words):
    bench = Bench(study(TRIPLET, pulses=8, measure=[]), after_patterns(Sparking(90), size_uv)).begin()
    bench.until(lambda: bench.engine.control.hold or bench.engine.summary)
    bench.run(3)
    assert words in bench.engine.control.hold
    assert (len(bench.fired), bench.engine.summary) == (3 * patterns, None)


@pytest.mark.parametrize("size_uv", [0, 80])
@pytest.mark.parametrize(("action", "stage_and_take"), [("skip", (2, 1)), ("repeat", (1, 2))])
def test_a_stage_is_left_only_after_the_look_at_the_emg(action, stage_and_take, size_uv):
    settings = mep_study([stage(TRIPLET, measure=[])] * 2, approval(TRIPLET))
    bench = Bench(settings, after_patterns(Sparking(90), lambda _: size_uv)).begin()
    bench.until(lambda: bench.trials)
    bench.command(action)
    bench.run(0.6)
    assert ("EMG stayed active" in bench.engine.control.hold) == bool(size_uv)
    if size_uv:
        bench.run(2)
        bench.command("resume")
    assert ((bench.engine.stage_number, bench.engine.stage.take), len(bench.fired)) == (stage_and_take, 3)


def test_no_pattern_comes_while_a_skip_waits_for_the_emg():
    brisk = {"safety.min_interval_s": 0.38, "safety.train_pause_s": 5, "timing.jitter_s": 0}
    settings = study([0, 0.1], approval([0, 0.1], interval_s=0.48) | brisk, measure=[])
    bench = Bench(settings, Sparking(90), size=5).begin()
    bench.until(lambda: len(bench.trials) == 2)
    assert bench.fired[2] - bench.fired[1] < 0.5  # at this pace the next pattern does not wait for the look
    bench.command("skip")
    bench.until(lambda: bench.engine.summary)
    assert (len(bench.fired), bench.engine.summary.stop_reason) == (4, "skipped")


def test_a_response_that_grows_from_pattern_to_pattern_holds_the_session():
    class Growing(Muscle):
        def stimulate(self, onset_s, target):
            super().stimulate(onset_s, target)
            self.size_uv = 60 * 1.1 ** len(self.pulses)

    bench = Bench(study(TRIPLET, pulses=8, measure=[]), Growing()).begin()
    bench.until(lambda: bench.engine.control.hold or bench.engine.summary)
    assert "response in EMG has grown" in bench.engine.control.hold


def test_meps_that_only_scatter_and_a_humming_lead_hold_nothing():
    subject = Sparking()
    subject.extra = lambda time_s: 200 * np.sin(2 * np.pi * 50 * time_s) + 50 * time_s
    events = []
    result = simulate(
        study(TRIPLET, {"safety.max_pulses": 300}, pulses=100, measure=[]), subject=subject, watch=events.append
    )
    assert (result.pulses, [each.text for each in events if getattr(each, "kind", "") == "hold"]) == (300, [])
