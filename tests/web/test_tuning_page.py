"""The Tune view in Chromium, and the same numbers in the terminal, on the simulated lab."""

import json

import pytest
from playwright.sync_api import expect

from closedloop import live_session, read_teps
from tests.browsers import open_page
from tests.processes import wait_for
from tests.web.test_web import web

PROTOCOL = """
extends = "tep-orientation-tervo"
simulation = { snr = 6, blinks_per_min = 0 }
stages = [
  { kind = "stimulation", pulses = 1, target.intensity = 50 },
  { kind = "stimulation", pulses = 6 },
  { kind = "rest", duration_s = 600 },
]
"""


@pytest.mark.may_stall
def test_page_terminal_and_python_agree_and_each_page_has_its_own_choices(processes, browser):
    protocol = processes.folder / "tune.toml"
    protocol.write_text(PROTOCOL)
    processes.lab(config=protocol)
    processes.daemon(config=protocol)
    address = web(processes)[1]
    page, other = open_page(browser, address), open_page(browser, address, 1366, 768)
    for each in (page, other):
        each.click("nav [data-view=tune]")
    expect(page.locator("#tune-words")).to_have_text("No pulse has been given yet.")
    processes.begin()
    processes.run_until(lambda: processes.client.status().stage_number == 3)
    wait_for(lambda: len(live_session(processes.client).trials) >= 7)

    other.select_option("#tune-reference", "Pz")
    other.fill("#tune-to", "18")
    session = live_session(processes.client)
    usual, chosen = read_teps(session)[-1], read_teps(session, reference="Pz", cut_ms=(-2, 18))[-1]
    assert usual.mean_uv.tobytes() != chosen.mean_uv.tobytes()
    for each, reading in ((page, usual), (other, chosen)):
        expect(each.locator("#tune-basis")).to_contain_text(reading.basis)
        expect(each.locator("#tune-size")).to_have_text(reading.size)
        expect(each.locator("#tune-earlier")).to_contain_text("intensity 50")
        expect(each.locator("section:visible .js-plotly-plot")).to_have_count(3)
    assert str(chosen) in processes.console("tep", "reference=Pz", "cut_ms=-2,18").stdout
    [row] = json.loads(processes.console("tep", "last=1", "--json").stdout)
    assert row["peak_to_peak_uv"] == pytest.approx(usual.peak_to_peak_uv)
    assert "cut_ms=FROM,TO" in processes.console("tep", "cut_ms=3").stderr
    other.fill("#tune-to", "99")
    expect(other.locator("#tune-words")).to_contain_text("the cut must")
    assert page.errors == other.errors == []
