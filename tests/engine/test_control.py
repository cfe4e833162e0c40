"""The operator's orders. Every session that ends here must verify, decision by decision."""

import csv
import statistics

import pytest

from closedloop import load_config, load_session, replay, verify
from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.blinding.screen import BlindScreen
from closedloop.engine.status import snapshot
from closedloop.report.evoked import Evoked
from closedloop.report.session import write_report
from tests.session.test_resume import AT_120, REAL, SHAM, THRESHOLD, Killable, _close_files  # noqa: F401
from tests.subjects import Muscle, Planted, Rhythmic, axis_error, config, gated, mep_study

MEPS = {"kind": "stimulation", "measure": ["mep"], "pulses": 5, "target": {"intensity": 50}}
CALIBRATION = {"kind": "calibration"}
PHASE = {"kind": "stimulation", "when": ["phase"], "measure": [], "pulses": 3}
SHORT = {"threshold.intensity": [30, 60], "threshold.max_pulses": 14}
KILLED = pytest.mark.parametrize("killed", [False, True])


def study(folder, stages, overrides=(), subject=None):
    return Killable(folder / "s", mep_study(stages, SHORT | dict(overrides)), subject or Muscle(), 100).begin()


def phased(folder, stages):
    settings = load_config("mu-phase", {"stages": stages, "calibration.duration_s": 15, "safety.min_interval_s": 1.1})
    return Killable(folder / "s", settings, Rhythmic(), 10).begin()


def status(bench):
    return snapshot(bench.engine, bench.rig.now_s)


def until_hold(bench):
    bench.until(lambda: bench.engine.control.hold or bench.engine.summary)
    return bench.engine.control.hold


def reach(bench, number):
    """Go on from every hold before that stage's own."""
    while bench.engine.stage_number != number:
        if bench.engine.control.hold:
            bench.command("resume")
        bench.step()


def perhaps_killed(bench, killed):
    if killed:
        before = status(bench)
        after = status(bench.kill().resume())
        for name in ("state", "hold", "stage_number", "take", "outcomes", "pulses"):
            assert getattr(after, name) == getattr(before, name)
        assert after.dose.highest == before.dose.highest


def rows(folder):
    with (folder / "trials.tsv").open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def takes(session):
    return [(trial.stage, trial.take) for trial in session.trials]


@KILLED
def test_an_excluded_trial_counts_in_the_budget_and_in_no_result(tmp_path, killed):
    bench = study(tmp_path, [MEPS]).after(3)
    for action, text in (("exclude", "1 the coil slipped"), ("exclude", "2 a cough"), ("include", "2 it came later")):
        bench.command(action, text)
    perhaps_killed(bench, killed)
    session = bench.finish()
    assert (session.summary.pulses, session.summary.accepted, session.summary.stages[0].count) == (5, 4, 4)
    sizes = [trial.values["mep_uv"] for trial in session.trials[1:]]
    assert session.summary.stages[0].median == pytest.approx(statistics.median(sizes))
    first, second = rows(bench.folder)[:2]
    assert (first["accepted"], first["response"], second["accepted"]) == ("0", "n/a", "1")
    assert first["reason"] == "left out by the operator: the coil slipped"
    assert list(session.responses) == [2, 3, 4, 5]
    assert replay(bench.folder).trials == session.trials


def test_a_table_that_hides_an_exclusion_does_not_verify(tmp_path):
    bench = study(tmp_path, [MEPS]).after(2)
    bench.rig._writer.flush()
    before = (bench.folder / "trials.tsv").read_text().splitlines()
    bench.command("exclude", "1 a cough")
    bench.finish()
    lines = (bench.folder / "trials.tsv").read_text().splitlines()
    (bench.folder / "trials.tsv").write_text("\n".join([*before[:2], *lines[2:], ""]))
    assert "trials.tsv, row 1" in verify(bench.folder).difference


@pytest.mark.slow
@pytest.mark.parametrize("pulses", [4, 6], ids=["running", "finished"])
def test_the_matched_filter_learns_nothing_from_an_excluded_trial(tmp_path, pulses):
    def scores(name, size_uv, exclude):
        stages = [CALIBRATION, {"kind": "stimulation", "pulses": 6}, {"kind": "rest", "duration_s": 2}]
        subject = Planted()
        settings = load_config("tep-orientation", {"stages": stages, "calibration.duration_s": 10})
        bench = Killable(tmp_path / name, settings, subject, 100).begin().after(1)
        subject.size_uv = size_uv
        bench.after(2)
        subject.size_uv = 10.0
        bench.after(pulses)
        if exclude:
            bench.command("exclude", "2 a twitch")
        return bench.finish().responses

    assert scores("a", 10.0, True) == pytest.approx(scores("b", 16.0, True))
    assert scores("c", 10.0, False)[1] != pytest.approx(scores("d", 16.0, False)[1])


def test_a_search_and_a_finished_map_do_without_an_excluded_trial(tmp_path):
    stages = [{"kind": "stimulation", "where": "map"}, {"kind": "rest", "duration_s": 2}]
    small = {"map.step_deg": 90, "map.repeats": 2, "map.blocks": 1, "map.lead_in": False}
    bench = Killable(tmp_path / "map", config({"stages": stages, **small}), None, 100).begin()
    reach(bench, 2)
    before = bench.engine.services.latest.map
    bench.command("exclude", "3 a blink")
    session = bench.finish()
    assert before != session.summary.map == session.results[0].map

    bench = Killable(tmp_path / "search", config(), None, 100).begin().after(6)
    before = status(bench).curve
    bench.command("exclude", "3 a blink")
    assert status(bench).curve != before
    bench.command("include", "3 no blink")
    assert status(bench).curve.mean == pytest.approx(before.mean)


@pytest.mark.parametrize(
    ("action", "text", "denial"),
    [
        ("exclude", "1", "and a reason"),
        ("exclude", "one slip", "and a reason"),
        ("exclude", "9 slip", "no trial 9"),
        ("include", "1 fine", "not left out"),
        ("repeat", "2", "has not begun"),
        ("repeat", "nonsense", "from 1 to 2"),
        ("calibrate", "", "no calibration stage"),
    ],
)
def test_an_order_that_cannot_be_obeyed_is_denied_also_when_blind(tmp_path, action, text, denial):
    bench = study(tmp_path, [MEPS, MEPS]).after(1)
    bench.command(action, text)
    assert denial in BlindScreen(bench.engine.config).text(bench.said("denied")[0])


@pytest.mark.slow
@KILLED
def test_a_gated_stage_goes_on_with_a_new_calibration(tmp_path, killed):
    bench = Killable(tmp_path / "s", gated(pulses=8), Rhythmic(), 10).begin().after(3)
    bench.command("calibrate")
    bench.run(5)
    assert (status(bench).outcomes, len(bench.fired)) == (["running", "set aside"], 3)
    perhaps_killed(bench, killed)
    bench.after(5)
    perhaps_killed(bench, killed)
    session = bench.finish()
    assert takes(session) == [(2, 1)] * 8
    assert bench.fired[3] - bench.fired[2] > 15
    assert (bench.folder / "calibration.npz").read_bytes() != (bench.folder / "calibration-2.npz").read_bytes()
    assert [(each.take, each.outcome) for each in session.summary.stages] == [(2, "completed"), (1, "completed")]


@KILLED
def test_a_pause_outlasts_a_calibration(tmp_path, killed):
    bench = Killable(tmp_path / "s", config(), None, 100).begin().after(2)
    bench.command("pause")
    bench.command("calibrate")
    assert "was paused" in until_hold(bench)
    perhaps_killed(bench, killed)
    bench.run(5)
    assert len(bench.fired) == 2


def test_a_skip_waits_for_the_pulse_in_flight_and_the_stage_is_not_complete(tmp_path):
    bench = study(tmp_path, [MEPS, MEPS, MEPS])
    bench.until(lambda: bench.engine.services.log.attempts == 2)
    assert len(bench.trials) == 1
    bench.command("skip")
    bench.after(3).command("stop")
    session = bench.finish()
    assert [(trial.stage, trial.accepted) for trial in session.trials] == [(1, True), (1, True), (2, True)]
    assert [each.outcome for each in session.summary.stages] == ["skipped", "cut off", "not begun"]
    assert status(bench).outcomes == ["skipped", "cut off", "not begun"]


def test_skipping_a_wait_begins_its_stage(tmp_path):
    bench = study(tmp_path, [REAL, REAL | {"after_s": 600}]).after(2)
    bench.command("skip")
    assert len(bench.finish().trials) == 4
    assert bench.fired[-1] < 20


@KILLED
def test_a_skipped_threshold_feeds_no_stage_without_a_hold(tmp_path, killed):
    bench = study(tmp_path, [THRESHOLD, AT_120, AT_120]).after(8)
    bench.command("skip")
    assert "skipped before the end" in until_hold(bench)
    bench.command("skip")  # the doubt got no answer
    perhaps_killed(bench, killed)
    bench.run(4)
    assert ("skipped before the end" in status(bench).hold, len(bench.fired)) == (True, 8)
    bench.command("resume")
    assert not bench.finish().summary.threshold.reliable


def test_a_threshold_that_is_skipped_with_no_trial_gives_no_target(tmp_path):
    bench = study(tmp_path, [THRESHOLD, AT_120])
    bench.command("skip")
    summary = bench.finish().summary
    assert (summary.stop_reason, summary.pulses, summary.threshold) == ("no_target", 0, None)


@pytest.mark.slow
@KILLED
def test_a_calibration_is_skipped_only_if_an_earlier_one_can_serve(tmp_path, killed):
    bench = phased(tmp_path, [CALIBRATION, PHASE, CALIBRATION, PHASE])
    bench.command("skip")
    assert bench.said("denied") == ["stage 1 cannot be skipped: stage 2 needs a calibration"]
    reach(bench, 3)
    bench.command("skip")
    bench.after(4)
    perhaps_killed(bench, killed)
    assert takes(bench.finish()) == [(2, 1)] * 3 + [(4, 1)] * 3


@pytest.mark.slow
@KILLED
def test_a_repeated_stage_is_fitted_to_the_newest_calibration(tmp_path, killed):
    bench = phased(tmp_path, [CALIBRATION, PHASE, CALIBRATION, PHASE]).after(4)
    bench.command("repeat", "2")
    bench.after(5)
    perhaps_killed(bench, killed)
    assert takes(bench.finish()) == [(2, 1)] * 3 + [(4, 1)] + [(2, 2)] * 3 + [(4, 1)] * 2


@KILLED
def test_takes_are_kept_apart_and_the_budget_counts_on(tmp_path, killed):
    bench = study(tmp_path, [MEPS], {"safety.max_pulses": 7}).after(3)
    bench.command("repeat")
    bench.after(4)
    perhaps_killed(bench, killed)
    bench.rig._writer.flush()
    assert [each.pulses for each in load_session(bench.folder).summary.earlier_takes] == [3]
    summary = bench.finish().summary
    assert (summary.stop_reason, summary.pulses) == ("budget", 7)
    assert [(each.take, each.pulses) for each in (*summary.earlier_takes, *summary.stages)] == [(1, 3), (2, 4)]
    assert [row["take"] for row in rows(bench.folder)] == list("1112222")


@KILLED
@pytest.mark.parametrize("threshold", [38.0, 47.0])
def test_a_repeated_threshold_replaces_the_dose_and_only_tightens_the_limits(tmp_path, threshold, killed):
    subject = Muscle(43.0)
    bench = study(tmp_path, [THRESHOLD, AT_120 | {"target": {"percent_mt": 105}}], subject=subject)
    reach(bench, 2)
    bench.command("resume")
    bench.after(len(bench.trials) + 1)
    first, subject.threshold = status(bench).dose, threshold
    bench.command("repeat", "threshold")
    assert "raises the highest dose" in until_hold(bench)
    assert status(bench).dose.highest > first.highest
    perhaps_killed(bench, killed)
    bench.command("resume")
    assert "stage 1 has a new result" in until_hold(bench)
    perhaps_killed(bench, killed)
    bench.command("resume")
    session = bench.finish()
    found = session.summary.threshold.intensity
    assert found == pytest.approx(threshold, abs=2.5)
    assert bench.engine.pacing.motor_threshold == min(found, first.threshold)
    doses = [trial.intensity for trial in session.trials if (trial.stage, trial.take) == (2, 2)]
    assert doses == pytest.approx([1.05 * found] * 3, abs=1)


def test_a_repeated_threshold_that_puts_a_later_dose_over_the_limits_ends_the_session(tmp_path):
    subject = Muscle(50.0)
    bench = study(tmp_path, [THRESHOLD, MEPS | {"target": {"intensity": 55}}], subject=subject)
    reach(bench, 2)
    subject.threshold = 35.0
    bench.command("repeat", "1")
    bench.command("resume")
    session = bench.finish()
    assert (session.summary.stop_reason, takes(session)[-1]) == ("over_limit", (1, 2))


@KILLED
def test_a_skipped_repeat_leaves_the_earlier_result(tmp_path, killed):
    bench = study(tmp_path, [THRESHOLD, AT_120])
    reach(bench, 2)
    found = status(bench).threshold
    bench.command("repeat", "1")
    bench.command("resume")
    bench.after(len(bench.trials) + 2).command("skip")
    assert "earlier result stands" in until_hold(bench)
    perhaps_killed(bench, killed)
    bench.command("resume")
    assert bench.finish().summary.threshold == found


@KILLED
def test_the_sham_hold_follows_what_was_run_last(tmp_path, killed):
    bench = study(tmp_path, [REAL, SHAM, REAL])
    reach(bench, 2)
    bench.command("resume")
    bench.after(3).command("repeat", "1")
    assert "take the sham away: stage 1" in until_hold(bench)
    perhaps_killed(bench, killed)
    bench.command("resume")
    assert "set up the sham for stage 2" in until_hold(bench)
    bench.command("skip")  # it may have been set up by now
    assert "take the sham away: stage 3" in until_hold(bench)
    perhaps_killed(bench, killed)
    bench.command("resume")
    assert takes(bench.finish()) == [(1, 1), (1, 1), (2, 1), (1, 2), (1, 2), (3, 1), (3, 1)]


def test_a_blind_console_does_not_learn_the_next_dose_from_a_calibration(tmp_path):
    doses = [{"name": name, "target": {"intensity": dose}} for name, dose in (("low", 40), ("high", 50))]
    stages = [CALIBRATION, REAL, REAL | {"pulses": 4, "conditions": doses}]
    bench = study(tmp_path, stages, {"calibration.duration_s": 5}).after(3)
    bench.command("calibrate")
    bench.run(1)
    shown = BlindScreen(bench.engine.config).status(status(bench))
    assert (shown.stage_number, shown.take, shown.dose.next, shown.dose.next_hidden) == (1, 2, None, True)


def test_the_report_and_the_live_averages_follow_the_orders(tmp_path):
    bench = study(tmp_path, [{"kind": "rest", "duration_s": 2}, MEPS, MEPS]).after(3)
    bench.run(0.6)
    bench.rig._writer.flush()
    evoked = Evoked(session := load_session(bench.folder))
    evoked.catch_up(session, ended=True)
    bench.command("exclude", "2 the coil slipped")
    bench.command("repeat")
    bench.after(9).command("skip")
    session = bench.finish()
    evoked.catch_up(session, ended=True)
    assert evoked.counts == {"stage 2": 2, "stage 2, take 2": 5, "stage 3": 1}
    assert len(session.epochs((-0.1, 0.1), accepted_only=True).events) == 8
    page = write_report(bench.folder).read_text("utf-8")
    for words in ("the coil slipped", "stage 2 (stimulation), take 2", "ended stage 3 early", "begun 2 times"):
        assert words in page
    assert "had 5 trials" in page


def test_an_analysis_leaves_out_excluded_trials_and_earlier_takes(tmp_path):
    bench = study(tmp_path, [MEPS]).after(2)
    bench.command("repeat")
    bench.after(4).command("exclude", "4 a cough")
    bench.finish()
    [person] = load_people([bench.folder], run := Run(AnalysisSettings()))
    assert person.columns["attempt"].tolist() == [3, 5, 6, 7]
    assert "3 trial(s) that the operator left out or repeated" in " ".join(run.warnings)


def test_a_repeated_search_starts_anew_and_a_skipped_one_is_in_doubt(tmp_path):
    stages = [{"kind": "stimulation", "where": "search"}, {"kind": "stimulation", "where": "best", "pulses": 2}]
    bench = Killable(tmp_path / "s", config({"stages": stages}), subject := Planted(best_deg=70), 100).begin().after(8)
    subject.best_deg = 160
    bench.command("repeat")
    bench.after(20).command("skip")
    assert "skipped before the end" in until_hold(bench)
    assert len(bench.fired) == 20
    bench.command("resume")
    session = bench.finish()
    assert axis_error(session.trials[-1].orientation_deg, 160) < 25
