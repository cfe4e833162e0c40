"""What a resumed session takes from its record. Each one that ends here must also verify, decision by decision."""

import json
from collections import Counter
from datetime import UTC, datetime, timedelta

import pytest

from closedloop import load_session, simulate, verify
from closedloop.core.messages import DriverState
from closedloop.core.records import UNASKED
from closedloop.engine.io import End
from closedloop.engine.status import snapshot
from closedloop.planners.fixed import FixedPlanner
from closedloop.planners.threshold.planner import ThresholdPlanner
from closedloop.session.resources import read_rest
from closedloop.session.resume import restore
from closedloop.session.writer import SessionWriter
from tests.engine.test_patterns import PAIR, approval, study
from tests.session.test_record import edit_header
from tests.subjects import Bench, Muscle, Planted, Rhythmic, config, gated, mep_study

REAL = {"kind": "stimulation", "measure": [], "pulses": 2}
SHAM = REAL | {"sham": 1, "sham_by": "operator"}
THRESHOLD = {"kind": "stimulation", "where": "threshold", "measure": ["mep"]}
AT_120 = {"kind": "stimulation", "measure": ["mep"], "pulses": 3, "target": {"percent_mt": 120}}


BENCHES = []


@pytest.fixture(autouse=True)
def _close_files():
    yield
    while BENCHES:
        BENCHES.pop().rig._writer.close()


class Killable(Bench):
    """A bench that leaves a daemon's folder, and goes on from it with a new engine."""

    def __init__(self, folder, settings, subject=None, size=20):
        super().__init__(settings, subject, folder, size)
        self.folder = folder
        BENCHES.append(self)

    def kill(self, before=None):
        """The journal ends before the last line that holds `before`. Every command had been written ahead."""
        self.rig._writer.close()
        edit_header(self.folder, mode="run")
        lines = (self.folder / "events.jsonl").read_bytes().splitlines(keepends=True)
        known = self.folder / "commands.jsonl"
        sent = [*(known.read_bytes().splitlines(keepends=True) if known.exists() else ()), *lines]
        known.write_bytes(b"".join(dict.fromkeys(line for line in sent if b'"type":"pulse",' in line)))
        if before:
            lines = lines[: max(at for at, line in enumerate(lines) if before.encode() in line)]
            (self.folder / "events.jsonl").write_bytes(b"".join(lines))
            rows = (self.folder / "trials.tsv").read_bytes().splitlines(keepends=True)
            (self.folder / "trials.tsv").write_bytes(b"".join(rows[: 1 + sum(b'"type":"trial"' in x for x in lines)]))
            (self.folder / "summary.json").unlink(missing_ok=True)
        return self

    def resume(self, away_s=0.0):
        restored = restore(self.folder)
        self.engine = self.rig.engine = restored.engine
        self.rig._writer = SessionWriter(self.folder, restored.header, restored.engine, restored.past)
        self.rig.feed(restored.resume().replace(away_s=away_s))
        self.run(0.6)
        assert not self.armed
        self.command("arm")
        return self

    def finish(self):
        self.until(lambda: self.engine.summary)
        verdict = verify(self.kill().folder)
        assert (verdict.difference, verdict.decisions > 0) == ("", True)
        return load_session(self.folder)

    def after(self, trials):
        self.until(lambda: len(self.engine.services.log.trials) >= trials)
        return self


def as_released(folder):
    """Take out what version 0.1 did not record."""
    path, header = folder / "events.jsonl", json.loads((folder / "session.json").read_bytes())
    lines = path.read_bytes().splitlines(keepends=True)
    path.write_bytes(b"".join(x for x in lines if b'"type":"stage_result"' not in x and b'"kind":"hold"' not in x))
    edit_header(folder, format=1, rules=1, versions=header["versions"] | {"closedloop": "0.1.0"})


def test_a_measured_threshold_comes_from_the_record_and_binds(tmp_path, monkeypatch):
    bench = Killable(tmp_path, mep_study([THRESHOLD, AT_120]), Muscle(threshold=50)).begin()
    bench.until(lambda: any(trial.stage == 2 for trial in bench.trials))
    found = bench.engine.services.results.by_stage[1].threshold
    with monkeypatch.context() as patch:
        patch.setattr(ThresholdPlanner, "plan", lambda *_: 1 / 0)
        bench.kill().resume()
    assert bench.engine.pacing.limits.motor_threshold == found.intensity
    session = bench.finish()
    doses = [trial.intensity for trial in session.trials if trial.stage == 2]
    assert (doses, session.summary.threshold) == ([doses[0]] * 3, found)
    assert doses[0] == pytest.approx(1.2 * found.intensity, abs=1)


def test_the_threshold_that_the_release_did_not_record_follows_from_its_trials(tmp_path):
    bench = Killable(tmp_path, mep_study([THRESHOLD, AT_120]), Muscle(threshold=50)).begin()
    bench.until(lambda: any(trial.stage == 2 for trial in bench.trials))
    found = bench.engine.services.results.by_stage[1].threshold
    as_released(bench.kill().folder)
    for _ in range(2):
        assert bench.resume().engine.pacing.limits.motor_threshold == found.intensity
        bench.kill()
    assert [result.threshold for result in load_session(tmp_path).results] == [found]


@pytest.mark.parametrize("lost", ["nothing", "the hold", "the stage", "as released"])
def test_a_hold_is_never_skipped(tmp_path, lost):
    bench = Killable(
        tmp_path, mep_study([THRESHOLD, REAL], {"threshold.max_pulses": 3, "target.intensity": 30}), Muscle()
    )
    bench.begin().until(lambda: bench.engine.control.hold)
    bench.kill({"the hold": '"kind":"hold"', "the stage": '"type":"stage_result"'}.get(lost))
    if lost == "as released":
        as_released(tmp_path)
    bench.resume().run(8)
    assert (len(bench.fired), "threshold of stage 1" in snapshot(bench.engine, 0).hold) == (3, True)
    bench.command("resume")
    bench.after(4).kill().resume()
    assert not bench.engine.control.paused
    bench.until(lambda: bench.engine.summary)
    assert (len(bench.fired), verify(bench.kill().folder).difference) == (5, "")


def test_a_doubt_outlasts_a_rest_and_the_rest_goes_on_where_it_was(tmp_path):
    stages = [{"kind": "stimulation", "where": "search"}, {"kind": "rest", "duration_s": 6}, REAL | {"where": "best"}]
    bench = Killable(tmp_path, config({"stages": stages, "search.max_pulses": 3})).begin()
    bench.until(lambda: bench.engine.stage_number == 2)
    bench.run(3)
    bench.command("pause")
    bench.run(2)
    bench.kill().resume()
    assert (bench.engine.control.paused, bench.engine.stage.progress) == (True, pytest.approx(0.5, abs=0.01))
    bench.command("resume")
    bench.run(3.1)
    assert "estimate of stage 1" in bench.engine.control.hold


@pytest.mark.parametrize("lost", [None, '"type":"pulse",', '"type":"pulse_report"', '"type":"trial"'])
def test_no_pulse_is_given_twice_wherever_the_journal_ends(tmp_path, lost):
    bench = Killable(tmp_path, config({"stages": [REAL | {"pulses": 4}]})).begin()
    session = bench.after(2).kill(lost).resume().finish()
    assert ([trial.attempt for trial in session.trials], len(bench.fired)) == ([1, 2, 3, 4], 4)
    assert session.trials[1].status == ("delivered" if lost in (None, '"type":"trial"') else "unconfirmed")
    assert session.summary.pulses == 4


def test_the_operators_changes_and_bad_channels_hold(tmp_path):
    bench = Killable(tmp_path, config({"search.max_pulses": 9, "search.min_pulses": 3})).begin().after(1)
    spare = next(label for label in bench.subject.channels[::-1] if label != "FC1")
    for action, text in (("set", "search.max_pulses=3"), ("set", "safety.max_pulses=2"), ("bad", spare)):
        bench.command(action, text)
    bench.kill().resume()
    assert (len(bench.said("denied")), len(bench.engine.feed.signal.bad)) == (1, 1)
    bench.command("good", spare)
    assert (bench.finish().summary.accepted, len(bench.said("denied"))) == (3, 1)


def test_a_change_holds_when_an_earlier_skip_is_denied_after_it(tmp_path):
    bench = Killable(tmp_path, config({"search.max_pulses": 9, "search.min_pulses": 3})).begin()
    bench.until(lambda: bench.fired)
    bench.command("skip")  # it waits for the pulse's row
    bench.command("set", "search.max_pulses=3")
    bench.rig.feed(End(stop_reason="fault"))
    bench.until(lambda: bench.engine.summary)
    assert bench.said("denied") == ["the session is ending"]
    assert bench.kill().resume().engine.config.search.max_pulses == 3


def test_each_round_of_conditions_stays_balanced(tmp_path):
    conditions = [{"name": name, "target": {"intensity": 40 + at}} for at, name in enumerate("abcd")]
    settings = config({"stages": [REAL | {"pulses": 12, "conditions": conditions}], "safety.min_interval_s": 1.3})
    bench = Killable(tmp_path, settings, size=100).begin().after(2).kill()
    edit_header(tmp_path, seed=77)  # another version may shuffle otherwise
    bench.resume().after(5).kill().resume().until(lambda: bench.engine.summary)
    names = [trial.condition for trial in bench.engine.services.log.trials]
    assert [sorted(names[at : at + 4]) for at in (0, 4, 8)] == [list("abcd")] * 3


def test_a_calibration_is_fitted_again_and_the_gates_conditions_stay_balanced(tmp_path):
    bench = Killable(tmp_path, gated({"phase.target_deg": [0, 180, "random"]}, pulses=6), Rhythmic(), size=10).begin()
    report = bench.after(2).engine.services.calibrator.last.report
    edit_header(bench.kill().folder, seed=1)
    assert bench.resume().engine.services.calibrator.last.report == report
    bench.until(lambda: bench.engine.summary)
    dealt = [trial.values["phase_condition"] for trial in bench.engine.services.log.trials if trial.given]
    assert Counter(dealt[:3]) == Counter(dealt[3:]) == Counter([0, 180, "random"])


@pytest.mark.parametrize("when", ["recording", "fitting"])
def test_a_calibration_that_was_cut_short_is_recorded_again(tmp_path, when):
    bench = Killable(tmp_path, config({"stages": [{"kind": "calibration"}, REAL], "calibration.duration_s": 2})).begin()
    bench.until(lambda: bench.engine.stage.progress > 0.5 if when == "recording" else bench.engine.stage_number == 2)
    bench.kill('"type":"calibration"' if when == "fitting" else None).resume()
    assert (bench.engine.stage_number, bench.engine.stage.progress < 0.4) == (1, True)
    assert bench.after(1).kill().resume().finish().summary.pulses == 2
    assert [path.name for path in tmp_path.glob("*.npz")] == ["calibration.npz"]


def test_a_calibration_file_is_still_reused_after_a_kill_before_its_stage(tmp_path):
    own = {"stages": [{"kind": "calibration"}, REAL | {"pulses": 1}], "calibration.duration_s": 2}
    simulate(config(own), subject=Planted(), out=tmp_path / "first")
    bench = Killable(tmp_path / "second", config(own | {"calibration.file": str(tmp_path / "first")}))
    reused = (tmp_path / "first" / "calibration.npz").rename(tmp_path / "moved.npz")
    assert verify(bench.kill().folder).difference == ""
    bench.resume().command("start")
    session = bench.finish()
    assert (read_rest(session.folder).samples == read_rest(reused).samples).all()


@pytest.mark.parametrize("method", ["published", "bayesian"])
def test_a_search_goes_on_as_if_nothing_had_happened(tmp_path, method):
    quick = {"search.method": method, "search.max_pulses": 9, "search.min_pulses": 3, "safety.min_interval_s": 1.3}
    bench = Killable(tmp_path, config(quick), size=100).begin().after(5)
    bench.run(0.2)
    search, plan = bench.engine.stage.planning.planner._search, bench.engine.stage._last_plan
    bench.kill().resume()
    assert bench.engine.stage._last_plan.target == plan.target
    if method == "published":
        assert bench.engine.stage.planning.planner._search._estimates_deg == search._estimates_deg
    bench.finish()


def test_the_matched_filter_has_its_trials_again(tmp_path):
    simulate(config({"search.max_pulses": 5, "calibration.duration_s": 10}, "tep-orientation"), out=tmp_path, seed=1)
    whole = load_session(tmp_path).summary.rescored
    lines = (tmp_path / "events.jsonl").read_bytes().splitlines(keepends=True)
    lines = lines[: 1 + max(at for at, line in enumerate(lines) if b'"type":"trial"' in line)]
    (tmp_path / "events.jsonl").write_bytes(b"".join(lines))
    (tmp_path / "commands.jsonl").write_bytes(b"".join(line for line in lines if b'"type":"pulse",' in line))
    (tmp_path / "summary.json").unlink()
    edit_header(tmp_path, mode="run")
    assert (len(whole), restore(tmp_path).engine.services.log.rescored) == (5, pytest.approx(whole))


@pytest.mark.parametrize("lost", [None, '"type":"trial"'])
def test_an_unasked_discharge_counts_once(tmp_path, lost):
    bench = Killable(tmp_path, config({"stages": [REAL]})).begin().after(1)
    word = DriverState(**dict(bench.engine.arming.driver) | {"unasked": 2})
    bench.rig.feed(word)
    bench.kill(lost).resume().rig.feed(word)
    assert [trial.reason for trial in bench.engine.services.log.trials] == ["", UNASKED, UNASKED]
    assert bench.engine.pacing.pulses == 3


def test_after_an_unasked_discharge_the_last_patterns_interval_holds_in_a_resumed_session_too(tmp_path):
    bench = Killable(tmp_path, study(PAIR, approval(PAIR, interval_s=6)), Muscle()).begin().after(1)
    bench.command("disarm")
    bench.run(8)
    bench.rig.feed(DriverState(**dict(bench.engine.arming.driver) | {"unasked": 1}))
    discharged_s = bench.rig.now_s
    bench.kill().resume().command("arm")
    bench.until(lambda: len(bench.fired) > 2)
    assert bench.fired[2] - discharged_s >= 6


def test_the_time_away_counts_towards_the_next_stage(tmp_path):
    bench = Killable(tmp_path, config({"stages": [REAL, REAL | {"after_s": 100}]}), size=100).begin().after(2)
    bench.run(3)
    bench.kill().resume(away_s=40).kill().resume(away_s=50)
    session = bench.finish()
    begun = [event.onset for event in session.events if event.kind == "stage"]
    assert begun[1] - session.results[0].ended_s == pytest.approx(10, abs=0.2)


def test_the_runner_reads_the_time_away_from_the_wall_clock(tmp_path):
    bench = Killable(tmp_path, config({"stages": [REAL]})).begin()
    bench.run(1)
    edit_header(bench.kill().folder, started=(datetime.now(UTC) - timedelta(hours=10)).isoformat())
    assert 35_990 < restore(tmp_path).resume().away_s < 39_600


def test_what_ended_the_session_is_tried_again(tmp_path, monkeypatch):
    plan, broken = FixedPlanner.plan, [True]
    monkeypatch.setattr(FixedPlanner, "plan", lambda *given: 1 / 0 if broken else plan(*given))
    bench = Killable(tmp_path, config({"stages": [REAL]}), Planted()).begin()
    bench.until(lambda: bench.engine.summary)
    broken.clear()
    bench.kill().resume().until(lambda: bench.engine.summary)
    assert (len(bench.fired), bench.engine.summary.stop_reason) == (2, "completed")


def test_a_session_that_had_not_started_waits_for_its_start(tmp_path):
    bench = Killable(tmp_path, config({"stages": [REAL, SHAM]})).kill().resume()
    bench.run(3)
    assert (bench.engine.stage_number, bench.fired) == (0, [])
    bench.command("start")
    bench.until(lambda: bench.engine.control.hold)
    assert "set up the sham" in bench.kill().resume().engine.control.hold
