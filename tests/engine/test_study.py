"""Stages that own their settings, doses in % of threshold, conditions, and the time between stages."""

import csv
from collections import Counter

import numpy as np
import pytest

from closedloop import InputError, load_config, load_session, simulate, verify
from closedloop.engine.status import snapshot
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.outline import outline
from closedloop.protocol.resolve import resolve
from tests.subjects import Bench, Muscle, Rhythmic, gated, mep_study, wrapped

MEPS = {"kind": "stimulation", "measure": ["mep"], "pulses": 4}
THRESHOLD = {"kind": "stimulation", "measure": ["mep"], "where": "threshold"}
SEARCH = {"kind": "stimulation", "measure": ["mep"], "where": "search"}


def at(percent, **more):
    return MEPS | {"target": {"percent_mt": percent}} | more


def of_stage(result, number):
    return [trial for trial in result.trials if trial.stage == number]


def test_a_stage_has_the_protocols_tables_then_its_own_then_a_conditions():
    conditions = [{"name": "a"}, {"name": "b", "target": {"intensity": 30}, "timing": {"interval_s": 4}}]
    own = MEPS | {"target": {"percent_mt": 110}, "timing": {"interval_s": 3}, "conditions": conditions}
    first, second = resolve(mep_study([own, MEPS], {"safety.motor_threshold": 50, "target.x_mm": 2}))
    doses = [(each.target.intensity, each.target.percent_mt, each.target.x_mm) for each in (*first.variants, second)]
    assert doses == [(None, 110, 2), (30, None, 2), (60, None, 2)]
    assert [each.timing.interval_s for each in (*first.variants, second)] == [3, 4, None]


def test_a_dose_that_the_user_gives_replaces_the_inherited_one_of_either_kind():
    stages, given = [at(110, name="meps")], {"safety.motor_threshold": 50}
    assert mep_study([MEPS], given | {"target.percent_mt": 90}).target.intensity is None
    [stage] = resolve(mep_study(stages, given | {"stages.meps.target.intensity": 44}))
    assert (stage.target.intensity, stage.target.percent_mt) == (44, None)


def test_percent_mt_is_of_the_threshold_just_found_and_rounds_down_to_the_grid(tmp_path):
    stages = [THRESHOLD, at(120, timing={"interval_s": 3}), at(80), at(130)]
    settings = mep_study(stages, {"simulation.grid": {"intensity": 1}, "safety.motor_threshold": 70})
    result = simulate(settings, subject=Muscle(threshold=41), out=tmp_path / "s")
    found = result.summary.threshold.intensity
    assert found == pytest.approx(41, abs=2)
    for number, share in ((2, 1.2), (3, 0.8), (4, 1.3)):
        assert {trial.intensity for trial in of_stage(result, number)} == {np.floor(share * found)}
    assert np.diff([trial.onset for trial in of_stage(result, 2)]).min() >= 3
    assert np.diff([trial.onset for trial in of_stage(result, 3)]).max() < 2
    assert verify(tmp_path / "s").ok
    assert load_session(tmp_path / "s").results[0].threshold.intensity == found


def test_130_percent_is_not_above_130_percent():
    result = simulate(mep_study([at(130)], {"safety.motor_threshold": 43.7}), subject=Muscle())
    assert [trial.intensity for trial in result.trials] == [pytest.approx(56.81)] * 4


def test_a_later_dose_is_checked_against_every_limit_as_soon_as_the_threshold_is_known():
    stages = [THRESHOLD, at(80), at(125, name="strong")]
    result = simulate(mep_study(stages, {"safety.max_intensity": 80}), subject=Muscle(threshold=70))
    assert (result.stop_reason, {trial.stage for trial in result.trials}) == ("over_limit", {1})
    assert result.summary.detail.startswith("stage 3 (strong): the target is not allowed: safety: intensity")


def test_a_threshold_outside_its_range_doses_nothing():
    result = simulate(mep_study([THRESHOLD, at(100)]), subject=Muscle(threshold=1000))
    assert (result.stop_reason, {trial.stage for trial in result.trials}) == ("no_target", {1})


def test_a_stage_names_the_threshold_that_it_uses():
    low = THRESHOLD | {"name": "first"}
    high = THRESHOLD | {"name": "second", "mep": {"present_uv": 500}}
    stages = [low, high, MEPS | {"target": {"percent_mt": 100, "threshold_from": "first"}}, at(100)]
    result = simulate(mep_study(stages), subject=Muscle(threshold=40))
    assert of_stage(result, 3)[0].intensity == pytest.approx(40, abs=2)
    assert of_stage(result, 4)[0].intensity == pytest.approx(40 * 10 ** (1 / 16), abs=2)


def test_each_condition_comes_once_before_any_comes_again(tmp_path):
    conditions = [{"name": name, "target": {"intensity": dose}} for name, dose in (("=a", 30), ("b", 40), ("c", 50))]
    result = simulate(mep_study([MEPS | {"pulses": 18, "conditions": conditions}]), subject=Muscle(), out=tmp_path)
    rounds = [tuple(trial.condition for trial in result.trials[start : start + 3]) for start in range(0, 18, 3)]
    assert {frozenset(each) for each in rounds} == {frozenset(["=a", "b", "c"])}
    assert len(set(rounds)) > 1
    assert {(trial.condition, trial.intensity) for trial in result.trials} == {("=a", 30), ("b", 40), ("c", 50)}
    with (tmp_path / "trials.tsv").open(encoding="utf-8") as file:
        assert Counter(row["condition"] for row in csv.DictReader(file, delimiter="\t")) == {"'=a": 6, "b": 6, "c": 6}
    assert verify(tmp_path).ok


def test_conditions_are_shuffled_with_the_gates_own():
    conditions = [
        {"name": "weak", "target": {"intensity": 30}},
        {"name": "strong", "target": {"intensity": 50}, "phase": {"target_deg": 90}},
    ]
    subject = Rhythmic()
    result = simulate(
        gated({"stages.1.conditions": conditions, "phase.target_deg": [0, 180]}, pulses=12), subject=subject
    )
    aimed_deg = [trial.values["phase_target_deg"] for trial in result.trials]
    dealt = Counter(zip((trial.intensity for trial in result.trials), aimed_deg, strict=True))
    assert dealt == {(30, 0): 4, (30, 180): 4, (50, 90): 4}
    assert np.abs(subject.errors_deg(np.array(aimed_deg))).mean() < 30


def test_a_grid_lies_around_the_place_that_a_search_has_found():
    around = MEPS | {"where": "best", "pulses": 6, "grid": {"shift_x_mm": [-2, 0, 2], "turn_deg": [0, 90]}}
    own = {"search.max_pulses": 8, "search.x_mm": [-9, 9], "search.y_mm": [-9, 9]}
    result = simulate(mep_study([SEARCH, around], own), subject=Muscle())
    best = result.best
    offsets = {
        trial.condition: (round(trial.x_mm - best.x_mm), round(wrapped(trial.orientation_deg - best.orientation_deg)))
        for trial in of_stage(result, 2)
    }
    assert offsets == {f"shift_x_mm={x} turn_deg={turn}": (x, turn) for x in (-2, 0, 2) for turn in (0, 90)}


def test_a_later_phase_stage_does_not_burden_an_earlier_one():
    phase = {"kind": "stimulation", "when": ["phase"], "measure": [], "pulses": 6}
    stages = [phase | {"when": []}, {"kind": "calibration"}, phase, phase | {"phase": {"target_deg": 0}}]
    subject = Rhythmic()
    result = simulate(gated({"stages": stages, "stages.1": stages[1]}, pulses=None), subject=subject)
    assert {trial.phase_deg for trial in of_stage(result, 1)} == {None}
    assert np.abs(subject.errors_deg(np.repeat([0, 180, 0], 6))[6:]).mean() < 30


def test_a_stage_begins_a_set_time_after_an_earlier_one_has_ended():
    stages = [MEPS | {"name": "plasticity"}, MEPS | {"after_s": 20}, MEPS | {"after": "plasticity", "after_s": 45}]
    settings = mep_study(stages)
    result = simulate(settings, subject=Muscle())
    ended_s = of_stage(result, 1)[-1].onset
    assert [of_stage(result, number)[0].onset - ended_s for number in (2, 3)] == pytest.approx([20.3, 45.3], abs=0.3)
    assert outline(settings).longest_s == pytest.approx(result.summary.duration_s, abs=3)


def test_the_operator_sees_the_wait_and_changes_the_running_stages_own_setting():
    bench = Bench(mep_study([MEPS | {"timing": {"interval_s": 2}}, MEPS | {"after_s": 90}]), Muscle()).begin()
    bench.command("set", "timing.interval_s=3")
    assert snapshot(bench.engine, 0).settings["timing.interval_s"] == 3
    bench.until(lambda: "due" in snapshot(bench.engine, 0).waiting_for)
    assert np.diff(bench.fired).min() >= 3
    status = snapshot(bench.engine, 0)
    assert (status.stage_number, status.waiting_for) == (2, "stage 2 to be due, in 1:30")
    assert bench.engine.config.timing.interval_s is None


def conditioned(**condition):
    return MEPS | {"name": "meps", "conditions": [{"name": "a"}, {"name": "b", **condition}]}


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (at(120, name="before"), r"stage 2 \(before\): target.percent_mt needs a threshold stage"),
        (
            MEPS | {"target": {"percent": 1}},
            "stage 2: unknown setting 'target.percent'; did you mean 'target.percent_mt'",
        ),
        (MEPS | {"pulse": 1}, "stage 2: unknown setting 'pulse'; did you mean 'pulses'"),
        (MEPS | {"target": {"percent_mt": 9, "intensity": 9}}, "stage 2: target: give either"),
        (MEPS | {"safety": {"max_pulses": 9}}, r"stage 2: \[safety\] holds for the whole session"),
        (MEPS | {"timing": {"interval_s": 1.1}}, "stage 2: timing.interval_s .* below safety.min_interval_s"),
        (MEPS | {"where": "serch"}, "stage 2: 'serch' is not among the planners .* did you mean 'search'"),
        (MEPS | {"when": ["phase"]}, "stage 2: .*needs a calibration before it"),
        (MEPS | {"after": "nothing", "after_s": 5}, "stage 2: after: no earlier stage is named 'nothing'"),
        (MEPS | {"conditions": [{"name": "a"}] * 2}, "stage 2: two conditions are named 'a'"),
        (MEPS | {"conditions": [{}]}, "stage 2, condition 1: name"),
        (MEPS | {"grid": {"x_mm": [1, 2, 3, 4, 5]}}, r"stage 2: pulses \(4\) is below the number of conditions"),
        (SEARCH | {"grid": {"x_mm": [1, 2]}}, "stage 2, condition x_mm=1: sham, optional and conditions are for"),
        (THRESHOLD | {"target": {"intensity": 9}}, "stage 2: target.intensity has no effect"),
        (
            conditioned(target={"intensity": -1}),
            r"stage 2 \(meps\), condition b: target.intensity must be a number above 0",
        ),
        (conditioned(target={"intensity": 101}), r"stage 2 \(meps\), condition b: the target is not allowed"),
        (conditioned(mep={"window_s": [0, 1]}), r"condition b: mep.window_s cannot differ between conditions"),
    ],
)
def test_a_mistake_in_a_stage_or_a_condition_is_named_before_any_pulse(stage, message):
    with pytest.raises(InputError, match=message):
        check_protocol(mep_study([MEPS, stage]))
    with pytest.raises(InputError, match=message):
        simulate(mep_study([MEPS, stage]), subject=Muscle())


def test_a_share_of_threshold_above_the_limit_is_refused_before_the_threshold_is_sought():
    subject = Muscle()
    with pytest.raises(InputError, match=r"stage 2: target\.percent_mt is not allowed.*140\.0%"):
        simulate(mep_study([THRESHOLD, at(140)]), subject=subject)
    assert not subject.pulses


def test_a_stages_tables_survive_being_stored():
    settings = mep_study([THRESHOLD, at(120, grid={"x_mm": [0, 3]})])
    assert type(settings).model_validate_json(settings.model_dump_json()) == settings
    assert "timing" not in load_config("mu-phase").model_dump()["stages"][1]
