"""Real sockets on loopback, and real processes."""

import json
import secrets
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest
from click.testing import CliRunner

import closedloop
from closedloop import InputError
from closedloop.bridges.neurone import NeurOne
from closedloop.bridges.server import Server, listen
from closedloop.cli import commands
from closedloop.rig.bridge_checks import read_counts
from closedloop.settings.rig import EegSettings
from closedloop.sources.lsl import SampleInlet, StreamLostError, find
from simulators.emulators.amplifiers import NeurOneEmulator
from tests.bridges.wiring import montage, noise
from tests.processes import cli, wait_for


@contextmanager
def serving(name, path="", **options):
    stop = threading.Event()
    with listen("127.0.0.1", 0) as udp, ThreadPoolExecutor() as pool:
        done = pool.submit(Server(udp, NeurOne(name, path), name, **options).run, stop)
        try:
            yield udp.getsockname()
        finally:
            stop.set()
            done.result()


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.skipif(sys.platform == "darwin", reason="has only one loopback address")
def test_one_sender_is_heard_nothing_is_sent_and_the_end_ends_the_stream(tmp_path):
    name, samples = secrets.token_hex(4), noise(20, 3)
    with serving(name, montage(tmp_path, 2)) as at, listen("127.0.0.1", 0) as ours, listen("127.0.0.2", 0) as other:
        emulator = NeurOneEmulator(lambda data: ours.sendto(data, at), 1000, [1, 2, 33], triggers="channel")
        emulator.mishaps = {1: "drop"}
        emulator.start()
        inlet = SampleInlet(wait_for(lambda: find(name, "eeg.stream")[0]), EegSettings())
        inlet.open()
        NeurOneEmulator(lambda data: other.sendto(data, at), 1000, [1, 2, 33], triggers="channel").push(samples + 99)
        emulator.push(samples)
        rows = []
        wait_for(lambda: rows.extend(row for block in inlet.read() for row in block.samples) or len(rows) == 20)
        samples[5:10] = np.nan
        assert np.allclose(np.array(rows)[:, :3], samples, atol=0.001, equal_nan=True)
        assert inlet.stream.channels == ("Fp1", "Fp2", "EMG1", "Trigger")
        assert (inlet.declared.types, inlet.declared.units[0]) == (["EEG", "EEG", "EMG", "TRIGGER"], "microvolts")
        counts = wait_for(lambda: read_counts(name))
        assert (counts.packets, counts.lost_samples, counts.foreign) == (3, 5, 4)
        emulator.end()
        with pytest.raises(StreamLostError):
            wait_for(inlet.read)
        with pytest.raises(TimeoutError):
            ours.recv(100)


@pytest.mark.live
@pytest.mark.paired
def test_it_asks_to_join_when_told_to():
    with (
        listen("127.0.0.1", 0) as unit,
        serving(secrets.token_hex(4), sender="127.0.0.1", join_port=unit.getsockname()[1]),
    ):
        unit.settimeout(30)
        assert unit.recv(100) == bytes.fromhex("80 00 00 00")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("neurone --join", "--join needs --sender"),
        ("turbolink --types exg-ac", "--types is not an option of turbolink"),
        ("neurone --inputs 5-2", "--inputs: '5-2'"),
        ("neurone --address amplifier", "--address: 'amplifier' is not an IPv4"),
        ("neurone --montage nowhere.csv", "nowhere.csv"),
    ],
)
def test_bad_options_are_named(arguments, message, monkeypatch):
    monkeypatch.setattr("closedloop.service.children.stop_event", threading.Event)
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(commands, ["bridge", *arguments.split(), "--port=0", "--name=x"], catch_exceptions=False)


def test_a_port_in_use_is_named():
    with listen("127.0.0.1", 0) as taken, pytest.raises(InputError, match="cannot listen on UDP"):
        listen(*taken.getsockname())


@pytest.mark.paired
@pytest.mark.may_stall
@pytest.mark.parametrize("kind", ["neurone", "turbolink"])
def test_init_doctor_and_mu_phase_through_a_bridge(processes, kind):
    own = {"calibration.duration_s": 8, "stages.1.pulses": 3, "simulation.mu": 2, "simulation.blinks_per_min": 0}
    own |= {"timing.lead_s": 0.03, "simulation.channels": '["C3", "FC1", "FC5", "CP1", "CP5", "Cz", "Fz", "Pz"]'}
    own["simulation.snr"] = 0.4  # or the EEG varies by 2 µV, which is just where the doctor begins to warn
    options, file = processes.settings(own), processes.folder / "rig.toml"
    lab = processes.start("lab", "mu-phase", f"--bridge={kind}", "--seed=1", *options)
    wait_for(lambda: find(processes.stream, "eeg.stream")[0] or lab.poll())
    if kind == "neurone":
        assert cli("init", "mu-phase", "--out", file, *options[:2]).returncode == 0
        assert "start `closedloop bridge neurone` first; tesla-ac" in file.read_text("utf-8")
    else:
        done = cli("doctor", "mu-phase", "--seconds=2", "--json", *options)
        assert done.stdout, done.stderr
        findings = {each["check"]: each for each in json.loads(done.stdout)}
        assert findings["bridge scale"]["verdict"] == "ok"
        assert findings["bridge"]["values"]["packets"] > 100
    daemon = processes.daemon(own, "mu-phase")
    processes.begin()
    processes.finish(daemon, 120)
    session = closedloop.load_session(processes.out)
    given = [trial for trial in session.trials if trial.given]
    assert (daemon.returncode, len(given), session.header.stream.virtual) == (0, 3, True)
    assert any(trial.onset_source == "trigger" for trial in given)
