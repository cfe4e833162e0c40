"""A coil that a live console has armed is disarmed once none is left."""

import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
from playwright.sync_api import expect

from closedloop import load_session, verify
from closedloop.core.messages import Describe, Description
from closedloop.safety.attendance import Attendance
from closedloop.wire.client import ask
from tests.browsers import confirm, open_page
from tests.processes import COMMAND, wait_for
from tests.web.test_web import fetch, ready, web

LOST = "none has been there for 3 s"
LONG = {"search.min_pulses": 200, "search.max_pulses": 200, "simulation.rate_hz": 1000, "simulation.block_s": 0.05}


def armed_at(now_s, by_console):
    attendance = Attendance()
    attendance.arm(now_s, by_console=by_console, was_armed=False)
    return attendance


def test_the_three_seconds_run_from_the_last_sign_of_any_console():
    attendance = armed_at(10, by_console=True)
    assert (attendance.problem(12.99, armed=True), LOST in attendance.problem(13, armed=True)) == ("", True)
    attendance.see_console(12.5)
    assert (attendance.problem(15.49, armed=True), LOST in attendance.problem(15.5, armed=True)) == ("", True)
    assert not attendance.problem(99, armed=False)


def test_a_script_needs_no_console_even_if_one_came_and_went():
    attendance = armed_at(10, by_console=False)
    attendance.see_console(11)
    assert not attendance.problem(99, armed=True)


@pytest.mark.parametrize("was_armed", [False, True])
def test_a_script_lifts_the_need_for_a_console_only_by_arming_anew(was_armed):
    attendance = armed_at(10, by_console=True)
    attendance.arm(11, by_console=False, was_armed=was_armed)
    assert bool(attendance.problem(13, armed=True)) == was_armed


def test_a_console_that_arms_after_a_script_is_needed_from_then_on():
    attendance = armed_at(10, by_console=False)
    attendance.arm(20, by_console=True, was_armed=True)
    assert LOST in attendance.problem(23, armed=True)


def stays_armed(client):
    """For longer than a console may be absent, on the daemon's own clock."""
    first = wait_for(lambda: (status := client.status()).armed and status)
    last = wait_for(lambda: (not (status := client.status()).armed or status.clock_s > first.clock_s + 4.5) and status)
    assert last.armed, last.disarm_reason


def is_disarmed_for_the_loss(client):
    assert LOST in wait_for(lambda: client.status().disarm_reason, 20)


@contextmanager
def terminal(processes):
    """The live view, armed by its keys."""
    ours, theirs = os.openpty()
    command = [*COMMAND, "console", "--daemon", processes.daemon_endpoint, "--driver", processes.driver_endpoint]
    view = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"})
    shown = bytearray()

    def read():
        while view.poll() is None:
            if select.select([ours], [], [], 0.1)[0]:
                shown.extend(os.read(ours, 1 << 16))

    reader = threading.Thread(target=read)
    reader.start()
    try:
        wait_for(lambda: b"ready" in shown or b"running" in shown)
        os.write(ours, b"a")
        wait_for(lambda: b"press y to arm" in shown)
        os.write(ours, b"y")
        wait_for(lambda: processes.client.status().armed)
        yield view, ours
    finally:
        view.kill()
        view.wait()
        reader.join()
        os.close(ours)
        os.close(theirs)


@pytest.mark.paired
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_a_terminal_console_that_quits_dies_or_freezes_disarms_and_a_script_is_left_alone(processes):
    daemon, client = ready(processes, **LONG), processes.client
    client.start()
    losses = [
        lambda view, keys: os.write(keys, b"q"),
        lambda view, keys: view.kill(),
        lambda view, keys: view.send_signal(signal.SIGSTOP),
        lambda view, keys: os.write(keys, b"\x13"),  # Ctrl-S stops the screen
    ]
    for lose in losses:
        with terminal(processes) as (view, keys):
            if lose is losses[0]:
                stays_armed(client)
            lose(view, keys)
            is_disarmed_for_the_loss(client)
    spent = ask(processes.driver_endpoint, Describe(), Description, 10).pulses
    assert processes.console("arm").returncode == 0
    stays_armed(client)
    client.stop()
    assert daemon.wait(60) == 0

    session = load_session(processes.out)
    changes = [event for event in session.events if event.kind in ("armed", "disarmed")]
    assert [LOST in event.text for event in changes] == [False, True] * 4 + [False, False]
    unattended = [(off.onset + 0.1, on.onset) for off, on in zip(changes[1::2], changes[2::2], strict=False)]
    given = [trial.onset for trial in session.trials if trial.given]
    assert len(given) > spent > 0
    assert not [onset for onset in given for start, end in unattended if start < onset < end]
    assert verify(processes.out).ok


def armed_page(browser, address):
    page = open_page(browser, address)
    confirm(page, "#arm")
    expect(page.locator("#state")).to_have_text("ARMED")
    return page


def test_closing_the_last_tab_disarms_although_the_server_lives(processes, browser):
    ready(processes, **LONG)
    (server, address), client = web(processes), processes.client
    first, second = armed_page(browser, address), open_page(browser, address)
    expect(second.locator("#state")).to_have_text("ARMED")
    first.close()
    stays_armed(client)
    second.close()
    is_disarmed_for_the_loss(client)
    assert server.poll() is None

    status = client.status()
    assert fetch(f"{address}command", {"action": "arm", "clock_s": status.clock_s, "disarms": status.disarms})[0] == 200
    stays_armed(client)


def test_a_frozen_page_or_a_dead_server_disarms_and_slowed_timers_do_not(processes, browser):
    ready(processes, **LONG)
    (server, address), client = web(processes), processes.client
    page = armed_page(browser, address)
    debugger = page.context.new_cdp_session(page)
    debugger.send("Debugger.enable")
    debugger.send("Debugger.pause")
    is_disarmed_for_the_loss(client)
    debugger.send("Debugger.disable")
    expect(page.locator("#cause")).to_contain_text(LOST)

    confirm(page, "#arm")
    page.evaluate("() => { window.setTimeout = () => 0; }")  # a hidden tab's may wait for a minute
    stays_armed(client)
    server.kill()
    is_disarmed_for_the_loss(client)
