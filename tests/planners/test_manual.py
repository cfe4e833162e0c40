"""A stage in which the operator gives the pulses."""

import numpy as np
import pytest

from closedloop import InputError, simulate, verify
from closedloop.core.messages import Command
from closedloop.engine.status import snapshot
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.outline import outline
from tests.session.test_resume import Killable
from tests.subjects import Bench, Muscle, Rhythmic, gated, mep_study

BY_HAND = {"kind": "stimulation", "where": "manual", "measure": ["mep"]}
AT_RESULT = {"kind": "stimulation", "where": "best", "measure": ["mep"], "pulses": 2}


def start(stages=(BY_HAND, AT_RESULT), out=None, **settings):
    bench = Bench(mep_study(list(stages), {"target.intensity": 40, **settings}), Muscle(), out=out).begin()
    bench.run(0.1)
    return bench


def give(bench, count=""):
    before = len(bench.trials)
    bench.command("pulse", str(count))
    bench.until(lambda: len(bench.trials) == before + int(count or 1))


def doses(bench):
    return [target.intensity for _, target in bench.subject.pulses]


def test_nothing_fires_but_what_the_operator_asks_for_and_the_accepted_target_is_handed_on(tmp_path):
    bench = start(out=tmp_path, **{"timing.stall_s": 3})
    bench.run(8)
    assert (bench.fired, bench.armed, snapshot(bench.engine, 0).waiting_for) == ([], True, "the operator to pulse")
    give(bench)
    bench.command("target", "intensity=45 x_mm=3 orientation_deg=-30")
    assert snapshot(bench.engine, 0).dose.next == 45
    give(bench, 3)
    bench.run(8)
    assert doses(bench) == [40, 45, 45, 45]
    assert np.diff(bench.fired).min() >= 1.3
    bench.command("accept")
    bench.until(lambda: bench.engine.summary)
    assert [(each.intensity, each.x_mm, each.orientation_deg) for each in bench.trials[4:]] == [(45, 3, 330)] * 2
    assert (bench.engine.summary.stop_reason, bench.said("denied"), bench.said("hold")) == ("completed", [], [])
    bench.rig._writer.close()
    assert verify(tmp_path).ok


def test_steps_are_measured_from_the_last_pulse_and_do_not_add_up():
    bench = start()
    for text in ("intensity=45", "intensity=50"):
        bench.command("target", text)
    assert "too large a step: the next pulse may have 45 at most" in bench.said("denied")[0]
    give(bench)
    for text in ("intensity=20", "intensity=50"):
        bench.command("target", text)
    give(bench)
    assert (doses(bench), len(bench.said("denied"))) == ([45, 50], 1)


def test_a_step_from_a_pulse_that_never_came_is_not_given(monkeypatch):
    bench = start()
    bench.command("target", "intensity=45")
    bench.command("pulse")
    bench.until(lambda: bench.rig.interlock.pending)
    bench.command("target", "intensity=50")
    fire = bench.rig.interlock.fire
    with monkeypatch.context() as patch:
        patch.setattr(bench.rig.interlock, "fire", lambda wait: fire(lambda time_s: time_s + 0.01))
        bench.until(lambda: bench.trials)
    bench.run(5)
    assert (bench.trials[0].status, bench.fired) == ("refused", [])


@pytest.mark.parametrize(
    ("action", "text", "cause"),
    [
        ("target", "intensity=44", "exceeds manual.max_intensity"),
        ("target", "percent_mt=131", "above max_percent_mt"),
        ("target", "x_mm=11", "x_mm 11 is outside"),
        ("target", "y_mm=19", "beyond the coil's reach"),
        ("target", "intensity=0", "not positive"),
        ("target", "intensity=nan", "must be a number"),
        ("target", "intensity=41,5", "decimal sign"),
        ("target", "intensty=41", "did you mean 'intensity'"),
        ("target", "", "expected KEY=VALUE"),
        ("pulse", "31", "1 to 30 pulses"),
        ("pulse", "-1", "1 to 30 pulses"),
    ],
)
def test_what_the_limits_forbid_is_refused_by_hand_too(action, text, cause):
    bench = start(**{"manual.max_intensity": 43, "safety.motor_threshold": 35, "safety.x_mm": [-10, 10]})
    bench.command(action, text)
    bench.run(3)
    assert cause in bench.said("denied")[0]
    assert (bench.fired, snapshot(bench.engine, 0).manual.target.intensity) == ([], 40)


@pytest.mark.parametrize(("stop", "go_on"), [("disarm", "arm"), ("pause", "resume"), ("pulse 0", "resume")])
@pytest.mark.parametrize("delay_s", [0.02, 0.8])
def test_a_run_that_was_stopped_does_not_go_on_by_itself(stop, go_on, delay_s):
    bench = start()
    bench.command("pulse", "10")
    bench.until(lambda: bench.fired)
    bench.run(delay_s)
    bench.command(*stop.split())
    bench.command(go_on)
    bench.run(8)
    assert (len(bench.fired), bench.armed) == (1, True)


def test_a_late_request_or_one_while_disarmed_never_fires():
    bench = start()
    for deadline_s in (None, bench.rig.now_s - 0.1):
        bench.rig.feed(Command(action="pulse", deadline_s=deadline_s))
    for action in ("disarm", "pulse", "arm"):
        bench.command(action)
    bench.run(5)
    assert bench.said("denied") == ["no pulse: the request is out of date"] * 2 + ["no pulse: the session is not armed"]
    assert bench.fired == []


def test_a_run_keeps_its_target_and_its_length():
    bench = start()
    for action, text in (("pulse", "2"), ("pulse", "2"), ("target", "intensity=41"), ("accept", "")):
        bench.command(action, text)
    bench.run(8)
    assert (doses(bench), ["under way" in each for each in bench.said("denied")]) == ([40, 40], [True] * 3)


def test_pulses_by_hand_spend_the_budget():
    bench = start(**{"safety.max_pulses": 2})
    bench.command("pulse", "5")
    bench.until(lambda: bench.engine.summary)
    assert (len(bench.fired), bench.engine.summary.stop_reason) == (2, "budget")


def test_only_a_manual_stage_takes_them():
    bench = start([AT_RESULT | {"where": "fixed", "pulses": 9}])
    bench.command("target", "intensity=41")
    assert bench.said("denied") == ["target not changed: this works only in a manual stage"]


def test_gates_still_apply_and_a_rehearsal_stands_in_for_the_operator():
    subject = Rhythmic()
    result = simulate(gated({"stages.1.where": "manual"}, pulses=4), subject=subject)
    assert (result.pulses, result.stop_reason, result.best.intensity) == (4, "completed", 60)
    assert np.abs(subject.errors_deg(180)).mean() < 30


def test_its_highest_dose_is_the_ceiling_which_it_must_have():
    settings = mep_study([BY_HAND, AT_RESULT], {"target.intensity": 40})
    assert [stage.intensity for stage in outline(settings).stages] == [(40, 100)] * 2
    dose = snapshot(Bench(settings, Muscle()).engine, 0).dose
    assert (dose.next, dose.highest) == (40, 100)
    with pytest.raises(InputError, match="stage 1: a manual stage needs a ceiling"):
        check_protocol(mep_study([BY_HAND], {"safety.max_intensity": None}))


@pytest.mark.parametrize("stage", [AT_RESULT | {"where": "fixed"}, {"kind": "rest", "duration_s": 1}])
def test_a_stage_can_ask_for_a_hold_with_its_own_text(stage):
    bench = start([stage | {"hold": "change the coil"}])
    bench.run(6)
    assert (snapshot(bench.engine, 0).hold, bench.fired, bench.engine.summary) == ("change the coil", [], None)
    bench.command("resume")
    bench.until(lambda: bench.engine.summary)


def test_a_resumed_session_drops_the_run_and_keeps_the_last_pulses_target(tmp_path):
    bench = Killable(tmp_path, mep_study([BY_HAND], {"target.intensity": 40}), Muscle()).begin()
    bench.run(0.1)
    bench.command("target", "intensity=44")
    bench.command("pulse", "9")
    bench.until(lambda: len(bench.trials) == 2)
    bench.kill().resume().run(6)
    manual = snapshot(bench.engine, 0).manual
    assert (len(bench.fired), manual.target.intensity, manual.left, manual.max_next_intensity) == (2, 44, 0, 49)
    bench.command("accept")
    assert bench.finish().summary.best.intensity == 44
