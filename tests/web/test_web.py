"""The browser console, in Chromium and over plain HTTP."""

import http.client
import json
import re
import signal
import threading
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

import psutil
import pytest
from playwright.sync_api import expect

from closedloop import load_session, verify
from tests.browsers import confirm, open_page
from tests.processes import wait_for

HOSTILE = '<img src=x onerror="window.ran=1"><b>%{x}</b>'
expect.set_options(timeout=60_000)


def address_in(process):
    return wait_for(lambda: re.search(r"http://\S+", process.log.read_text()))[0]


def web(processes):
    endpoints = ("--daemon", processes.daemon_endpoint, "--driver", processes.driver_endpoint)
    process = processes.start("web", "--no-browser", *endpoints)
    return process, address_in(process)


def fetch(address, body=None, **headers):
    parts = urlsplit(address)
    with closing(http.client.HTTPConnection(parts.netloc, timeout=30)) as connection:
        data = body if body is None or isinstance(body, bytes) else json.dumps(body)
        connection.request("GET" if body is None else "POST", address.partition(parts.netloc)[2], data, headers)
        response = connection.getresponse()
        return response.status, response.read().decode(), response.headers


def ready(processes, **settings):
    processes.lab(settings)
    daemon = processes.daemon(settings)
    wait_for(lambda: processes.client.status().state == "ready")
    return daemon


def points(page, panel, name):
    script = "([id, name]) => document.querySelector(`#${id} .plot`).data?.find((t) => t.name === name)?.r.length"
    return page.evaluate(script, [panel, name]) or 0


@pytest.mark.may_stall
def test_a_whole_demo_runs_through_the_page(processes, browser, monkeypatch):
    monkeypatch.setenv("BROWSER", "true")
    quick = ["calibration.duration_s=6", "search.min_pulses=14", "search.max_pulses=14", "simulation.snr=3"]
    demo = processes.start("demo", "--out", processes.out, *(f"--set={each}" for each in quick))
    page = open_page(browser, address_in(demo))
    state = page.locator("#state")
    expect(page.locator("#start")).to_be_enabled()
    expect(state).to_have_text("DISARMED")
    page.click("#start")
    expect(page.locator("#waiting")).to_have_text("Waiting for the operator to arm")
    page.focus("#arm")
    page.keyboard.press("Enter")
    expect(page.locator("#confirm")).to_be_visible()
    page.keyboard.press("Enter")
    expect(page.locator("#confirm")).to_be_hidden()
    expect(state).to_have_text("DISARMED")

    confirm(page, "#arm")
    expect(state).to_have_text("ARMED")
    wait_for(lambda: points(page, "tuning", "trials") >= 3)
    page.keyboard.press("Escape")
    expect(page.locator("#cause")).to_contain_text("by the operator")
    expect(state).to_have_text("DISARMED")

    [daemon] = [child for child in psutil.Process(demo.pid).children() if "run" in child.cmdline()]
    daemon.suspend()
    try:
        expect(state).to_have_text("NO CONNECTION")
        expect(page.locator("#arm")).to_be_disabled()
        expect(page.locator("main")).to_have_css("opacity", "0.3")
        page.click("#disarm")
        expect(page.locator("#notice")).to_have_text("disarmed the driver")
    finally:
        daemon.resume()
    expect(state).to_have_text("DISARMED")
    expect(page.locator("#health")).to_contain_text("EEG ok")
    expect(page.locator("main")).to_have_css("opacity", "1")

    confirm(page, "#arm")
    expect(state).to_have_text("SESSION OVER")
    assert demo.wait(60) == 0
    session = load_session(processes.out)
    page.keyboard.press("4")
    expect(page.locator("#found")).to_contain_text(f"{session.summary.best.orientation_deg:.1f}°")
    wait_for(lambda: points(page, "tuning", "trials") == session.summary.accepted)
    commands = [event.text for event in session.events if event.kind == "operator"]
    assert (commands[:3], commands[-1], session.summary.pulses) == (["start", "arm", "disarm"], "arm", 14)
    assert (page.errors, {urlsplit(url).netloc for url in page.requests}) == ([], {urlsplit(page.url).netloc})
    assert (processes.out / "report.html").exists()


def test_notes_settings_and_bad_channels_are_recorded_and_text_stays_text(processes, browser):
    processes.stream = HOSTILE.replace('"', "'")
    daemon = ready(processes, name=f"'{HOSTILE}'")
    server, address = web(processes)
    page = open_page(browser, address)
    expect(page.locator("#health")).to_contain_text(processes.stream)
    expect(page.locator("#stage")).to_contain_text(HOSTILE)
    page.keyboard.press("7")
    page.locator("#note").press_sequentially(f"d1 {HOSTILE}\n")
    expect(page.locator("#lines")).to_contain_text(f"note: d1 {HOSTILE}")
    field = page.locator('form[name="tep.reject_uv"]')
    field.locator("input").press_sequentially("-5\n")
    expect(page.locator("#notice")).to_contain_text("tep.reject_uv")
    field.locator("input").clear()
    field.locator("input").press_sequentially("120\n")
    expect(field).to_contain_text("tep.reject_uv = 120")

    page.click('nav [data-view="signal"]')
    for label, said in (("FC1", "the protocol depends on it"), ("Oz", "bad: Oz")):
        page.select_option("#channel", label)
        page.click("#mark")
        expect(page.locator("body")).to_contain_text(said)
    expect(page.locator("#quality")).to_contain_text("1 bad")
    for action, then in (("start", "pause"), ("pause", "resume"), ("resume", "pause")):
        page.click(f"#{action}")
        expect(page.locator(f"#{then}")).to_be_enabled()

    daemon.kill()
    expect(page.locator("#state")).to_have_text("NO CONNECTION")
    processes.start("run", "--resume", processes.out)
    expect(page.locator("#state")).to_have_text("DISARMED")
    expect(page.locator("main")).to_have_css("opacity", "1")
    confirm(page, "#stop")
    expect(page.locator("#state")).to_have_text("SESSION OVER")
    session = wait_for(lambda: (processes.out / "summary.json").exists() and load_session(processes.out))
    commands = [event.text for event in session.events if event.kind == "operator"]
    assert commands == ["set tep.reject_uv=-5", "set tep.reject_uv=120", "bad FC1", "bad Oz", *commands[4:]]
    assert (commands[4:], session.bad_channels) == (["start", "pause", "resume", "stop"], {"Oz": "by the operator"})
    assert [text for _, text in session.notes] == [f"d1 {HOSTILE}"]
    assert (page.evaluate("window.ran"), page.locator("img, b").count(), page.errors) == (None, 0, [])
    assert verify(processes.out).ok
    assert "warning" not in server.log.read_text()


def test_a_page_whose_server_has_stopped_says_that_it_cannot_disarm(processes, browser):
    ready(processes)
    server, address = web(processes)
    page = open_page(browser, address)
    processes.client.arm()
    expect(page.locator("#state")).to_have_text("ARMED")
    server.send_signal(signal.SIGSTOP)
    try:
        expect(page.locator("#state")).to_have_text("NO CONNECTION")
        page.keyboard.press("d")
        expect(page.locator("#notice")).to_contain_text("DISARM FAILED")
    finally:
        server.send_signal(signal.SIGCONT)


def test_only_a_request_with_the_token_from_its_own_origin_arms(processes):
    ready(processes)
    _, address = web(processes)
    origin = address.rsplit("/", 2)[0]

    def arm(**changes):
        status = processes.client.status()
        return {"action": "arm", "clock_s": status.clock_s, "disarms": status.disarms} | changes

    for path in ("/", "/command", "/status", "/wrong/command", f"/{address.split('/')[3][:-1]}/command", "/%C3%A9/"):
        assert fetch(origin + path)[0] == fetch(origin + path, arm())[0] == 403
    others = [{"Origin": each} for each in ("null", "http://127.0.0.1:1", f"{origin}.example", "https://example.org")]
    for headers in [*others, {"Host": f"example.org:{urlsplit(origin).port}"}]:
        assert fetch(f"{address}command", arm(), **headers)[0] == fetch(f"{address}status", **headers)[0] == 403
    for body in (b"{", b"[]", b" " * 200_000, {"action": "fire"}, {"action": "arm"}):
        assert fetch(f"{address}command", body)[0] == 400
    assert "out of date" in fetch(f"{address}command", arm(clock_s=processes.client.status().clock_s - 5))[1]
    overtaken = arm()
    processes.client.disarm()
    assert "a disarm came after" in fetch(f"{address}command", overtaken)[1]
    assert fetch(f"{address}command")[0] == fetch(f"{address}../server.py")[0] == 404
    assert not processes.client.status().armed
    assert fetch(f"{address}command", arm(), Origin=origin)[0] == 200
    assert processes.client.status().armed


class OtherSite(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.send_header("content-type", "text/html")
        self.end_headers()

    def log_message(self, *arguments):
        pass


def test_another_page_that_knows_the_token_can_neither_arm_nor_frame_the_console(processes, browser):
    ready(processes)
    _, address = web(processes)
    with HTTPServer(("127.0.0.1", 0), OtherSite) as other:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        page = open_page(browser, f"http://127.0.0.1:{other.server_port}/")
        status = processes.client.status()
        body = json.dumps({"action": "arm", "clock_s": status.clock_s + 60, "disarms": status.disarms})
        script = "([to, body]) => fetch(to, { method: 'POST', mode: 'no-cors', body }).catch(() => {})"
        page.evaluate(script, [f"{address}command", body])
        page.set_content(f'<iframe src="{address}"></iframe>')
        assert page.frames[1].locator("#arm").count() == 0
        page.close()
        other.shutdown()
    assert not processes.client.status().armed
    assert fetch(f"{address}command", body.encode())[0] == 200


@pytest.mark.parametrize(("option", "said"), [("--port", "cannot listen"), ("--daemon", "not an endpoint")])
def test_a_port_in_use_or_a_bad_endpoint_is_named(processes, option, said):
    port = urlsplit(web(processes)[1]).port
    second = processes.start("web", "--no-browser", "--daemon", processes.daemon_endpoint, option, port)
    assert (second.wait(60), said in second.log.read_text()) == (2, True)
