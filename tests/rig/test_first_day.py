"""A new lab's amplifier, `init` and `check`."""

import json
import subprocess
import sys

import numpy as np
import pytest

import closedloop
from closedloop.core.messages import Describe, Description
from closedloop.protocol.loading import preset_names
from closedloop.protocol.outline import outline
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.lsl import MarkerInlet, SampleInlet, find
from closedloop.wire.client import ask
from tests.amplifier_apps import APPS, SITES
from tests.processes import cli, free_endpoint, rows, wait_for

NAMES = {
    "brainamp": "BrainAmpSeries-Dev_1",
    "actichamp": "actiCHamp-19060",
    "liveamp": "LiveAmpSN-054206",
    "biosemi": "amplifier",
    "eego": "eegoSports 000103",
    "openbci": "obci_eeg1",
}


def start_app(processes, kind):
    processes.stream = f"{NAMES[kind]} {processes.stream}"
    processes.launch([sys.executable, "-m", "tests.amplifier_apps", kind, processes.stream])
    return wait_for(lambda: find(processes.stream, "")[0])


@pytest.mark.paired
@pytest.mark.parametrize("kind", APPS)
@pytest.mark.may_stall
def test_init_writes_a_protocol_with_which_each_amplifier_runs_a_session(processes, tmp_path, kind):
    start_app(processes, kind)
    processes.driver()
    wait_for(lambda: ask(processes.driver_endpoint, Describe(), Description, 0.5))
    own = [f"--set=eeg.stream={processes.stream}", f"--set=driver.endpoint={processes.driver_endpoint}"]
    count, more = 8 if kind == "openbci" else 32, []
    if kind in ("eego", "openbci"):
        unnamed = cli("init", "--out", tmp_path / "first.toml", *own)
        assert ("eeg.montage" in unnamed.stderr, "# montage" in (tmp_path / "first.toml").read_text("utf-8")) == (
            True,
            True,
        )
        (tmp_path / "cap.txt").write_text("\n".join(SITES[:count]))
        more = [f"--set=eeg.montage={tmp_path / 'cap.txt'}"]
    done = cli("init", "tep-orientation-tervo", "--out", tmp_path / "rig.toml", *own, *more)
    assert done.returncode == 0, done.stderr
    assert "so does any driver that counts in V/m" in done.stdout  # an mTMS would fire this draft as it is
    config = closedloop.load_config(tmp_path / "rig.toml")
    assert (config.eeg.amplifier, config.eeg.unit, config.tep.channel) == (
        kind,
        "auto",
        "Fz" if kind == "openbci" else "FC1",
    )

    daemon = processes.daemon({"search.max_pulses": 2, "onset.source": "driver"}, tmp_path / "rig.toml")
    processes.begin()
    assert processes.finish(daemon) == 0
    session = closedloop.load_session(processes.out)
    eeg, samples = session.stream.of_kind("eeg"), session.read().astype(float)
    assert (len(eeg), len(session.stream.of_kind("trigger"))) == (count, int(kind not in ("eego", "openbci")))
    assert session.stream.channels[eeg[4]] == ("FC1" if kind == "biosemi" else "F7")
    assert samples[:, eeg[4]].std() == pytest.approx(np.hypot(20 / np.sqrt(2), 3), rel=0.03)
    assert [np.ptp(samples[:, at]) for at in session.stream.of_kind("trigger")] in ([], [8], [9])
    assert [row["accepted"] for row in rows(processes.out)].count("1") == 2
    assert not [event for event in session.events if event.kind == "gap"]


@pytest.mark.paired
def test_a_held_trigger_is_one_marker_and_init_sees_through_a_wrong_unit(processes, tmp_path):
    found = start_app(processes, "eego")
    inlet, stamps_s = MarkerInlet(wait_for(lambda: find(f"{processes.stream}-markers", "")[0])), []
    inlet.open()
    wait_for(lambda: stamps_s.extend(marker.stamp_s for marker in inlet.read()) or len(stamps_s) > 3)
    assert np.diff(stamps_s[1:]) == pytest.approx(1, abs=0.01)
    assert set(SampleInlet(found, AmplifierSettings(amplifier="none")).scale) == {1}
    arguments = [
        "init",
        "--out",
        tmp_path / "rig.toml",
        f"--set=eeg.stream={processes.stream}",
        "--set=eeg.amplifier=none",
        "--set=target.intensity=30",
        f"--set=driver.endpoint={processes.driver_endpoint}",
    ]
    assert (cli(*arguments).returncode, closedloop.load_config(tmp_path / "rig.toml").eeg.unit) == (0, "V")
    assert "exists" in cli(*arguments).stderr


@pytest.mark.paired
@pytest.mark.live
def test_init_with_no_stream_says_where_it_looked_and_writes_nothing(tmp_path):
    done = cli("init", "--set=eeg.stream=absent", f"--set=driver.endpoint={free_endpoint()}", cwd=tmp_path)
    assert (done.returncode, "streams seen" in done.stderr, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("preset", "settings"),
    [
        ("tep-map", {"map.blocks": 2, "map.repeats": 1, "map.step_deg": 50, "map.break_s": 7}),
        ("tep-orientation", {"calibration.duration_s": 10}),
        ("tep-orientation-tervo", {"safety.max_pulses": 5}),
        ("mep-hotspot", {"search.max_pulses": 8}),
    ],
)
def test_check_foretells_what_a_simulation_does(preset, settings):
    config = closedloop.load_config(preset, settings)
    foretold, result = outline(config), closedloop.simulate(config)
    assert sum(stage.fewest_pulses for stage in foretold.stages) <= result.pulses <= foretold.most_pulses
    assert foretold.shortest_s - 6 < result.summary.duration_s < foretold.longest_s + 6
    assert max(trial.intensity for trial in result.trials) <= foretold.highest_intensity
    assert foretold.cut_short == (result.stop_reason == "budget")


@pytest.mark.slow
def test_check_says_it_in_words_and_in_json():
    said = cli("check", "mu-phase", "--set=safety.motor_threshold=50").stdout
    assert "2. stimulation 60 V/m 2 s 200 6.7 min at the target; gated on phase" in " ".join(said.split())
    assert all(part in said for part in ("120% of the motor", "7.7 min"))
    assert json.loads(cli("check", "tep-map", "--json").stdout)["outline"]["most_pulses"] == 1740
    assert not any(outline(closedloop.load_config(name)).cut_short for name in preset_names())


@pytest.mark.parametrize(
    "arguments",
    [["--help"], ["console", "disarm", "--daemon", free_endpoint(), "--driver", free_endpoint()]],
    ids=["help", "disarm"],
)
def test_the_urgent_commands_import_nothing_heavy(arguments):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "closedloop", *arguments], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert ("click" in imported, imported & {"numpy", "scipy", "mne", "pylsl", "rich", "pandas"}) == (True, set())
