"""The driver of `docs/writing-a-driver.md`, taken from the page and run against the stimulator that it describes."""

import os
import re
import select
import shlex
import sys
import threading
import time
import tomllib
from pathlib import Path

import pytest
from pylsl import local_clock

import closedloop
from closedloop.cli import commands
from closedloop.core.messages import Arm, Heartbeat, Prepare, Pulse
from closedloop.safety.interlock import Interlock
from drivers.server import serve
from tests.processes import COMMAND, cli, free_endpoint, wait_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
PAGE = (Path(__file__).parents[2] / "docs/writing-a-driver.md").read_text("utf-8")
TARGET = closedloop.Target(intensity=45)


def blocks(language):
    return re.findall(f"```{language}\n(.*?)```", PAGE, re.S)


PYPROJECT, DRIVER_FILE = blocks("toml")


class Acme:
    """The stimulator, as the page's two tables describe it. Someone has left it enabled at 90%."""

    def __init__(self):
        import tty

        self._own, self._other = os.openpty()
        tty.setraw(self._other)
        self.port = os.ttyname(self._other)
        self.enabled, self.intensity, self.temperature_c = True, 90, 24
        self.silent = self.refuses = False
        self.heard, self.discharges = [], []
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def say(self, line):
        if not self.silent:
            os.write(self._own, f"{line}\n".encode())

    def discharge(self):
        self.discharges.append(self.intensity)
        self.say("FIRED")

    def unplug(self):
        if not self._closing.is_set():
            self._closing.set()
            self._thread.join()
            os.close(self._own)
            os.close(self._other)

    def _run(self):
        unread, due_s = b"", 0.0
        while not self._closing.is_set():
            if select.select([self._own], [], [], 0.005)[0]:
                *lines, unread = (unread + os.read(self._own, 4096)).split(b"\n")
                for line in lines:
                    self._obey(*line.decode().split())
                    self.heard.append(line.decode())
            if self.heard and time.monotonic() > due_s:
                self.say(f"STATE {self.intensity} {self.enabled:d} {self.temperature_c}")
                due_s = time.monotonic() + 0.05

    def _obey(self, command, number="0"):
        if command == "SET":
            self.intensity = int(number)
        elif command in ("ON", "OFF"):
            self.enabled = command == "ON"
        elif command in ("FIRE", "PAIR") and (self.refuses or not self.enabled):
            self.say("BUSY")
        else:
            for _ in range({"FIRE": 1, "PAIR": 2, "NERVE": 0}[command]):
                self.discharge()


@pytest.fixture
def acme():
    yield (stimulator := Acme())
    stimulator.unplug()


@pytest.fixture
def package(tmp_path, monkeypatch):
    """The page's module, with the record of its entry points that pip would write."""
    (tmp_path / "acme_driver.py").write_text("\n".join(blocks("python")), "utf-8")
    project = tomllib.loads(PYPROJECT)["project"]
    [(group, points)] = project["entry-points"].items()
    points |= tomllib.loads(re.search("`(acme-twin = .*?)`", PAGE)[1])
    (info := tmp_path / "acme_driver-0.1.dist-info").mkdir()
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {project['name']}\nVersion: 0.1\n")
    (info / "entry_points.txt").write_text("\n".join([f"[{group}]", *map(" = ".join, points.items())]))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    monkeypatch.syspath_prepend(tmp_path)
    yield __import__("acme_driver")
    del sys.modules["acme_driver"]


class Rig:
    """The page's driver behind the real interlock, armed and ready. The interlock is told that no time passes."""

    def __init__(self, device):
        self.device, self.interlock, self.now_s = device, Interlock(device, "boot"), local_clock()
        wait_for(lambda: not (self.interlock.watch(self.now_s) or device.fault()), 5)
        self.interlock.handle(Heartbeat(link="a", limits=device.info.limits, device=device.info), self.now_s)
        self.interlock.handle(Arm(token=self.interlock.state.token, deadline_s=self.now_s), self.now_s)
        self.interlock.handle(Prepare(token=self.interlock.state.token, target=TARGET), self.now_s)
        assert self.interlock.state.waiting_for == "the stimulator to take the intensity"
        self.until(lambda state: state.ready == TARGET)

    def until(self, holds):
        wait_for(lambda: [self.interlock.watch(self.now_s), holds(self.interlock.state)][1], 5)
        return self.interlock.state

    def fire(self, **more):
        fire_s, token = local_clock(), self.interlock.state.token
        self.now_s = fire_s - 0.1
        pulse = Pulse(id=1, token=token, fire_s=fire_s, deadline_s=fire_s + 0.002, target=TARGET, **more)
        answers = self.interlock.handle(pulse, self.now_s)
        while self.interlock.pending:
            answers += self.interlock.fire(lambda due_s: due_s)
        return answers[0]


@pytest.fixture
def rig(package, acme):
    made = Rig(package.AcmeTwin(tomllib.loads(DRIVER_FILE) | {"port": acme.port}))
    yield made
    made.device.close()


@pytest.mark.live
def test_it_is_never_enabled_at_an_old_intensity_and_gives_a_pair_after_the_nerve(rig, acme):
    pair = closedloop.Pattern(offsets_s=(0, 0.003), targets=(TARGET, TARGET))
    assert rig.fire(pattern=pair, nerve_s=-0.02).status == "delivered"
    assert [line for line in acme.heard if line != "OFF"][:4] == ["SET 0", "ON", "SET 45", "NERVE"]
    assert (acme.heard[0], acme.discharges, rig.device.unasked()) == ("OFF", [45, 45], 0)
    quoted = re.search(r'it answers "(.*?)"', " ".join(PAGE.split()))[1]
    assert rig.device.info.abilities[0].lacks(pair.replace(offsets_s=(0, 0.0025))) == quoted


@pytest.mark.live
@pytest.mark.parametrize(
    ("trouble", "status", "armed", "discharges"),
    [("refuses", "refused", True, []), ("silent", "unconfirmed", False, [45])],
)
def test_how_fire_ends_decides_as_the_table_says(rig, acme, trouble, status, armed, discharges):
    setattr(acme, trouble, True)
    assert (rig.fire().status, rig.interlock.armed, acme.discharges) == (status, armed, discharges)


FAULTS = {
    "the coil is at 41 °C": lambda acme: setattr(acme, "temperature_c", 41),
    "the stimulator is silent": lambda acme: setattr(acme, "silent", True),
    "panel": lambda acme: acme.say("PANEL"),
    "nobody asked for": Acme.discharge,
    "its port was lost": Acme.unplug,
}


@pytest.mark.live
@pytest.mark.parametrize("reason", FAULTS)
def test_each_fault_disarms_and_disables(rig, acme, reason):
    FAULTS[reason](acme)
    assert reason in rig.until(lambda state: not state.armed).reason
    wait_for(lambda: not acme.enabled or "lost" in reason, 5)


def test_wrong_settings_are_named(package, tmp_path):
    for settings, cause in [
        ({}, "port"),
        ({"port": "x", "limit": {}}, "did you mean 'limits'"),
        ({"port": str(tmp_path / "absent")}, "cannot open the Acme's port"),
    ]:
        with pytest.raises(closedloop.InputError, match=cause):
            package.Acme(settings)


@pytest.mark.parametrize(
    ("make", "cause"),
    [(object, "sets self.info"), (lambda: closedloop.DeviceInfo(name="x"), "invalid DeviceInfo: .*simulated")],
)
def test_a_new_drivers_mistakes_are_named(make, cause):
    with pytest.raises(closedloop.InputError, match=cause):
        serve("new", make, free_endpoint(), threading.Event())


@pytest.mark.slow
def test_the_pages_commands_start_it_and_it_conforms(package, acme, processes):
    """With the Twin, which runs all of the Acme's code too."""
    lines = [shlex.split(line)[1:] for line in "".join(blocks("sh")).splitlines() if line.startswith("closedloop")]
    (_, kind, file), conform = lines
    assert commands.commands["driver"].make_context("driver", [kind, file]).params["kind"] in PYPROJECT
    (processes.folder / file).write_text(DRIVER_FILE.replace("COM3", acme.port), "utf-8")
    endpoint = ["--endpoint", processes.driver_endpoint]
    driver = processes.launch([*COMMAND, "driver", f"{kind}-twin", file, *endpoint], processes.folder)
    wait_for(lambda: blocks("text")[0].splitlines()[1] in driver.log.read_text() and acme.heard)
    done = cli(*conform, "--driver", processes.driver_endpoint, input="fire\n")
    assert (done.returncode, "exactly 4 times" in done.stderr) == (0, True), done.stdout + done.stderr
    assert acme.discharges == [10] * 4
    wait_for(lambda: not acme.enabled)
