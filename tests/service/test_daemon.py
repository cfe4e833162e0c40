"""Real processes, real LSL and real sockets."""

import json
import os
import signal
import sys

import mne
import numpy as np
import psutil
import pytest
import zmq

from closedloop import load_session, verify
from closedloop.core.messages import Command, Describe, FromDriver, Reply
from closedloop.wire.client import DeniedError, ask
from closedloop.wire.sockets import connect, plain_socket
from tests.cli.test_cli import TERVO, assert_one_message
from tests.processes import cli, rows, wait_for

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")


def delivered(folder):
    return [row for row in rows(folder) if row["status"] == "delivered"]


def test_lsl_is_confined_to_this_run():
    import pylsl

    assert pylsl.StreamOutlet(pylsl.StreamInfo("probe", source_id="probe")).get_info().session_id().startswith("run-")


@pytest.mark.may_stall
def test_a_session_at_64_channels_and_5_khz_steered_from_the_console(processes):
    daemon = processes.daemon({"search.max_pulses": 50})
    wait_for(lambda: processes.client.status().state == "connecting")
    processes.lab({"simulation.rate_hz": 5000, "simulation.block_s": 0.005})
    wait_for(lambda: processes.client.status().state == "ready")
    assert json.loads(processes.console("status", "--json").stdout)["armed"] is False
    assert json.loads(processes.console("arm", "--json").stdout)["armed"] is True
    assert processes.console("set", "safety.max_pulses=999").returncode == 2
    for command in (["note", "=1+1\tcoil [b]moved"], ["set", "search.max_pulses=4"], ["start"]):
        assert processes.console(*command).returncode == 0
    assert processes.finish(daemon) == 0
    session = load_session(processes.out)
    assert session.summary.accepted == 4
    assert [text for _, text in session.notes] == ["=1+1\tcoil [b]moved"]
    assert not [event for event in session.events if event.kind == "gap"]
    edges = np.flatnonzero(np.diff(session.read()[:, session.header.stream.channels.index("Trigger")]) > 0) + 1
    np.testing.assert_allclose([trial.onset for trial in session.trials if trial.given], edges / 5000)
    assert verify(processes.out).ok


@pytest.mark.smoke
@pytest.mark.may_stall
def test_a_sender_we_did_not_write(processes):
    from mne_lsl.player import PlayerLSL

    volts = np.random.default_rng(0).normal(0, 5e-6, (4, 30_000))
    raw = mne.io.RawArray(volts, mne.create_info(["Fz", "FC1", "Cz", "Pz"], 500, "eeg"), verbose="error")
    processes.stream = "player"
    processes.driver()
    daemon = processes.daemon({"search.max_pulses": 3})
    with PlayerLSL(raw, chunk_size=10, name="player", source_id="player", annotations=False):
        processes.begin()
        assert processes.finish(daemon) == 0
    recorded = load_session(processes.out).read()
    start = np.abs(1e6 * volts.T - recorded[0]).sum(axis=1).argmin()
    np.testing.assert_allclose(recorded, 1e6 * volts.T[start : start + len(recorded)], atol=1e-4)
    assert [row["onset_source"] for row in delivered(processes.out)] == ["driver"] * 3
    assert verify(processes.out).ok


@pytest.mark.paired
@posix
def test_a_killed_daemon_leaves_a_session_that_opens_and_a_free_driver(processes):
    processes.lab()
    daemon = processes.daemon()
    processes.begin()
    processes.run_until(lambda: len(delivered(processes.out)) >= 2)
    daemon.kill()
    wait_for(lambda: not ask(processes.driver_endpoint, Describe(), FromDriver, 5).held)
    raw = mne.io.read_raw_brainvision(processes.out / "eeg.vhdr", verbose="error")
    assert sum(text.startswith("Stimulus") for text in raw.annotations.description) >= 2
    assert load_session(processes.out).summary.stop_reason == "interrupted"
    assert verify(processes.out).ok


@pytest.mark.paired
@posix
def test_disarm_reaches_the_driver_past_a_frozen_daemon(processes):
    processes.lab()
    daemon = processes.daemon()
    processes.begin()
    daemon.send_signal(signal.SIGSTOP)
    try:
        assert json.loads(processes.console("disarm", "--json").stdout)["confirmed"] == ["driver"]
    finally:
        daemon.send_signal(signal.SIGCONT)
    wait_for(lambda: not processes.client.status().armed)


@pytest.mark.paired
def test_a_lost_lab_disarms_and_only_the_operator_arms_again(processes):
    lab = processes.lab()
    daemon = processes.daemon()
    processes.begin()
    processes.run_until(lambda: delivered(processes.out) and processes.client.status().armed)
    lab.kill()
    wait_for(lambda: not processes.client.status().armed)
    wait_for(lambda: processes.client.status().signal.problem)
    with pytest.raises(DeniedError):
        processes.client.command("arm")
    before = wait_for(processes.client.status).pulses
    processes.lab()
    wait_for(lambda: processes.client.status().signal.gaps)
    assert (processes.client.status().armed, processes.client.status().pulses) == (False, before)
    processes.arm()
    processes.run_until(lambda: processes.client.status().pulses > before)
    daemon.terminate()
    assert daemon.wait(20) == 0
    assert load_session(processes.out).summary.stop_reason == "stopped"
    assert verify(processes.out).ok


@pytest.mark.paired
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_failing_recorder_disarms_and_ends_the_session(processes):
    processes.lab()
    daemon = processes.daemon()
    processes.begin()
    psutil.Process(daemon.pid).rlimit(psutil.RLIMIT_FSIZE, (100_000, 100_000))
    assert daemon.wait(30) == 1
    assert "error: the recorder failed: File too large" in daemon.log.read_text()
    assert load_session(processes.out).summary.pulses == 0


@pytest.mark.paired
def test_a_disarm_beats_an_arm_that_was_waiting_for_the_stream(processes):
    processes.daemon()
    asked = wait_for(processes.client.status)
    processes.client.disarm()
    processes.lab()
    ready = wait_for(lambda: (status := processes.client.status()).state == "ready" and status)
    late = Command(action="arm", deadline_s=ready.clock_s + 60, disarms=asked.disarms)
    assert "a disarm came after" in ask(processes.daemon_endpoint, late, Reply, 5).message
    assert not processes.client.status().armed


@pytest.mark.paired
def test_malformed_messages_are_refused_and_the_services_go_on(processes):
    processes.driver()
    processes.daemon()
    for endpoint in (processes.driver_endpoint, processes.daemon_endpoint):
        with connect(plain_socket(zmq.DEALER), endpoint) as socket:
            for frame, cause in [
                (b"\xff", "not JSON"),
                (b'{"v":2}', "wire version 2"),
                (b'{"v":1,"type":"x"}', "type"),
            ]:
                socket.send(frame)
                assert cause in socket.recv_json()["message"]
    assert processes.client.disarm()
    assert processes.client.status().state == "connecting"


@pytest.mark.paired
def test_what_is_missing_at_the_start_gets_one_message_and_no_folder(processes):
    def run(**overrides):
        settings = {key.replace("__", "."): value for key, value in overrides.items()}
        return cli("run", TERVO, "--out", processes.out, *processes.settings(settings))

    assert_one_message(run(driver__wait_s=0.2), "no driver answers")
    lab = processes.lab()
    wait_for(lambda: "virtual subject" in lab.log.read_text())
    assert_one_message(run(eeg__stream="absent", eeg__wait_s=1.5), f'streams seen: "{processes.stream}"')
    assert_one_message(run(tep__channel="FC9"), "no channel 'FC9'")
    assert_one_message(run(console__endpoint=processes.driver_endpoint), "port is in use")
    assert_one_message(cli("driver", "simulated", "--endpoint", processes.driver_endpoint), "port is in use")
    assert_one_message(cli("lab", *processes.settings()), "port is in use")
    assert not processes.out.exists()


@pytest.mark.paired
@pytest.mark.may_stall
def test_the_demo_runs_three_processes_and_leaves_a_session_that_verifies(processes, data):
    background = data / "rest/eegmmidb/S001R01.edf"
    short = ["--set=search.max_pulses=3", "--set=calibration.duration_s=1"]
    demo = processes.start("demo", TERVO, "--no-browser", "--background", background, "--out", processes.out, *short)
    wait_for(lambda: rows(processes.out))
    children = psutil.Process(demo.pid).children(recursive=True)
    assert sorted(child.cmdline()[4] for child in children) == ["driver", "lab", "run"]
    assert demo.wait(90) == 0
    for said in ("found UNRELIABLE", "true orientation", "safety.min_interval_s=1.1", "tep.reject_uv="):
        assert said in demo.log.read_text()
    assert not any(child.is_running() for child in children)
    assert verify(processes.out).ok


@pytest.mark.paired
@posix
@pytest.mark.parametrize("number", ["SIGINT", "SIGKILL"])
def test_an_interrupted_demo_leaves_no_process(processes, number):
    demo = processes.start("demo", TERVO, "--out", processes.out, "--set=calibration.duration_s=1")
    wait_for(lambda: rows(processes.out))
    children = psutil.Process(demo.pid).children(recursive=True)
    os.kill(demo.pid, getattr(signal, number))
    demo.wait(30)
    wait_for(lambda: all(_gone(child) for child in children), 30 if number == "SIGKILL" else 0.1)
    assert load_session(processes.out).summary.stop_reason == "stopped"
    assert "Traceback" not in demo.log.read_text()


def _gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
