import sys

import pytest

from closedloop.console.keys import plain_keys
from closedloop.core.errors import InputError
from closedloop.wire.client import Client, DeniedError
from simulators.emulators.terminal import Cable
from tests.processes import wait_for


@pytest.mark.paired
def test_a_rejected_disarm_is_not_reported_as_done(processes):
    processes.lab()
    processes.daemon()
    wait_for(lambda: processes.client.status().state == "ready")
    daemon, driver = processes.daemon_endpoint, processes.driver_endpoint
    with pytest.raises(DeniedError, match="did not disarm"):
        Client(driver, daemon).disarm()
    assert Client(driver, driver).disarm() == ["driver"]
    assert Client(daemon, daemon).disarm() == ["daemon"]


@pytest.mark.parametrize(
    ("typed", "keys"),
    [
        ("aY", "ay"),
        ("\x1b[A\x1b[1;5A\x1b[3~\x1bOS\x1b[[A\x1bs", ""),  # up, Ctrl-up, Delete, F4, a console's F1, Alt-s
        ("p\x1b[A", "p"),
        ("\xe0S\xe0R\xe0Q\x00A", ""),  # on Windows: Delete, Insert, page down, F7
        ("\x1b ", " "),
        ("\x1bd", "d"),
        ("\x1b[B ", " "),
        ("\xe0 \xe0Pd", " d"),
    ],
)
def test_a_special_key_is_no_command_and_hides_no_disarm(typed, keys):
    assert plain_keys(typed) == keys


def test_a_serial_emulator_says_that_it_cannot_run_on_windows(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        with pytest.raises(InputError, match="Windows"):
            Cable(tmp_path / "line")
