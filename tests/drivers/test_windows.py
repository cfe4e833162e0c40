"""What Windows does differently, imitated here, and a terminal that closes."""

import asyncio
import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import pytest
import zmq.asyncio

from closedloop.core.messages import Describe, Description, Disarm, DriverState
from closedloop.service.children import stop_event
from closedloop.wire.keys import make_keys
from closedloop.wire.request import KeyRefusedError, ask
from drivers.ledger import FileLedger
from simulators.emulators import make_emulator
from tests.processes import COMMAND, wait_for
from tests.rigs import probing, serving, settings_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="imitates Windows, or needs a pseudo-terminal")


@pytest.mark.live
@pytest.mark.paired
@posix
def test_with_keys_a_disarm_is_heard_on_the_event_loop_of_windows(tmp_path, monkeypatch):
    class Proactor(asyncio.SelectorEventLoop):
        def add_reader(self, *_):
            raise NotImplementedError

    monkeypatch.setattr(asyncio, "ProactorEventLoop", Proactor, raising=False)
    for module in (asyncio, asyncio.events):
        monkeypatch.setattr(module, "new_event_loop", Proactor)
    monkeypatch.setattr(zmq.asyncio, "_get_selector", zmq.asyncio._get_selector_windows)
    monkeypatch.setitem(sys.modules, "tornado.platform.asyncio", None)
    rig, desk, gone = map(str, make_keys(tmp_path, ["desk", "gone"]))
    (tmp_path / "rig/allowed/gone.key").unlink()
    with serving("simulated", {}, keys=rig) as endpoint:
        assert ask(endpoint, Disarm(reason="from the desk"), DriverState, 20, desk).reason == "from the desk"
        with pytest.raises(KeyRefusedError):
            ask(endpoint, Describe(), Description, 2, gone)


@pytest.mark.live
@pytest.mark.paired
def test_a_listed_key_that_was_cut_short_locks_nobody_else_out(tmp_path):
    rig, desk, gone = map(str, make_keys(tmp_path, ["desk", "gone"]))
    with serving("simulated", {}, keys=rig) as endpoint:
        (tmp_path / "rig/allowed/gone.key").write_text("curve\n    public-key")
        with pytest.raises(KeyRefusedError):
            ask(endpoint, Describe(), Description, 2, gone)
        assert ask(endpoint, Disarm(reason="from the desk"), DriverState, 20, desk).reason == "from the desk"


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(("denials", "stored"), [(5, 7), (1000, 0)])
def test_the_ledger_outlasts_a_reader_that_holds_its_file_but_not_for_ever(tmp_path, monkeypatch, denials, stored):
    ledger, replace, left = FileLedger(tmp_path / "ttl.json", False), Path.replace, iter(range(denials))

    def held(part, path):
        if next(left, None) is not None:
            raise PermissionError(13, "Access is denied")
        return replace(part, path)

    monkeypatch.setattr(Path, "replace", held)
    ledger.store(7, 0.0, armed=True)
    assert json.loads((tmp_path / "ttl.json").read_text())["pulses"] == stored
    assert ("Access is denied" in ledger.problem) == (not stored)


@pytest.mark.live
@pytest.mark.paired
@posix
@pytest.mark.parametrize("event", [2, 5, 6], ids=["close", "logoff", "shutdown"])
def test_closing_the_window_on_windows_stops_and_holds_the_process_meanwhile(monkeypatch, event):
    handlers = []
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, add: handlers.append(handler) or add)
    with monkeypatch.context() as windows:
        windows.setattr(signal, "signal", lambda *_: None)
        windows.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
        windows.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
        windows.setattr(sys, "platform", "win32")
        stop = stop_event()
    [handler] = handlers
    assert (handler(0), handler(1), stop.is_set()) == (0, 0, False)  # Ctrl-C and Ctrl-Break are passed on
    sleeping, ended = threading.Event(), threading.Event()
    holding = SimpleNamespace(sleep=lambda hold_s: hold_s >= 5 and (sleeping.set() or ended.wait()))
    monkeypatch.setattr("closedloop.service.windows_console.time", holding)
    thread = threading.Thread(target=handler, args=(event,), daemon=True)
    thread.start()
    assert sleeping.wait(20)
    assert stop.is_set()
    ended.set()
    thread.join()


@pytest.mark.paired
@posix
@pytest.mark.parametrize("kind", ["mtms", "magventure", "magstim"])
def test_closing_the_terminal_disables_the_stimulator(processes, state_folder, kind):
    window, terminal = os.openpty()
    in_terminal = (
        "import os, signal, sys; signal.signal(signal.SIGHUP, signal.SIG_DFL); "  # also if pytest runs under nohup
        "os.login_tty(int(sys.argv[1])); os.execv(sys.argv[2], sys.argv[2:])"
    )
    with make_emulator(kind) as emulator:
        options = [f"--set={key}={json.dumps(value)}" for key, value in settings_for(emulator).items()]
        command = [*COMMAND, "driver", kind, "--endpoint", processes.driver_endpoint, *options]
        driver = subprocess.Popen([sys.executable, "-c", in_terminal, str(terminal), *command], pass_fds=[terminal])
        os.close(terminal)
        try:
            wait_for(lambda: driver.poll() is not None or ask(processes.driver_endpoint, Describe(), Description, 1))
            assert driver.poll() is None, os.read(window, 10_000)
            with probing(processes.driver_endpoint) as probe:
                probe.arm()
                assert emulator.enabled
                os.close(window)
                assert driver.wait(60) >= 0  # it was not the signal that ended it
        finally:
            driver.kill()
            driver.wait()
        wait_for(lambda: not emulator.enabled)
    assert json.loads((state_folder / f"{kind}.json").read_text())["armed"] is False
