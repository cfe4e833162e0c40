"""`init`, `doctor` and the report, on a real driver with an emulator of its stimulator."""

import json
import re
import sys
from dataclasses import replace

import pytest

import closedloop
from closedloop import InputError
from closedloop.core.channels import Stream
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Describe, Description
from closedloop.report.methods import methods
from closedloop.rig.doctor import check_test_dose
from closedloop.rig.drafting import draft, unfilled
from closedloop.rig.looking import Rig
from closedloop.wire.client import ask
from tests.processes import cli, wait_for

RIG = Rig(Stream.from_labels("eeg", 1000, ["C3", "FC1", "Cz"]), "none", "", 10.0, 0.01, [], [])
FIELD = DeviceInfo(name="mtms", simulated=False, intensity_unit="V/m", max_intensity=150)


def test_a_draft_made_with_no_driver_can_be_rehearsed_and_keeps_the_presets_unit(tmp_path):
    text = draft("mu-phase", closedloop.load_config("mu-phase"), RIG, {}, None)
    (tmp_path / "rig.toml").write_text(text, "utf-8")
    assert [key for _, key in unfilled(text)] == ["target.intensity"]
    assert closedloop.load_config(tmp_path / "rig.toml").target.unit == "V/m"


def test_a_draft_has_no_dose_until_each_named_line_is_filled_in(tmp_path):
    text = draft("mep-hotspot", closedloop.load_config("mep-hotspot"), RIG, {}, FIELD)
    lines, file = text.splitlines(), tmp_path / "rig.toml"
    assert [key for _, key in unfilled(text)] == ["target.intensity", "threshold.intensity"]
    for (number, key), value in zip(unfilled(text), ("41", "[20, 50]"), strict=True):
        file.write_text("\n".join(lines), "utf-8")
        with pytest.raises(InputError, match=f"{key}.*FILL IN"):
            closedloop.load_config(file)
        lines[number - 1] = f"intensity = {value}"
    file.write_text("\n".join(lines), "utf-8")
    config = closedloop.load_config(file)
    assert (config.target.intensity, config.threshold.intensity) == (41, (20, 50))
    assert (config.target.unit, config.threshold.unit) == ("V/m", "V/m")


def test_a_dose_that_the_lab_gave_stands(tmp_path):
    given = {"target.intensity": 33}
    text = draft(
        "mu-phase", closedloop.load_config("mu-phase", given), RIG, given, FIELD.replace(intensity_unit="% MSO")
    )
    (tmp_path / "rig.toml").write_text(text, "utf-8")
    target = closedloop.load_config(tmp_path / "rig.toml").target
    assert (target.intensity, target.unit, list(unfilled(text))) == (33, "% MSO", [])


@pytest.mark.paired
@pytest.mark.may_stall
@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
def test_from_init_to_the_report_on_a_driver_in_percent(processes):
    own = {"stages": '[{kind = "stimulation", measure = [], pulses = 2}]', "timing.lead_s": 0.1}
    options, file = processes.settings(own), processes.folder / "rig.toml"
    processes.start("lab", "tep-orientation-tervo", "--device=magventure", *options)
    device = wait_for(lambda: ask(processes.driver_endpoint, Describe(), Description, 0.5)).device
    assert (device.emulated, device.simulated) == (True, False)

    def verdict(source):
        findings = json.loads(cli("doctor", source, "--seconds=2", "--json", *options).stdout)
        return next(f"{each['verdict']} {each['text']}" for each in findings if each["check"] == "protocol")

    told = cli("init", "tep-orientation-tervo", "--out", file, *options).stdout
    number = int(re.search(r"Fill in line (\d+): target.intensity, in % MSO", told)[1])
    for source in ("tep-orientation-tervo", file):
        assert re.match("failed .*60 V/m.*% MSO", verdict(source))
    assert (processes.daemon(own, file).wait(60), processes.out.exists()) == (2, False)

    lines = file.read_text("utf-8").splitlines()
    lines[number - 1] = lines[number - 1].removeprefix("# ").replace('"FILL IN"', "35")
    file.write_text("\n".join(lines), "utf-8")
    assert re.match("ok .*highest dose is 35 % MSO", verdict(file))
    daemon = processes.daemon(own, file)
    processes.begin()
    assert processes.finish(daemon) == 0

    session = closedloop.load_session(processes.out)
    report, paragraph = closedloop.write_report(processes.out).read_text("utf-8"), methods(session)[0]
    assert session.header.settings.target.unit == "% MSO"
    assert all(banner in report for banner in ("The coil was simulated", "The EEG was simulated"))
    assert paragraph.startswith("This was a simulated session: the subject was virtual and the stimulator was an emul")
    assert ("2 pulses were simulated at 35 % MSO" in paragraph, "recorded" in paragraph) == (True, False)

    header = session.header
    real = header.replace(device=device.replace(emulated=False), stream=header.stream.replace(virtual=False))
    paragraph = methods(replace(session, header=real))[0]
    assert (paragraph.startswith("EEG was recorded"), "simulated" in paragraph) == (True, False)


def test_doctor_does_not_offer_to_fire_a_presets_dose_in_another_unit():
    percent = FIELD.replace(intensity_unit="% MSO")
    with pytest.raises(InputError, match=r"60 V/m.*--set target.intensity"):
        check_test_dose(closedloop.load_config("tep-orientation"), percent)
    check_test_dose(closedloop.load_config("tep-orientation", {"target.intensity": 20}), percent)
