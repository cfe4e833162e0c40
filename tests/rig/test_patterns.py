"""`conform`, `doctor` and `init` with patterns."""

import json
import sys

import pytest

import closedloop
from closedloop import InputError
from closedloop.core.messages import Describe, Description
from closedloop.core.patterns import Ability, Approval
from closedloop.rig import conformance, pattern_checks
from closedloop.rig.doctor import check_test_dose
from closedloop.rig.drafting import draft
from closedloop.rig.pattern_advice import pattern_advice
from closedloop.safety.guard import Guard
from closedloop.safety.interlock import Interlock
from closedloop.wire.client import ask
from simulators.emulators.mtms import MtmsEmulator
from simulators.emulators.terminal import TtlEmulator
from tests.drivers.test_patterns import PAIR, TRIPLET, approval, approving
from tests.processes import cli, wait_for
from tests.rig.test_emulated_rig import FIELD, RIG
from tests.rigs import serving, settings_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
WIDE = (0, 0.45)
SHORT = (
    pattern_checks.never_gives_an_unapproved_pattern,
    pattern_checks.gives_each_kind_of_pattern_whole,
    pattern_checks.stops_a_pattern_when_disarmed,
    conformance.counts_its_pulses_and_gives_no_others,
)


def failures(findings):
    return [(each.check, each.text) for each in findings if each.verdict != "ok"]


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(
    ("kind", "make", "settings", "checks", "fired"),
    [
        ("ttl", lambda: TtlEmulator(50, fast=True), approving(WIDE), SHORT, 3),
        ("ttl", lambda: TtlEmulator(50, set_offsets_s=PAIR), approving(PAIR), conformance.CHECKS, 6),
        ("mtms", MtmsEmulator, approving(TRIPLET) | {"handover_s": 0.05}, SHORT, 3),
    ],
)
def test_conform_says_how_many_pulses_the_stimulator_gave(monkeypatch, kind, make, settings, checks, fired):
    monkeypatch.setattr(conformance, "CHECKS", checks)
    with make() as emulator, serving(kind, settings_for(emulator, settings)) as endpoint:
        findings = list(conformance.conform(endpoint, 50))
    assert failures(findings) == []
    assert findings[-1].values["fired"] == len(emulator.fired) == fired


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize("check", [SHORT[0], SHORT[2]])
def test_conform_fails_a_driver_that_takes_the_daemons_list_or_does_not_stop(monkeypatch, check):
    monkeypatch.setattr(conformance, "CHECKS", (check,))
    if check is SHORT[0]:
        monkeypatch.setattr(Guard, "pattern_refusal", lambda *_: "")
    else:
        disarm = Interlock.disarm
        monkeypatch.setattr(Interlock, "disarm", lambda self, reason: [] if self.pending else disarm(self, reason))
    with TtlEmulator(50, fast=True) as emulator, serving("ttl", settings_for(emulator, approving(WIDE))) as endpoint:
        [(name, text)] = failures(conformance.conform(endpoint, 50))
    assert name == check.__name__.replace("_", " ")
    assert "delivered" in text or "unconfirmed" in text


def test_conform_names_its_pulses_beforehand_and_refuses_a_dose_above_an_approval():
    limits = FIELD.limits.replace(motor_threshold=50, patterns=[Approval(**approval(each)) for each in (TRIPLET, WIDE)])
    device = FIELD.replace(abilities=[Ability(name="edges", timed_by="host")], limits=limits)
    assert (conformance.most_pulses(FIELD, 50), conformance.most_pulses(device, 50)) == (2, 2 + 2 + 2)
    with pytest.raises(InputError, match=r"--intensity 61.*approved 120%"):
        conformance.most_pulses(device, 61)


def test_init_says_what_the_driver_lacks_for_a_preset_with_patterns(tmp_path):
    config, given = closedloop.load_config("sici"), {"threshold.intensity": [20, 50]}
    text = draft("sici", config, RIG, given, FIELD)
    assert "cannot give 2 pulses 3 ms apart" in text
    assert "#   [[limits.patterns]]\n#   offsets_s = [0" in text
    (tmp_path / "rig.toml").write_text(text, "utf-8")
    assert closedloop.load_config(tmp_path / "rig.toml").safety.patterns == config.safety.patterns
    able = FIELD.replace(abilities=[Ability(name="twin", timed_by="device")], limits=config.safety)
    assert [line[:34] for line in pattern_advice(config, able)] == ["This protocol inherits an approval"]
    with pytest.raises(InputError, match="single pulses"):
        check_test_dose(config, able.replace(single_pulses=False))


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.may_stall
def test_doctor_names_the_patterns_and_measures_the_delay_with_single_pulses(processes):
    own = {"pattern.offsets_s": "[0, 0.003]", "target.intensity": 40, "safety.motor_threshold": 50}
    options = processes.settings(own | {"stages": '[{kind = "stimulation", measure = [], pulses = 2}]'})
    lab = processes.start("lab", "sici", "--device=mtms", *options)
    wait_for(
        lambda: (
            "virtual subject" in lab.log.read_text() and ask(processes.driver_endpoint, Describe(), Description, 0.5)
        )
    )
    done = cli(
        "doctor", "sici", "--seconds=2", "--pulses=2", "--json", "--out", processes.out, *options, input="fire\n"
    )
    texts = {each["check"]: each["text"] for each in json.loads(done.stdout) if each["verdict"] != "failed"}
    assert "approves 2 pulses 3 ms apart" in texts["driver"]
    assert "it gives 2 pulses 3 ms apart" in texts["protocol"]
    assert closedloop.load_session(processes.out).summary.pulses == 2
