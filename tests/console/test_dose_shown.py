"""What the operator is told of the dose, a hold and an early end, in both consoles and the demo."""

import threading

import pytest
from playwright.sync_api import expect

import closedloop
from closedloop.console.live import Keys
from closedloop.core.records import Summary
from closedloop.core.status import Dose, Status
from closedloop.wording import describe_summary
from tests.browsers import confirm, open_page
from tests.console.test_console import render
from tests.processes import cli
from tests.web.test_web import ready, web

DOSE = Dose(unit="% MSO", next=42, highest=45, threshold=35, next_percent_mt=120, highest_percent_mt=900 / 7)
SAID = ["next dose: 42 % MSO (120% of motor threshold)", "highest dose: 45 % MSO (128.6% of motor threshold)"]
REAL = '{kind = "stimulation", measure = [], pulses = 1}'
SHAM = '{kind = "stimulation", measure = [], pulses = 1, sham = 1.0, sham_by = "operator"}'
WITH_SHAM = {"stages": f"[{REAL}, {SHAM}]", "safety.motor_threshold": 50, "simulation.block_s": 0.02}


@pytest.mark.parametrize("armed", [False, True])
@pytest.mark.parametrize("width", [40, 80])
def test_no_part_of_the_dose_or_a_hold_is_cut_off(armed, width):
    hold = "the estimate of stage 2 is not reliable: its interval is wide; set up the sham for stage 3"
    text = render(Status(state="paused", armed=armed, dose=DOSE, hold=hold), width)
    assert all(part in " ".join(text.split()) for part in (*SAID, f"ON HOLD {hold}", "r to go on, or x to stop"))


def test_a_dose_with_no_threshold_says_so():
    status = Status(state="ready", dose=Dose(unit="V/m", next=60, highest=60))
    assert "next dose: 60 V/m (no motor threshold known)" in render(status)


def test_the_terminal_asks_with_the_present_dose_and_not_at_all_without_one():
    keys = Keys(client=None, stop=threading.Event())
    for keys.status in (None, Status(state="connecting")):
        for key in "ay":
            keys.press(key)
            assert "press y" not in keys.footer
    keys.status = Status(state="ready", dose=DOSE.replace(next=30))
    keys.press("a")
    keys.status = Status(state="ready", dose=DOSE)
    assert keys.footer.splitlines() == [*SAID, "press y to arm"]


def test_the_page_and_the_commands_show_the_dose_and_wait_at_a_hold(processes, browser):
    daemon = ready(processes, **WITH_SHAM)
    page = open_page(browser, web(processes)[1])
    said = [f"{which} dose: 60 V/m (120% of motor threshold)" for which in ("next", "highest")]
    assert set(said) < set(processes.console("status").stdout.splitlines())
    page.click("#arm")
    for line in said:
        expect(page.locator("#dose")).to_contain_text(line)
        expect(page.locator("#question")).to_contain_text(line)
    page.click("#no")
    assert set(said) < set(processes.console("arm").stdout.splitlines())
    expect(page.locator("#hold")).to_be_hidden()
    page.click("#start")

    expect(page.locator("#hold")).to_contain_text("set up the sham for stage 2")
    expect(page.locator("#hold")).to_be_visible()
    expect(page.locator("#state")).to_have_text("ARMED")
    expect(page.locator("#dose")).to_contain_text(said[0])
    told = processes.console("status").stdout
    assert all(part in told for part in ("ON HOLD  set up the sham", "console resume", "console stop", "pulses 1 "))
    page.click("#resume")
    expect(page.locator("#hold")).to_be_hidden()
    assert (daemon.wait(60), page.errors) == (0, [])
    assert "set up the sham" in closedloop.write_report(processes.out).read_text("utf-8")


@pytest.mark.paired
@pytest.mark.live
def test_the_demo_with_no_browser_prints_a_hold_and_passes_it(tmp_path):
    done = cli(
        "demo",
        "tep-orientation-tervo",
        "--no-browser",
        "--out",
        tmp_path,
        *(f"--set={key}={value}" for key, value in WITH_SHAM.items()),
    )
    assert (done.returncode, "hold: set up the sham for stage 2" in done.stderr) == (0, True), done.stderr
    assert closedloop.load_session(tmp_path).summary.pulses == 2


def test_an_early_end_is_said_in_words():
    summary = Summary.model_construct(
        stop_reason="no_target", detail="it was flat", pulses=9, accepted=9, duration_s=20
    )
    assert describe_summary(summary)[0].endswith("stopped early, with no target (it was flat)")


def test_a_search_with_no_target_ends_in_words_on_the_page_and_in_the_report(processes, browser):
    search = '{kind = "stimulation", where = "search", measure = ["mep"]}'
    best = '{kind = "stimulation", where = "best", measure = ["mep"], pulses = 2}'
    settings = {"stages": f"[{search}, {best}]", "search.max_pulses": 6, "search.log_floor": 1e6}
    processes.lab(settings, "mep-hotspot")
    daemon = processes.daemon(settings, "mep-hotspot")
    page = open_page(browser, web(processes)[1])
    expect(page.locator("#state")).to_have_text("DISARMED")
    confirm(page, "#arm")
    page.click("#start")
    processes.run_until(lambda: "stopped early" in page.locator("#cause").inner_text())
    expect(page.locator("#cause")).to_contain_text("stopped early, with no target (stage 2 needs a target")
    daemon.wait(60)
    assert "stopped early, with no target" in daemon.log.read_text()
    assert "The session stopped early, with no target" in closedloop.write_report(processes.out).read_text("utf-8")
