"""Real processes die at random moments. The trigger box's emulator knows what fired."""

import random
import sys
import time

import mne
import psutil
import pytest
from pylsl import local_clock

from closedloop import load_session, verify
from closedloop.core.messages import Describe, Description
from closedloop.session import journal
from closedloop.wire.client import ask
from simulators.emulators import make_emulator
from tests.cli.test_cli import assert_one_message
from tests.processes import cli, free_endpoint, rows, wait_for
from tests.rigs import settings_for
from tests.service.test_scenarios import sender

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs signals, prlimit and pseudo-terminals")
TRAINS = {"motor_threshold": 50, "train_pause_s": 5, "min_interval_s": 0.21}


def start(processes, emulator, settings):
    limits = {f"limits.{key}": value for key, value in TRAINS.items()}
    own = settings_for(emulator, {**limits, "confirm": "none", "recharge_s": 0})
    emulator.recharge_s = 0
    driver = processes.start(
        "driver", "ttl", "--endpoint", processes.driver_endpoint, *(f"--set={k}={v}" for k, v in own.items())
    )
    started = {
        "sender": sender(processes),
        "driver": driver,
        "daemon": processes.daemon({"target.intensity": 50, **settings}),
    }
    processes.begin()
    return started


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("victim", ["daemon", "driver", "sender", "disk"])
def test_no_pulse_follows_and_none_is_lost(processes, victim, seed):
    settings = {f"safety.{key}": value for key, value in TRAINS.items()} | {
        "onset.source": "driver",
        "eeg.stale_s": 0.5,
    }
    with make_emulator("ttl") as emulator:
        started = start(processes, emulator, settings | {"stages": '[{kind="stimulation", measure=[], pulses=99}]'})
        processes.run_until(lambda: len(emulator.fired) >= 2)
        time.sleep(random.Random(f"{victim}{seed}").uniform(0, 1))
        if victim == "disk":
            full = (processes.out / "events.jsonl").stat().st_size + 3000
            psutil.Process(started["daemon"].pid).rlimit(psutil.RLIMIT_FSIZE, (full, full))
            assert started["daemon"].wait(30) == 1
        else:
            started[victim].kill()
            started[victim].wait()
        died_s = local_clock()
        if victim in ("daemon", "disk"):
            wait_for(lambda: not ask(processes.driver_endpoint, Describe(), Description, 5).held)
        else:
            wait_for(lambda: not processes.client.status().armed)
            processes.client.command("stop")
            started["daemon"].wait(30)
        # A command may be on its way, and a silent stream is noticed only once it is stale.
        assert emulator.fired[-1][0] < died_s + (0.7 if victim == "sender" else 0.2)
    session = load_session(processes.out)
    assert 0 <= session.summary.pulses - len(emulator.fired) <= 1
    stamps_s = [
        entry.stamp_s
        for _, entry in journal.entries(processes.out / "events.jsonl")
        if isinstance(entry, journal.BlockEntry)
    ]
    assert stamps_s[-1] > (emulator.fired[-1][0] if victim == "disk" else died_s) - 1
    assert mne.io.read_raw(processes.out / "eeg.vhdr", verbose="error").n_times == session.samples
    assert verify(processes.out).ok


@pytest.mark.paired
def test_a_killed_session_is_resumed_disarmed_with_its_trials_and_its_budget(processes):
    processes.lab()
    daemon, client = processes.daemon({"safety.max_pulses": 7}), processes.client
    processes.begin()
    processes.run_until(lambda: len(rows(processes.out)) >= 2 and client.status().waiting_for == "the response")
    daemon.kill()
    before = load_session(processes.out)
    with (processes.out / "events.jsonl").open("ab") as file:
        file.write(b'{"at_s":1')  # as a kill in the middle of a line leaves it
    assert_one_message(cli("run", "--resume", processes.out, "--set", "safety.max_pulses=99"), "cannot change")

    def resume():
        daemon = processes.start("run", "--resume", processes.out)
        status = wait_for(lambda: (status := client.status()).state == "running" and status)
        assert (status.armed, status.pulses) == (False, before.summary.pulses)
        return daemon

    daemon = resume()
    client.stop()
    assert daemon.wait(60) == 0
    daemon = resume()
    processes.arm()
    assert processes.finish(daemon) == 0
    after = load_session(processes.out)
    assert (after.summary.stop_reason, after.summary.pulses) == ("budget", 7)
    assert after.trials[:2] == before.trials[:2]
    assert [int(row["attempt"]) for row in rows(processes.out)] == list(range(1, len(after.trials) + 1))
    markers = mne.io.read_raw(processes.out / "eeg.vhdr", verbose="error").annotations.description
    assert (sum("Stimulus" in each for each in markers), sum("gap" in each for each in markers)) == (7, 2)
    assert verify(processes.out).ok
    assert "has run to its end" in cli("run", "--resume", processes.out).stderr


@pytest.mark.paired
def test_a_session_that_is_still_being_written_is_left_alone(processes):
    processes.lab()
    first = processes.daemon()
    processes.begin()
    processes.run_until(lambda: rows(processes.out))
    second = processes.start("run", "--resume", processes.out, f"--set=console.endpoint={free_endpoint()}")
    wait_for(lambda: "restoring" in second.log.read_text())
    first.terminate()
    assert (first.wait(30), second.wait(60)) == (0, 2)
    assert "another daemon has been writing" in second.log.read_text()
    assert (load_session(processes.out).summary.stop_reason, verify(processes.out).ok) == ("stopped", True)


@pytest.mark.paired
def test_a_command_that_the_journal_never_reached_still_counts(processes):
    processes.lab()
    daemon = processes.daemon()
    processes.begin()
    processes.run_until(lambda: rows(processes.out) and processes.client.status().pulses >= 2)
    daemon.kill()
    daemon.wait()
    pulses, path = load_session(processes.out).summary.pulses, processes.out / "events.jsonl"
    text = path.read_bytes()
    path.write_bytes(text[: text.rindex(b'"type":"pulse",') - 500])
    assert load_session(processes.out).summary.pulses == pulses
    daemon = processes.start("run", "--resume", processes.out)
    assert wait_for(lambda: (status := processes.client.status()).state == "running" and status).pulses == pulses
    processes.client.command("stop")
    daemon.wait(30)
    assert (rows(processes.out)[-1]["status"], verify(processes.out).ok) == ("unconfirmed", True)
