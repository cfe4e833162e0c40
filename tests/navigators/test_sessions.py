"""Whole sessions with a coil that is moved by hand: the daemon, a real driver and the emulators."""

import json
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

import closedloop
from closedloop import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.pose import Placement
from closedloop.core.status import Status
from closedloop.protocol.overrides import parse_overrides
from closedloop.rig.drafting import draft
from closedloop.service.demo import Demo
from closedloop.session.consent import remember_navigator
from closedloop.session.resume import restore
from simulators.live_operator import LiveOperator
from simulators.navigators import make_navigator_emulator
from tests.engine.test_placing import Navigated
from tests.navigators.test_links import Coil
from tests.processes import cli, free_endpoint
from tests.rig.test_emulated_rig import RIG
from tests.session.test_resume import _close_files  # noqa: F401

QUICK = {
    "coil.steering": "hand",
    "coil.settle_s": 0.3,
    "simulation.hand_speed": 20,
    "simulation.block_s": 0.05,
    "simulation.channels": '["FC1", "Fz", "F3", "FC5", "Cz", "C3", "C4", "CP1", "Pz", "P3"]',
    "search.min_pulses": 4,
    "search.max_pulses": 4,
    "calibration.duration_s": 5,
    "timing.lead_s": 0.1,
}
THRESHOLD = {"threshold.intensity": "[30, 80]", "threshold.min_pulses": 2, "threshold.max_pulses": 2}


def navigator(kind):
    address = free_endpoint().removeprefix("tcp://")
    return {"navigator.kind": kind, "navigator.address": address, "navigator.stale_s": 1.0, "navigator.wait_s": 60}


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.paired
@pytest.mark.may_stall
@pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
@pytest.mark.parametrize("kind", ["invesalius", "brainsight", "localite", "none"])
@pytest.mark.parametrize("preset", ["tep-orientation", "mep-hotspot"])
def test_a_search_by_hand_completes_on_magventure_and_verifies(processes, preset, kind):
    own = QUICK | navigator(kind) | {"target.intensity": 60} | (THRESHOLD if preset == "mep-hotspot" else {})
    processes.start("lab", preset, "--device=magventure", "--seed=1", *processes.settings(own))
    daemon = processes.daemon(own, preset)
    processes.begin()

    def over():
        if daemon.poll() is None and processes.client.status().hold:
            processes._try("resume")  # so few pulses leave the hot spot in doubt
        return daemon.poll() is not None

    processes.run_until(over, 150)
    session = closedloop.load_session(processes.out)
    given = [trial for trial in session.trials if trial.status == "delivered"]
    assert (daemon.returncode, session.header.device.name) == (0, "magventure")
    assert (len(given) >= 4, {trial.stage for trial in given}) == (True, {1, 2} if preset == "mep-hotspot" else {2})
    assert len({trial.asked.orientation_deg for trial in given}) > 1
    if kind == "none":
        assert any(event.text.startswith("placed") for event in session.events)
    else:
        assert all(0 < trial.values["off_target_mm"] <= 2.5 for trial in given)
    verdict = closedloop.verify(processes.out)
    assert (verdict.difference, verdict.not_derived, verdict.ok) == ("", "", True)


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.paired
@pytest.mark.may_stall
def test_the_demo_brings_its_own_navigator_and_its_session_replays(tmp_path, caplog):
    options = [f"--set={key}={value}" for key, value in QUICK.items()]
    done = cli("demo", "tep-orientation", "--no-browser", "--out", tmp_path / "s", *options)
    assert done.returncode == 0, done.stderr
    trials = [trial for trial in closedloop.load_session(tmp_path / "s").trials if trial.status == "delivered"]
    again = [trial for trial in closedloop.replay(tmp_path / "s").trials if trial.status == "delivered"]
    assert [each.values["coil_x_mm"] for each in again] == [each.values["coil_x_mm"] for each in trials] != []
    assert "made up" not in caplog.text
    closedloop.replay(tmp_path / "s", seed=5)
    assert "its poses are made up" in caplog.text


@pytest.mark.live
@pytest.mark.paired
def test_the_daemon_says_which_navigator_it_missed(processes):
    own = navigator("localite") | {"navigator.wait_s": 0.5}
    daemon = processes.daemon(own)
    assert daemon.wait(60) == 2
    assert f"the navigator (localite) does not answer at {own['navigator.address']}" in daemon.log.read_text()


def test_check_refuses_an_unknown_navigator():
    done = cli("check", "tep-orientation", "--set=navigator.kind=localight")
    assert (done.returncode, "did you mean 'localite'" in done.stderr) == (2, True)


def test_a_sessions_own_link_needs_consent_only_where_it_would_be_run(tmp_path):
    (file := tmp_path / "link.py").write_text("raise SystemExit", "utf-8")
    bench = Navigated(tmp_path, {"navigator.kind": f"{file}:Link"}).marked().see(None, 1.5).kill()
    assert closedloop.verify(bench.folder).difference == ""
    with pytest.raises(InputError, match=r"link\.py.*--trust-code"):
        restore(bench.folder)
    remember_navigator(restore(bench.folder, trust_code=True).header.settings)
    assert restore(bench.folder).engine.feed.coil.mark


def test_the_demo_reaches_no_navigator_of_the_protocols(tmp_path):
    (file := tmp_path / "own.toml").write_text(
        'extends = "tep-map"\n[navigator]\nkind = "link.py:Link"\naddress = "127.0.0.1:1"\noptions = { unit = "m" }',
        "utf-8",
    )
    arguments = Demo(str(file), [], background=None, seed=0, folder=tmp_path)._run_arguments
    given = parse_overrides([each.removeprefix("--set=") for each in arguments if each.startswith("--set=")])
    own = closedloop.load_config(file, given).navigator
    assert (own.kind, own.options, own.address != "127.0.0.1:1") == ("brainsight", {}, True)


@pytest.mark.live
@pytest.mark.paired
def test_doctor_asks_for_the_moves_and_notices_that_none_was_made():
    with make_navigator_emulator("localite", Coil(), 0) as emulator:
        own = navigator("localite") | {"navigator.address": emulator.address}
        options = [f"--set={key}={value}" for key, value in own.items()]
        done = cli("doctor", "tep-map", "--moves", "--json", *options, input="\n" * 4)
    assert (done.returncode, "20 mm to its own right" in done.stderr) == (1, True)
    assert "make the moves again" in json.loads(done.stdout)[0]["text"]


@pytest.mark.parametrize("emulated", [True, False])
def test_the_virtual_operator_confirms_nothing_for_a_real_coil(emulated, monkeypatch):
    monkeypatch.setattr(LiveOperator, "_follow", lambda *_: None)
    monkeypatch.setattr("simulators.live_operator.local_clock", iter(range(100)).__next__)
    with ExitStack() as stack:
        operator = LiveOperator(stack, closedloop.load_config("tep-map", {"coil.steering": "hand"}), seed=0)
    sent, news = [], SimpleNamespace(header={"device": {"simulated": False, "emulated": emulated}})
    operator._client = SimpleNamespace(news=lambda: news, placed=lambda number, seen: sent.append(number))
    shown = Placement(target=closedloop.Target(), number=1, by_hand=True)
    for _ in range(9):
        operator._act(Status(state="running", armed=True, folder="s", placement=shown))
    assert set(sent) == ({"1"} if emulated else set())


@pytest.mark.parametrize(
    ("preset", "steers", "steering"),
    [
        ("tep-orientation", ("intensity",), "hand"),
        ("tep-orientation", ("intensity", "orientation_deg"), "device"),
        ("mu-phase", ("intensity",), "device"),
    ],
)
def test_init_has_the_coil_moved_by_hand_if_the_driver_cannot_steer(tmp_path, preset, steers, steering):
    device = DeviceInfo(name="some", simulated=False, intensity_unit="% MSO", max_intensity=100, steers=steers)
    (tmp_path / "rig.toml").write_text(draft(preset, closedloop.load_config(preset), RIG, {}, device), "utf-8")
    assert closedloop.load_config(tmp_path / "rig.toml").coil.steering == steering
