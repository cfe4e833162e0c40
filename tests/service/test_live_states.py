"""Gates on real streams and processes."""

import json

import numpy as np
import pylsl
import pytest

from closedloop import load_session, verify
from tests.processes import cli


@pytest.mark.paired
@pytest.mark.live
@pytest.mark.may_stall
@pytest.mark.parametrize("preset", ["mu-phase", "motor-network"])
def test_the_demo_runs_a_gated_preset(tmp_path, preset):
    quick = ["calibration.duration_s=8", "stages.1.pulses=3", "simulation.mu=2", "simulation.blinks_per_min=0"]
    done = cli("demo", preset, "--no-browser", "--json", "--out", tmp_path, *(f"--set={each}" for each in quick))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["phase"][0]["pulses"] == 3
    assert verify(tmp_path).ok


@pytest.mark.paired
@pytest.mark.may_stall
def test_erd_with_cues_a_second_stream_and_feedback(processes):
    settings = {"calibration.duration_s": 6, "stages.1.pulses": 2, "emg.stream": "muscles", "emg.stale_s": 2}
    settings |= {"erd.levels_percent": [10], "erd.fixed_delays_s": [], "erd.feedback_stream": "feedback"}
    settings |= {"simulation.mu": 4, "simulation.blinks_per_min": 0}
    processes.lab(settings, "erd")
    daemon = processes.daemon(settings, "erd")
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", "feedback", timeout=60)[0])
    inlet.open_stream(10)
    processes.begin()
    first = inlet.pull_sample(60)[0][0]
    assert processes.finish(daemon, 120) == 0
    journal = map(json.loads, (processes.out / "events.jsonl").read_text("utf-8").splitlines())
    assert first == np.float32(next(entry["erd_percent"] for entry in journal if entry["type"] == "feedback"))
    for trial in load_session(processes.out).trials:
        assert not trial.given or (trial.values["mep_uv"] > 50) != trial.values["sham"]
    assert verify(processes.out).ok
