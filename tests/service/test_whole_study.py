"""The manual's study, from its hot spot to its report."""

import html
import re
from pathlib import Path

import pytest

from closedloop import load_config, load_session, simulate, verify, write_report
from tests.processes import wait_for

MANUAL = Path(__file__).parents[2] / "docs/study.md"
TITLES = ["hot spot", "threshold", "before", "calibration", "intervention", "after"]


@pytest.fixture
def study(tmp_path):
    text = re.search("```toml\n(.*?)```", MANUAL.read_text("utf-8"), re.S)[1]
    assert len(text.splitlines()) < 60
    (path := tmp_path / "study.toml").write_text(text, "utf-8")
    return path


def assert_dosed_by_its_threshold(session, counts):
    threshold, best = session.summary.threshold.intensity, session.summary.best
    assert [stage.name for stage in session.summary.stages] == TITLES
    for number, share, count in zip((3, 5, 6), (1.2, 0.8, 1.2), counts, strict=True):
        given = [trial for trial in session.trials if trial.given and trial.stage == number]
        assert [trial.intensity for trial in given] == pytest.approx([share * threshold] * count)
        assert {(trial.x_mm, trial.y_mm) for trial in given} == {(best.x_mm, best.y_mm)}


@pytest.mark.slow
def test_it_runs_under_simulate_verifies_and_reports_before_against_after(study, tmp_path):
    result = simulate(load_config(study, {"stages.intervention.pulses": 10}), out=tmp_path / "session")
    assert result.stop_reason == "completed"
    assert result.summary.threshold.intensity == pytest.approx(result.truth.intensity, rel=0.1)
    assert_dosed_by_its_threshold(load_session(result.folder), (20, 10, 20))
    assert verify(result.folder).ok
    assert re.search("after.{1,40}before", html.unescape(write_report(result.folder).read_text("utf-8")))


@pytest.mark.paired
@pytest.mark.may_stall
def test_it_runs_against_the_lab_and_resumes_in_its_middle(study, processes):
    short = {"search.max_pulses": 8, "threshold.max_pulses": 8, "threshold.intensity": [40, 70]}
    short |= {"search.x_mm": [-6, 6], "search.y_mm": [-6, 6], "search.parameters": ["x_mm", "y_mm"]}
    short |= {"simulation.orientation_deg": 0, "calibration.duration_s": 10, "stages.intervention.pulses": 2}
    for name in ("before", "after"):
        short |= {f"stages.{name}.pulses": 3, f"stages.{name}.timing.interval_s": 1.3}
    client = processes.client

    def passing_holds(condition):
        return condition() or (client.status().hold and client.command("resume") and False)

    processes.lab(short, study)
    daemon = processes.daemon(short, study)
    processes.begin()
    processes.run_until(lambda: passing_holds(lambda: any(each.stage == 3 for each in client.status().trials)), 120)
    daemon.kill()
    daemon.wait()

    daemon = processes.start("run", "--resume", processes.out)
    wait_for(lambda: client.status().stage == "before")
    assert not client.status().armed
    processes.arm()
    processes.run_until(lambda: passing_holds(lambda: daemon.poll() is not None), 120)
    session = load_session(processes.out)
    assert session.summary.stop_reason == "completed"
    assert_dosed_by_its_threshold(session, (3, 2, 3))
    assert verify(processes.out).ok
