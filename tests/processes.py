"""Real closedloop processes on private ports."""

import csv
import itertools
import os
import re
import secrets
import socket
import subprocess
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile

from closedloop.wire.client import Client, DeniedError, NoAnswerError
from tests.forks import Fork, can_fork
from tests.stalls import is_due_to_a_stall

COMMAND = [sys.executable, "-m", "closedloop"]
# Why a sound rig disarms when a busy machine keeps one of its processes waiting.
KEPT_WAITING = re.compile("stale EEG|heartbeat was lost|driver does not answer|did not arm|out of date|came too late")
_CLI_S = 240
_WORKERS = int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", "1"))
_WORKER = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
_PORTS = range(10_000 + _WORKER, 16_000, _WORKERS)
_turns = itertools.count(secrets.randbelow(len(_PORTS)))


def wait_for(condition, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while time.monotonic() < deadline:
        try:
            if value := condition():
                return value
        except (NoAnswerError, FileNotFoundError):
            pass
        time.sleep(0.02)
    raise AssertionError("the condition did not come true in time")


def cli(*arguments, input="", cwd=None, **options):
    """Run a command to its end. With other options of `subprocess.run`, such as `env`, it starts afresh."""
    arguments = [*map(str, arguments)]
    if options or not can_fork(arguments):
        command = [*COMMAND, *arguments]
        return subprocess.run(command, input=input, cwd=cwd, capture_output=True, text=True, timeout=_CLI_S, **options)
    with TemporaryFile("w+") as stdin, TemporaryFile("w+") as stdout, TemporaryFile("w+") as stderr:
        stdin.write(input)
        stdin.seek(0)
        process = Fork(arguments, stdin, stdout, stderr, cwd)
        try:
            process.wait(_CLI_S)
        finally:
            process.kill()
            process.wait()
        stdout.seek(0)
        stderr.seek(0)
        return subprocess.CompletedProcess(process.args, process.returncode, stdout.read(), stderr.read())


def rows(folder):
    with (folder / "trials.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def free_endpoint():
    """Apart from the ports of the system, of LSL and of other workers, who could take it before the server is up."""
    while True:
        port = _PORTS[next(_turns) % len(_PORTS)]
        with socket.socket() as probe, suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return f"tcp://127.0.0.1:{port}"


class Processes:
    def __init__(self, folder):
        self.folder, self.out = folder, folder / "session"
        self.daemon_endpoint, self.driver_endpoint = free_endpoint(), free_endpoint()
        self.stream = f"test '{secrets.token_hex(4)}'"
        self.client = Client(self.daemon_endpoint, self.driver_endpoint)
        self.started = []

    def settings(self, overrides=()):
        settings = {
            "console.endpoint": self.daemon_endpoint,
            "driver.endpoint": self.driver_endpoint,
            "eeg.stream": self.stream,
            "eeg.stale_s": 1.0,  # the test machine may stall
            "eeg.wait_s": 60,
            "driver.wait_s": 60,
            "calibration.duration_s": 1,
            "safety.min_interval_s": 1.1,
            "timing.jitter_s": 0,
            **dict(overrides),
        }
        return [f"--set={key}={value}" for key, value in settings.items()]

    def start(self, *arguments):
        arguments = [*map(str, arguments)]
        if can_fork(arguments):
            return self._logged(partial(Fork, arguments, cwd=self.folder))
        return self.launch([*COMMAND, *arguments], self.folder)

    def launch(self, command, folder=Path(__file__).parents[1]):
        return self._logged(partial(subprocess.Popen, command, cwd=folder))

    def _logged(self, spawn):
        log = self.folder / f"{len(self.started)}.log"
        with log.open("w") as file, Path(os.devnull).open() as nothing:
            process = spawn(stdin=nothing, stdout=file, stderr=file)
        process.log = log
        self.started.append(process)
        return process

    def lab(self, overrides=(), config="tep-orientation-tervo"):
        return self.start("lab", config, *self.settings(overrides))

    def driver(self, *arguments):
        return self.start("driver", "simulated", "--endpoint", self.driver_endpoint, *arguments)

    def daemon(self, overrides=(), config="tep-orientation-tervo"):
        return self.start("run", config, "--out", self.out, *self.settings(overrides))

    def console(self, *arguments):
        return cli("console", *arguments, "--daemon", self.daemon_endpoint, "--driver", self.driver_endpoint)

    def begin(self):
        wait_for(lambda: self.client.status().state == "ready")
        self.arm()
        wait_for(lambda: self.client.status().state != "ready" or self._try("start"))

    def arm(self):
        """As an operator would, again if the machine stalled just then. Not for a test of whether arming is denied."""
        wait_for(lambda: self.client.status().armed or (self._try("arm") and self.client.status().armed))

    def run_until(self, condition, timeout_s=60):
        """Get an armed session to some point, arming again after a stall. Never use it to wait for a disarm."""
        return wait_for(lambda: condition() or self._arm_again(if_waiting=True), timeout_s)

    def finish(self, daemon, timeout_s=60):
        """The exit status of an armed session that runs to its own end. Only a witnessed stall excuses a disarm."""
        with suppress(AssertionError):  # the timeout is raised below, as `wait` would
            wait_for(lambda: daemon.poll() is not None or self._arm_again(if_waiting=False), timeout_s)
        return daemon.wait(0)

    def _arm_again(self, *, if_waiting):
        status = self.client.status()
        reason = status.disarm_reason
        if not status.armed and (is_due_to_a_stall(reason) or (if_waiting and KEPT_WAITING.search(reason))):
            self._try("arm")

    def _try(self, action):
        try:
            return self.client.command(action)
        except DeniedError as denial:
            print(f"{action} was denied: {denial}")
            return None

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in reversed(self.started):
            process.terminate()
            try:
                process.wait(10)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()
            print(process.args[3], process.log.read_text())
