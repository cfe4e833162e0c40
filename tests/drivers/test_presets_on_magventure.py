"""Short versions of the presets with patterns, through the daemon, the MagVenture driver and its emulator."""

import sys
import tomllib
from pathlib import Path

import pytest

import closedloop
from closedloop.rig.toml_text import toml_value
from tests.processes import cli

CONFIGS = Path(__file__).parents[2] / "configs"
DRIVER_FILE = """
port = "COM3"
trigger.port = "COM4"

[limits]
max_intensity = 85
motor_threshold = 70
patterns = [
  { offsets_s = [0, 0.003], max_percent_mt = [80, 120], min_interval_s = 4.0, max_count = 1 },
  { offsets_s = [0, 0.01, 0.02], max_percent_mt = 80, min_interval_s = 2.0, max_count = 1 },
]
"""


def shortened(preset):
    """Each condition once, and a known threshold in place of the stage that finds it."""
    stages = tomllib.loads((CONFIGS / f"{preset}.toml").read_text("utf-8"))["stages"][1:]
    short = [each | {"pulses": len(each.get("conditions", [0]))} if "pulses" in each else each for each in stages]
    own = {"safety.motor_threshold": 50, "safety.min_interval_s": 2.0, "calibration.duration_s": 6}
    return {"stages": toml_value(short), **own}


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.paired
@pytest.mark.may_stall
@pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
@pytest.mark.parametrize(("preset", "doses"), [("sici", [[40, 60], [60]]), ("mu-triplets", [[40] * 3, [57], [57]])])
def test_a_preset_runs_and_verifies(processes, preset, doses):
    own, file = shortened(preset), processes.folder / "rig.toml"
    file.write_text(DRIVER_FILE, "utf-8")
    processes.start("lab", preset, "--device=magventure", "--driver-file", file, "--seed=1", *processes.settings(own))
    daemon = processes.daemon(own, preset)
    processes.begin()
    assert processes.finish(daemon, 90) == 0
    session = closedloop.load_session(processes.out)
    assert (session.header.device.name, session.header.device.limits.max_intensity) == ("magventure", 85)
    given = [trial for trial in session.trials if trial.status != "refused"]
    assert {trial.status for trial in given} == {"delivered"}
    targets = [trial.pattern.targets if trial.pattern else [trial] for trial in given]
    assert sorted([target.intensity for target in each] for each in targets) == doses
    assert closedloop.verify(processes.out).ok


def test_a_drivers_file_needs_a_device_and_limits(tmp_path):
    (file := tmp_path / "rig.toml").write_text('port = "COM3"', "utf-8")
    assert "needs --device" in cli("lab", "sici", "--driver-file", file).stderr
    assert "has no [limits]" in cli("lab", "sici", "--device=magventure", "--driver-file", file).stderr
