"""A gate and a planner, each added as one new file, are found wherever the built-in ones are."""

import html
import json

import pytest
from playwright.sync_api import expect

from closedloop import InputError, simulate, verify, write_report
from tests.browsers import open_page
from tests.processes import cli, rows, wait_for
from tests.subjects import Muscle, mep_study
from tests.web.test_web import web

GATE = """
class Steady:
    window_s = 0.2

    def check(self, window):
        return 0.625 if window.channel("Cz").std() < 1000 else 0
"""
PLANNER = """
class Turning:
    def __init__(self, gain=1.0):
        self.gain = gain

    def next_target(self, trials, base):
        if len(trials) < 3:
            return base.replace(orientation_deg=77 * len(trials), intensity=self.gain * base.intensity)
"""
PROTOCOL = """
extends = "tep-orientation-tervo"
plugins = { timeout_s = 10, max_age_s = 1 }
stages = [
  { kind = "calibration", calibration.duration_s = 5 },
  { kind = "stimulation", when = ["steady.py:Steady"], where = "turning.py:Turning", measure = ["mep"], pulses = 9 },
]
"""


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    for name, text in {"steady.py": GATE, "turning.py": PLANNER, "own.toml": PROTOCOL}.items():
        (tmp_path / name).write_text(text, "utf-8")
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_they_are_in_check_the_table_and_the_report(tmp_path):
    assert "planned by Turning; gated on Steady" in cli("check", "own.toml").stdout
    assert simulate("own.toml", out="session").stop_reason == "completed"
    found = [(row["orientation_deg"], row["planner_Turning"], row["gate_Steady"]) for row in rows(tmp_path / "session")]
    assert found == [("0", "1", "0.625"), ("77", "2", "0.625"), ("154", "3", "0.625")]
    page = html.unescape(write_report("session").read_text("utf-8"))
    assert "Each target was chosen by the planner Turning." in page
    assert "Pulses also waited for the gate Steady." in page
    assert verify("session").ok


@pytest.mark.may_stall
def test_they_are_in_the_consoles(processes, browser):
    slow = {"timing.interval_s": 60}
    processes.lab(slow, "own.toml")
    processes.daemon(slow, "own.toml")
    processes.begin()
    processes.run_until(lambda: processes.client.status().pulses)
    status = json.loads(processes.console("status", "--json").stdout)
    assert (status["stage"], [(level["name"], level["value"]) for level in status["levels"]]) == (
        "Turning",
        [("Steady", 0.625)],
    )
    page = open_page(browser, web(processes)[1])
    expect(page.locator("#stage")).to_contain_text("Turning")
    wait_for(lambda: "Steady" in page.locator("#levels").inner_text())


def own(**options):
    stage = {"kind": "stimulation", "where": "turning.py:Turning", "measure": ["mep"], "pulses": 2}
    return mep_study([stage], {"plugins.options.Turning": options})


def test_a_planner_cannot_exceed_the_dose_that_the_operator_saw():
    result = simulate(own(gain=1.01), subject=Muscle())
    assert (result.stop_reason, result.pulses) == ("fault", 0)
    assert "above the stage's 60" in result.summary.detail


def test_a_planner_gives_no_more_than_the_stages_pulses():
    assert [trial.intensity for trial in simulate(own(gain=0.5), subject=Muscle()).trials] == [30, 30]


@pytest.mark.parametrize(
    ("name", "cause"),
    [("turning.py:Turnin", "no class 'Turnin'; did you mean 'Turning'"), ("steady.py:Steady", "is not a planner")],
)
def test_a_wrong_class_is_named_with_its_stage(name, cause):
    with pytest.raises(InputError, match=f"stage 1: .*{cause}"):
        simulate(mep_study([{"kind": "stimulation", "where": name, "measure": [], "pulses": 1}]), subject=Muscle())
