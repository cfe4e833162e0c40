"""A whole session by hand, in Chromium."""

import pytest
from playwright.sync_api import expect

from closedloop import load_session, verify
from tests.browsers import confirm, open_page
from tests.processes import rows, wait_for
from tests.web.test_web import web

PROTOCOL = """
extends = "tep-orientation-tervo"
simulation = { channels = ["FC1", "Fz", "Cz", "C3", "C4", "F3", "F4", "Pz"], blinks_per_min = 0 }
tep.reject_uv = 1000
stages = [
  { kind = "calibration" },
  { kind = "stimulation", name = "tuning", where = "manual", target.intensity = 40 },
  { kind = "stimulation", where = "best", pulses = 2, hold = "Start the <b>noise</b>" },
]
"""


def give(processes, page, count, total):
    """Again if the machine stalled, which disarms and so cancels the run."""

    def given():
        status = processes.client.status()
        done = sum(trial.given for trial in status.trials)
        if done < total and status.armed and status.waiting_for == "the operator to pulse" and not status.manual.left:
            expect(page.locator("#pulse")).to_have_text("Pulse")
            page.fill("#count", str(min(count, total - done)))
            with page.expect_response("**/command"):
                page.click("#pulse")
        return done == total

    processes.run_until(given)


@pytest.mark.may_stall
def test_a_session_by_hand(processes, browser):
    (protocol := processes.folder / "by-hand.toml").write_text(PROTOCOL, "utf-8")
    client = processes.client
    processes.lab(config=protocol)
    daemon = processes.daemon(config=protocol)
    wait_for(lambda: client.status().state == "ready")
    page = open_page(browser, web(processes)[1], 1366, 768)

    page.click("nav [data-view=signal]")
    expect(page.locator("#eeg")).to_contain_text("FC1")
    expect(page.locator("#quality")).to_contain_text("Pz")
    expect(page.locator("#dose")).to_contain_text("next dose: 40 V/m")
    page.click("#start")
    expect(page.locator("#manual")).to_be_visible()
    expect(page.locator("#pulse")).to_be_disabled()
    confirm(page, "#arm")

    give(processes, page, 1, 1)
    page.fill("#manual [name=intensity]", "45")
    expect(page.locator("#pulse")).to_be_disabled()
    page.click("#retarget")
    expect(page.locator("#dose")).to_contain_text("next dose: 45 V/m")
    give(processes, page, 2, 3)

    page.fill("#manual [name=intensity]", "51")
    page.click("#retarget")
    expect(page.locator("#notice")).to_contain_text("too large a step")
    page.fill("#manual [name=intensity]", "")
    confirm(page, "#accept")
    expect(page.locator("#hold-reason")).to_have_text("Start the <b>noise</b>")

    page.click("nav [data-view=log]")
    left_out = next(trial.attempt for trial in client.status().trials if trial.accepted)
    page.fill("#trial", str(left_out))
    page.fill("#reason", "the coil slipped")
    page.click("#exclude")
    expect(page.locator("#reason")).to_have_value("")
    confirm(page, "#calibrate")

    def ended():
        if daemon.poll() is None and client.status().state == "paused":
            page.click("#resume", timeout=5000)
            wait_for(lambda: daemon.poll() is not None or client.status().state != "paused")
        return daemon.poll() is not None

    processes.run_until(ended)
    session = load_session(processes.out)
    assert (session.summary.stop_reason, page.errors) == ("completed", [])
    assert [trial.intensity for trial in session.trials if trial.given] == [40, 45, 45, 45, 45]
    assert len(list(processes.out.glob("calibration*.npz"))) == 2
    [row] = [row for row in rows(processes.out) if row["attempt"] == str(left_out)]
    assert (row["accepted"], "the coil slipped" in row["reason"]) == ("0", True)
    assert verify(processes.out).ok
