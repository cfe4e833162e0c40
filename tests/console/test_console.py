import io
import os
import select
import subprocess
import sys

import pytest
from rich.console import Console

from closedloop.console.view import KEYS, screen
from closedloop.engine.status import snapshot
from tests.processes import COMMAND, wait_for
from tests.subjects import Bench


def render(status, width=80, height=23):
    console = Console(file=io.StringIO(), width=width)
    console.print(screen(status, KEYS, width, height))
    return console.file.getvalue()


@pytest.fixture(scope="module")
def status():
    bench = Bench().begin()
    bench.until(lambda: len(bench.trials) == 12)
    return snapshot(bench.engine, bench.rig.now_s)


def test_the_view_shows_state_health_trials_and_curve_within_a_small_terminal(status):
    text = render(status)
    for part in (" ARMED", "pulses 12", "EEG ok", f"{status.trials[-1].response:.2f}", "●", "▲", "disarm"):
        assert part in text
    assert len(text.splitlines()) <= 23


def test_names_stay_text(status):
    text = render(status.replace(protocol="[red]x\x1b[2J"))
    assert "[red]x" in text
    assert "\x1b" not in text


def test_a_lost_daemon_shows_no_numbers():
    assert "NO CONNECTION" in render(None)
    assert not any(character.isdigit() for character in render(None))


@pytest.mark.paired
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_keys_arm_with_a_confirmation_and_disarm_with_one(processes):
    processes.lab()
    processes.daemon()
    wait_for(lambda: processes.client.status().state == "ready")
    ours, theirs = os.openpty()
    command = [*COMMAND, "console", "--daemon", processes.daemon_endpoint, "--driver", processes.driver_endpoint]

    def shows(text):
        return select.select([ours], [], [], 0.1)[0] and text.encode() in os.read(ours, 1 << 16)

    with subprocess.Popen(
        command, stdin=theirs, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm"}
    ) as view:
        try:
            wait_for(lambda: shows("DISARMED"))
            os.write(ours, b"a")
            wait_for(lambda: shows("press y to arm"))
            assert not processes.client.status().armed
            os.write(ours, b"y")
            wait_for(lambda: shows(" ARMED"))
            os.write(ours, b" ")
            wait_for(lambda: not processes.client.status().armed)
            os.write(ours, b"q")
            wait_for(lambda: not shows("\0") and view.poll() == 0)
        finally:
            view.kill()
            os.close(ours)
            os.close(theirs)
