"""Every driver on its emulator, judged by what the emulator fired."""

import json
import sys

import pytest

from closedloop import InputError, Target, load_config, load_session, verify
from closedloop.core.channels import Stream
from closedloop.core.messages import Describe, Description, Disarm, DriverState, Expect, PulseReport
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.rig import conformance
from closedloop.rig.conformance import conform
from closedloop.rig.probe import BreachError
from closedloop.safety.interlock import Interlock
from simulators.background import CAP
from simulators.emulators import make_emulator
from tests.processes import cli, wait_for
from tests.rigs import LIMITS, REAL, make_device, probing, rig, serving, settings_for
from tests.subjects import axis_error

pytestmark = [
    pytest.mark.live,
    pytest.mark.paired,
    pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals"),
]


def failures(endpoint):
    return [(each.check, each.text) for each in conform(endpoint, 50) if each.verdict != "ok"]


@pytest.mark.paired
@pytest.mark.parametrize(
    ("kind", "serial"), [*((kind, False) for kind in REAL), ("magventure", True), ("magstim", True)]
)
def test_conformance(kind, serial):
    with make_emulator(kind) as emulator:
        with serving(kind, settings_for(emulator, serial=serial)) as endpoint:
            assert failures(endpoint) == []
        assert [target for _, target in emulator.fired] == [Target(intensity=50)] * conformance.PULSES
        wait_for(lambda: kind == "ttl" or not emulator.enabled)


@pytest.mark.paired
def test_conformance_passes_the_simulated_coil_and_fails_a_lax_driver(monkeypatch):
    with serving("simulated", LIMITS) as endpoint:
        done = cli("conform", "--driver", endpoint, "--intensity", 50, input="fire\n")
        assert (done.returncode, done.stdout.count("ok ")) == (0, len(conformance.CHECKS))
    monkeypatch.setattr(Interlock, "_refusal", lambda *_: "")
    with serving("simulated", LIMITS) as endpoint:
        assert failures(endpoint) == [("refuses what is outside the limits", "the pulse was delivered")]


FAULTS = [
    *(
        (kind, fault)
        for kind in REAL[:3]
        for fault in ("late", "silent", "garbled", "overheated", "unplugged", "front panel")
    ),
    ("ttl", "unplugged"),
]
CAUSES = {"garbled": ("garbled",), "overheated": ("°C", "overtemperature"), "unplugged": ("lost",)}


@pytest.mark.paired
@pytest.mark.parametrize(("kind", "fault"), FAULTS)
def test_a_misbehaving_stimulator_disarms_until_the_operator_arms_again(kind, fault):
    with rig(kind) as (emulator, probe):
        probe.arm()
        emulator.faults.add(fault)
        state = wait_for(lambda: not (state := probe.state()).armed and state)
        assert "device fault" in state.reason
        assert any(cause in state.reason for cause in CAUSES.get(fault, ("",)))
        probe.refuses(probe.pulse())
        emulator.faults.clear()
        wait_for(lambda: kind == "ttl" or not emulator.enabled)
        assert (probe.state().armed, emulator.fired) == (False, [])

        def recovered():
            try:
                return probe.fires()
            except BreachError:  # answers that were held back may still be arriving
                return None

        wait_for(recovered)
        assert {target.intensity for _, target in wait_for(lambda: emulator.fired)} == {50}


@pytest.mark.paired
@pytest.mark.parametrize(("kind", "serial"), [("mtms", False), ("magventure", False), ("magventure", True)])
def test_an_accepted_pulse_that_does_not_come_is_unconfirmed_and_counts(kind, serial):
    with rig(kind, serial=serial) as (emulator, probe):
        probe.arm()
        emulator.faults.add("dud")
        report = wait_for(lambda: not (report := probe.ask(probe.pulse(), PulseReport)).late and report)
        assert (report.status, probe.state().armed) == ("unconfirmed", False)
        assert probe.ask(Describe(), Description).pulses == 1


@pytest.mark.paired
@pytest.mark.parametrize(("model", "change"), [("bistim", {"second_power": 30}), ("rapid", {"single_pulse": False})])
def test_a_magstim_that_would_give_more_than_one_pulse_is_a_fault(model, change):
    from simulators.emulators.magstim import MagstimEmulator

    with rig("magstim", emulator=MagstimEmulator(model, "12-ab" * (model == "rapid"))) as (emulator, probe):
        probe.fires()
        vars(emulator).update(change)
        assert "pulse" in wait_for(lambda: probe.state().reason)
        assert b"b@" not in emulator.heard  # the command that ignores the coil's safety switch


@pytest.mark.paired
def test_mtms_caches_the_grid_first_and_keeps_to_its_range():
    with rig("mtms") as (emulator, probe):
        assert probe.device.max_intensity == 135  # the emulator offers 150
        probe.arm()
        grid = [Target(orientation_deg=angle, intensity=50) for angle in range(0, 360, 30)]
        probe.send(Expect(token=probe.state().token, targets=grid))
        probe.state()
        pulse = probe.fires()
        assert len(emulator.cached) == 12
        assert emulator.fired[0][0] == pytest.approx(probe.last_s, abs=0.02) == pulse.fire_s
        probe.arm()
        probe.refuses(probe.pulse(target=probe.target.replace(orientation_deg=7)))


@pytest.mark.paired
@pytest.mark.parametrize(
    ("kind", "serial", "preset", "settings", "message"),
    [
        ("magstim", False, "tep-orientation", {}, "steers orientation_deg"),
        ("magventure", True, "mu-phase", {"target.intensity": 50}, "only to 50 ms"),
        ("magventure", False, "mu-phase", {"target.intensity": 60.5}, "grid"),
        ("magventure", False, "mu-phase", {"target.intensity": 50, "target.orientation_deg": 45}, "cannot turn"),
        ("magventure", False, "erd", {}, "no sham coil"),
        ("ttl", False, "mu-phase", {"target.intensity": 60}, "not the 50 that is set"),
        ("ttl", False, "mu-phase", {"target.intensity": 50, "onset.source": "driver"}, "cannot confirm"),
        ("mtms", False, "mu-phase", {}, "lead_s of at least 0.013"),
    ],
)
def test_a_protocol_that_asks_for_more_is_refused_at_the_start(kind, serial, preset, settings, message):
    with make_emulator(kind) as emulator:
        device = make_device(kind, settings_for(emulator, serial=serial))
        device.close()
    with pytest.raises(InputError, match=message):
        Engine(load_config(preset, settings), Stream.from_labels("", 1000, CAP), None, device.info, 0, Resources())


@pytest.mark.paired
def test_the_budget_and_the_last_pulse_survive_a_restart():
    with make_emulator("ttl") as emulator:
        settings = settings_for(emulator, {"limits.max_pulses": 2, "limits.min_interval_s": 60})
        with serving("ttl", settings) as endpoint, probing(endpoint) as probe:
            probe.fires()
        for new_budget, pulses in ((False, 1), (True, 0)):
            with serving("ttl", settings, new_budget=new_budget) as endpoint, probing(endpoint) as probe:
                assert probe.ask(Describe(), Description).pulses == pulses
                probe.arm()
                assert "min_interval_s" in probe.ask(probe.pulse(), PulseReport).reason
        assert len(emulator.fired) == 1


@pytest.mark.paired
def test_a_driver_that_died_armed_counts_one_more_and_a_damaged_budget_is_not_forgotten(processes, state_folder):
    with make_emulator("ttl") as emulator:
        options = [f"--set={key}={value}" for key, value in settings_for(emulator, {"limits.max_pulses": 2}).items()]
        first = processes.start("driver", "ttl", "--endpoint", processes.driver_endpoint, *options)
        wait_for(lambda: "disarmed" in first.log.read_text())
        assert "another ttl driver" in cli("driver", "ttl", "--endpoint", processes.daemon_endpoint, *options).stderr
        with probing(processes.driver_endpoint) as probe:
            probe.fires()
            wait_for(lambda: json.loads((state_folder / "ttl.json").read_text())["pulses"] == 1 and probe.state().armed)
            first.kill()
            first.wait()
        with serving("ttl", settings_for(emulator, {"limits.max_pulses": 2})) as endpoint, probing(endpoint) as probe:
            with pytest.raises(BreachError, match="budget of 2 pulses is spent"):
                probe.arm()
            probe.ask(Disarm(reason=""), DriverState)
        (state_folder / "ttl.json").write_text("{")
        assert "--new-budget" in cli("driver", "ttl", "--endpoint", processes.driver_endpoint, *options).stderr


@pytest.mark.paired
@pytest.mark.parametrize("kind", ["magventure", "magstim", "ttl"])
@pytest.mark.may_stall
def test_mu_phase_completes_through_a_single_coil(processes, kind):
    settings = {"calibration.duration_s": 6, "stages.1.pulses": 3, "simulation.mu": 3, "simulation.blinks_per_min": 0}
    settings["target.intensity"] = 60
    processes.start("lab", "mu-phase", "--device", kind, *processes.settings(settings))
    daemon = processes.daemon(settings, "mu-phase")
    processes.begin()
    assert processes.finish(daemon, 120) == 0
    given = [trial for trial in load_session(processes.out).trials if trial.given]
    assert [(trial.status, trial.onset_source) for trial in given] == [("delivered", "trigger")] * 3
    assert verify(processes.out).ok


@pytest.mark.paired
@pytest.mark.may_stall
def test_the_orientation_search_completes_through_mtms(processes):
    settings = {"calibration.duration_s": 6, "simulation.snr": 3, "seed": 1, "timing.lead_s": 0.04}
    lab = processes.start("lab", "tep-orientation", "--device", "mtms", "--json", *processes.settings(settings))
    daemon = processes.daemon(settings, "tep-orientation")
    processes.begin()
    assert processes.finish(daemon, 180) == 0
    truth = next(json.loads(line) for line in lab.log.read_text().splitlines() if line.startswith("{"))["truth"]
    summary = load_session(processes.out).summary
    assert summary.stop_reason == "converged"
    assert axis_error(summary.best.orientation_deg, truth["orientation_deg"]) < 25
    assert verify(processes.out).ok


@pytest.mark.paired
def test_doctor_checks_the_rig_and_fires_only_when_confirmed(processes):
    rig_settings = {"eeg.delay_s": 0.047, "simulation.mains_uv": 30, "simulation.mains_hz": 60}
    lab = processes.start(
        "lab", "mu-phase", "--device", "magventure", *processes.settings(rig_settings | {"calibration.duration_s": 5})
    )
    wait_for(lambda: "virtual subject" in lab.log.read_text())
    arguments = ["doctor", "--seconds=3", "--pulses=5", "--json", "--out", processes.out, *processes.settings()]
    arguments.append("--set=target.intensity=60")
    declined = cli(*arguments, input="y\n")
    assert (declined.returncode, "nothing was fired" in declined.stderr) == (1, True)
    assert "0 of 1000 pulses" in declined.stderr
    # On the bench nobody moves the coil, even if the protocol would have it moved.
    done = cli(*arguments, "--set=coil.steering=hand", "--set=target.orientation_deg=90", input="fire\n")
    findings = {finding["check"]: finding for finding in json.loads(done.stdout)}
    assert "0 of 1000 pulses" in findings["driver"]["text"]
    assert findings["delay"]["values"]["delay_s"] == pytest.approx(0.047, abs=0.004)
    assert "set eeg.delay_s = 0.04" in findings["delay"]["text"]
    assert findings["eeg rate"]["values"]["rate_hz"] == pytest.approx(1000, abs=0.5)
    assert (findings["mains"]["verdict"], findings["mains"]["values"]["mains_hz"]) == ("warning", 60)
    assert findings["mains"]["values"]["size_uv"] == pytest.approx(30, rel=0.25)
    # Not the lab's stream, to which no unit is applied.
    processes.stream += " amplifier"
    sender = processes.launch([sys.executable, "-m", "tests.senders", processes.stream, "500", "FC1", "Cz", "C3"])
    wait_for(lambda: "sending" in sender.log.read_text())
    misfit = cli("doctor", "tep-orientation", "--seconds=2", *processes.settings({"eeg.unit": "V"}))
    assert (misfit.returncode, misfit.stderr.strip()) == (1, "error: failed: units, protocol")
