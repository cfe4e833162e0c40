"""What the manual says of presets and stimulators, against what each real driver declares on its emulator."""

import re
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pytest

from closedloop import InputError, load_config
from closedloop.core.channels import Stream
from closedloop.core.messages import Describe, Description
from closedloop.engine.engine import Engine
from closedloop.protocol.checks import check_protocol
from closedloop.protocol.loading import preset_names
from closedloop.protocol.outline import inherited_dose_tables
from closedloop.session.resources import named_resources
from closedloop.wire.client import ask
from simulators.emulators import make_emulator
from simulators.subject import VirtualSubject
from tests.processes import wait_for

pytestmark = [
    pytest.mark.live,
    pytest.mark.paired,
    pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals"),
]
ROOT = Path(__file__).parents[2]
# The table's columns: the driver, and whether its emulator is a model that gives patterns.
COLUMNS = [("mtms", True), ("magventure", True), ("magstim", True), ("magstim", False), ("ttl", True)]
CHANGES = ("dose", "hand", "steps", "lead", "sham")


def examples(page):
    return re.findall("```toml\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S)


def declared(kind, limits, *, patterns=True):
    with make_emulator(kind, 50.0, patterns=patterns) as emulator:
        settings = {"limits": limits}
        for key, value in emulator.driver_settings.items():
            table, _, name = key.rpartition(".")
            (settings.setdefault(table, {}) if table else settings)[name] = value
        device = entry_points(group="closedloop.drivers")[kind].load()(settings)
        device.close()
        return device.info


@pytest.fixture(scope="module")
def stream():
    subject = VirtualSubject(load_config("motor-network"), seed=0, background=None)
    return Stream.from_labels("eeg", subject.rate_hz, subject.channels)


def refusal(config, stream, device):
    """What `run` would say before it makes the session's folder."""
    try:
        check_protocol(config)
        Engine(config, stream, None, device, 0, named_resources(config))
    except InputError as error:
        return str(error)
    return ""


def changed(preset, words):
    """The preset, changed as the manual's legend says."""
    doses = inherited_dose_tables(load_config(preset))
    changes = {
        "dose": {f"{table}.intensity": 50 if table == "target" else [30, 50] for table in doses},
        "hand": {"coil.steering": "hand"},
        "steps": {"map.step_deg": 15},
        "lead": {"stages.triplets." * (preset == "mu-triplets") + "timing.lead_s": 0.015},
        "sham": {"stages.1.sham": 0} if preset == "erd" else {},
    }
    return load_config(preset, {key: value for word in words for key, value in changes[word].items()})


@pytest.mark.parametrize("column", range(len(COLUMNS)), ids=[kind for kind, _ in COLUMNS])
def test_each_change_in_the_table_is_needed_and_together_they_are_enough(column, stream):
    text = (ROOT / "docs/rig.md").read_text("utf-8")
    rows = {name: cells.split(" | ") for name, cells in re.findall(r"^\| `([\w-]+)` \| (.*) \|$", text, re.M)}
    assert sorted(rows) == sorted(preset_names())
    approved = [each.model_dump() for name in rows for each in load_config(name).safety.patterns]
    limits = {"max_intensity": 100, "max_pulses": 2000, "motor_threshold": 80, "max_percent_mt": 160}
    kind, patterns = COLUMNS[column]
    device = declared(kind, limits | {"patterns": approved}, patterns=patterns)
    for preset, cells in rows.items():
        if cells[column] == "no":
            assert "cannot" in refusal(changed(preset, CHANGES), stream, device), preset
            continue
        words = set(cells[column].split(", ")) - {"yes"}
        assert refusal(changed(preset, words), stream, device) == "", preset
        for word in words:
            assert refusal(changed(preset, words - {word}), stream, device), (preset, word)


def test_the_driver_of_step_2_accepts_its_protocol_and_the_study_of_step_3(stream, tmp_path):
    rig, protocol = examples("docs/rig.md")
    device = declared("magventure", tomllib.loads(rig)["limits"])
    [study] = examples("docs/study.md")
    (tmp_path / "protocol.toml").write_text(protocol, "utf-8")
    (tmp_path / "study.toml").write_text(study.replace('"mep-hotspot"', '"protocol.toml"'), "utf-8")
    for name in ("protocol.toml", "study.toml"):
        assert refusal(load_config(tmp_path / name), stream, device) == ""


def test_the_driver_of_step_2_starts_in_a_rehearsal(processes):
    for name, text in zip(("rig.toml", "protocol.toml"), examples("docs/rig.md"), strict=True):
        (processes.folder / name).write_text(text, "utf-8")
    processes.start("lab", "protocol.toml", "--device=magventure", "--driver-file=rig.toml", *processes.settings())
    device = wait_for(lambda: ask(processes.driver_endpoint, Describe(), Description, 0.5)).device
    assert (device.name, device.limits.max_pulses) == ("magventure", 400)


def test_the_mtms_accepts_the_readmes_study(stream, tmp_path):
    [rig], [study] = examples("docs/mtms.md"), examples("README.md")
    (tmp_path / "study.toml").write_text(study, "utf-8")
    assert refusal(load_config(tmp_path / "study.toml"), stream, declared("mtms", tomllib.loads(rig)["limits"])) == ""
