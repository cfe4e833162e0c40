"""The responses by stage and condition, in the summary, the terminal and the report."""

import json
import shutil
from statistics import mean, median, stdev

import pytest

from closedloop import load_session, simulate, verify, write_report
from closedloop.offline.scoring import search_settings
from closedloop.report import numbers, search
from closedloop.report.methods import methods
from closedloop.wording import describe, describe_summary
from tests.subjects import Muscle, gated, mep_study

MEPS = {"kind": "stimulation", "measure": ["mep"], "pulses": 8, "target": {"percent_mt": 120}}
CONDITIONS = [{"name": "weak", "target": {"percent_mt": 100}}, {"name": "strong"}]
STAGES = [
    MEPS | {"name": "before"},
    {"kind": "rest", "duration_s": 1},
    MEPS | {"name": "mixed", "pulses": 12, "conditions": CONDITIONS, "sham": 0.5},
    MEPS | {"name": "after", "after_s": 3},
    MEPS | {"name": "other window", "pulses": 2, "mep": {"window_s": [0.02, 0.05]}},
]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study") / "session"
    simulate(mep_study(STAGES, {"safety.motor_threshold": 45}), subject=Muscle(threshold=45), out=folder)
    return load_session(folder)


def test_the_summary_has_each_stage_and_condition_in_order_with_shams_apart(study):
    stages = json.loads((study.folder / "summary.json").read_text("utf-8"))["stages"]
    assert [(each["name"], each["pulses"]) for each in stages] == [
        *[("before", 8), ("rest", 0), ("mixed", 12), ("after", 8), ("other window", 2)]
    ]
    own = [trial.response for trial in study.trials if trial.stage == 1]
    assert [stages[0][key] for key in ("median", "mean", "sd")] == pytest.approx([median(own), mean(own), stdev(own)])
    assert [each["name"] for each in stages[2]["conditions"]] == ["weak", "strong"]
    for condition in stages[2]["conditions"]:
        own = [trial for trial in study.trials if trial.condition == condition["name"]]
        real, sham = ([t.response for t in own if bool(t.values["sham"]) == wanted] for wanted in (False, True))
        assert [condition["median"], condition["groups"][1]["median"]] == pytest.approx([median(real), median(sham)])
    assert verify(study.folder).ok


def test_only_those_that_measure_alike_are_compared(study):
    summary, found = study.summary, {(each.of, each.to): each for each in study.summary.comparisons}
    ratio = found["stage 4 (after)", "stage 1 (before)"].ratio
    assert ratio == pytest.approx(summary.stages[3].median / summary.stages[0].median)
    assert (len(found), "other window" in str(found)) == (15, False)
    assert any(line.startswith("stage 4 (after) / stage 1 (before): ratio") for line in describe_summary(summary))
    assert all(trial.condition in describe(trial) for trial in study.trials)


def test_an_interrupted_session_has_the_numbers_too(study, tmp_path):
    journal = shutil.copytree(study.folder, tmp_path / "cut") / "events.jsonl"
    journal.write_bytes(b"".join(line for line in journal.read_bytes().splitlines(True) if b'"summary"' not in line))
    cut = load_session(tmp_path / "cut").summary
    assert (cut.stop_reason, cut.stages) == ("interrupted", study.summary.stages)


def test_the_methods_follow_the_stages(study):
    text = methods(study)[0]
    wanted = [
        "Stage 1 (before) had 8 trials at 120% of the motor threshold known beforehand (54 ",
        "Stage 2 was a rest of 1 s",
        "weak, 6 trials at 100% of the motor threshold",
        "no sooner than 3 s after the end of stage 3",
        "peak to peak in 20 to 50 ms",
    ]
    assert sorted(wanted, key=text.index) == wanted
    assert "stage 4 (after)</td><td>stage 1 (before)" in write_report(study.folder).read_text("utf-8")


def test_a_gates_own_conditions_are_in_the_protocols_order():
    result = simulate(gated({"phase.target_deg": [180, 0], "stages.1.measure": ["mep"]}, pulses=4))
    assert [(each.name, each.count) for each in result.summary.stages[1].groups] == [("phase 180°", 2), ("phase 0°", 2)]


def test_a_large_grid_stays_readable(tmp_path):
    places = [{"name": f"{x} {y}", "target": {"x_mm": x, "y_mm": y}} for x in range(-5, 5) for y in range(-5, 5)]
    settings = mep_study(
        [MEPS | {"pulses": 100, "conditions": places}], {"safety.motor_threshold": 45, "safety.max_pulses": 100}
    )
    summary = simulate(settings, subject=Muscle(), out=tmp_path).summary
    assert (len(summary.comparisons), len(describe_summary(summary)) < 40) == (99, True)
    section = numbers.section(load_session(tmp_path))
    assert [len(table.rows) for table in section.tables if not table.folded] == [1]
    assert any("each place" in caption for caption in section.drawn)


def test_two_searches_and_two_thresholds_stay_apart(tmp_path):
    stage = {"kind": "stimulation", "measure": ["mep"]}
    searches = [stage | {"where": "search", "search": {"goal": goal}} for goal in ("maximise", "minimise")]
    stages = [stage | {"where": "threshold"}] * 2 + searches
    settings = mep_study(
        stages, {"target.intensity": 50, "search.min_pulses": 4, "search.max_pulses": 4, "safety.max_pulses": 100}
    )
    summary = simulate(settings, subject=Muscle(threshold=41), out=tmp_path).summary
    session = load_session(tmp_path)
    assert [result.stage for result in summary.results] == [1, 2, 3, 4]
    for result in session.results[:2]:
        drawn = search.figures(session)[f"Stage {result.stage}. The staircase for the motor threshold."]
        assert drawn["data"][-1]["y"][0] == result.threshold.intensity
    for result in session.results[2:]:
        assert search.place(session, session.stages[result.stage - 1])["data"][-1]["x"] == [result.best.x_mm]
    assert any(line.startswith("stage 3 (search) found") for line in describe_summary(summary))
    assert search_settings(summary, settings).goal == "minimise"
