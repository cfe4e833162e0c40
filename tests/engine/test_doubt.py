"""A doubtful result never feeds the next stage without the operator's word."""

import pytest

from closedloop import simulate
from closedloop.engine.io import Resume
from closedloop.engine.status import snapshot
from closedloop.planners.fixed import FixedPlanner
from tests.subjects import Bench, Muscle, Planted, Rhythmic, config, gated, mep_study

SEARCH = {"kind": "stimulation", "where": "search", "measure": ["mep"]}
REACH = {"search.parameters": ["intensity"], "search.intensity": [40, 100], "search.min_pulses": 12}
AFTER = {
    "best": {"kind": "stimulation", "where": "best", "measure": ["mep"], "pulses": 50},
    "threshold": {"kind": "stimulation", "where": "threshold", "measure": ["mep"]},
}
REAL = {"kind": "stimulation", "measure": [], "pulses": 2}
SHAM = REAL | {"sham": 1, "sham_by": "operator"}


@pytest.mark.parametrize(
    ("search", "after"),
    [
        (REACH | {"search.goal": "reach", "search.amplitude": 1000}, "best"),
        (REACH | {"search.goal": "reach", "search.amplitude": 1000, "search.max_pulses": 12}, "threshold"),
        (REACH | {"search.max_pulses": 20, "search.log_floor": None}, "best"),
        ({"search.max_pulses": 8}, "threshold"),
        ({"search.max_pulses": 2}, "best"),
    ],
)
def test_after_a_search_that_saw_nothing_there_is_no_target(search, after):
    result = simulate(mep_study([SEARCH, AFTER[after]], search), subject=Muscle(threshold=1000))
    assert {trial.stage for trial in result.trials} == {1}
    assert result.stop_reason == "no_target"
    assert result.summary.detail.startswith("stage 2 needs a target, and the search of stage 1 found none: ")


def test_a_search_that_reaches_its_amplitude_hands_it_on():
    search = REACH | {"search.goal": "reach", "search.amplitude": 200}
    result = simulate(mep_study([SEARCH, AFTER["best"] | {"pulses": 2}], search), subject=Muscle(threshold=55))
    assert [trial.intensity for trial in result.trials if trial.stage == 2] == [result.best.intensity] * 2
    assert 50 < result.best.intensity < 65


def assert_waits(bench, cause):
    bench.until(lambda: bench.engine.control.hold)
    before, status = len(bench.fired), snapshot(bench.engine, 0)
    assert (status.state, cause in status.hold, bench.said("hold")[-1]) == ("paused", True, status.hold)
    for action in ("arm", "start", "pause"):
        bench.command(action)
    bench.run(12)
    assert len(bench.fired) == before
    bench.command("resume")
    assert not snapshot(bench.engine, 0).hold
    bench.until(lambda: len(bench.fired) > before)


def test_an_unreliable_estimate_waits_for_the_operator():
    stages = [{"kind": "stimulation", "where": "search"}, {"kind": "rest", "duration_s": 1}, REAL | {"where": "best"}]
    assert_waits(Bench(config({"stages": stages, "search.max_pulses": 4})).begin(), "estimate of stage 1")


def test_an_unreliable_threshold_waits_for_the_operator():
    settings = mep_study([AFTER["threshold"], REAL], {"threshold.max_pulses": 3, "target.intensity": 30})
    assert_waits(Bench(settings, Muscle()).begin(), "threshold of stage 1")


def test_a_calibration_with_no_rhythm_waits_for_the_operator():
    assert_waits(Bench(gated(), Rhythmic(size_uv=0.0), size=5).begin(), "no rhythm")


def test_a_change_to_or_from_an_operators_sham_waits():
    bench = Bench(config({"stages": [REAL, REAL, SHAM, SHAM, {"kind": "rest", "duration_s": 1}, REAL]})).begin()
    assert_waits(bench, "set up the sham for stage 3")
    assert_waits(bench, "stage 6 gives real pulses")
    assert len(bench.said("hold")) == 2


def test_simulate_logs_a_hold_and_passes_it():
    seen = []
    result = simulate(config({"stages": [REAL, SHAM]}), subject=Planted(), watch=seen.append)
    assert (result.pulses, result.stop_reason) == (4, "completed")
    assert [each.text for each in seen if getattr(each, "kind", "") == "hold"] == ["set up the sham for stage 2"]


def test_a_sound_result_needs_no_word():
    bench = Bench(gated(pulses=1), Rhythmic(), size=5).begin()
    bench.until(lambda: bench.fired)
    assert not bench.said("hold")


@pytest.mark.parametrize("broken", ["planner", "calibration"])
def test_a_session_that_a_failed_job_ended_goes_on_when_resumed(monkeypatch, broken):
    bench = Bench(config({"stages": [{"kind": "calibration"}, REAL]}))
    with monkeypatch.context() as patch:
        if broken == "planner":
            patch.setattr(FixedPlanner, "plan", lambda *_: 1 / 0)
        else:
            patch.setattr("closedloop.engine.calibrator.calibrate", lambda *_, **__: 1 / 0)
        bench.begin().until(lambda: bench.engine.summary)
    assert bench.engine.summary.stop_reason == "fault"
    for output in bench.engine.step(bench.rig.now_s, Resume()):
        bench.rig._route(output)
    bench.run(1)
    bench.command("arm")
    bench.run(10)
    assert (len(bench.fired), bench.engine.summary.stop_reason) == (2, "completed")
