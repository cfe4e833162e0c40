"""The Magstim driver on each model, judged by what the emulator fired."""

import sys

import pytest
import serial
from pylsl import local_clock

from closedloop.core.messages import Describe, Description, Disarm, DriverState
from closedloop.rig.probe import BreachError
from drivers.magstim import Magstim, MagstimSettings
from simulators.emulators.magstim import MagstimEmulator
from tests.processes import wait_for
from tests.rigs import disarmed, intensities, rig

pytestmark = [
    pytest.mark.live,
    pytest.mark.paired,
    pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals"),
]


def unit(model="200", **panel):
    emulator = MagstimEmulator(model)
    vars(emulator).update(panel)
    return emulator


@pytest.mark.paired
@pytest.mark.parametrize(
    ("model", "panel", "cause"),
    [
        ("200", {"second_power": 90}, "is a BiStim²"),
        ("200", {"second_power": 90, "interval_ms": 0}, "is a BiStim²"),
        ("200", {}, "is a BiStim²"),
        ("200", {"interval_ms": 0, "tells_mode": True}, "is a BiStim²"),
        ("bistim", {"interval_ms": 0}, "both units together"),
    ],
)
def test_a_bistim_does_not_pass_as_a_200_nor_with_an_interval_of_0(model, panel, cause):
    with rig("magstim", {"model": model}, emulator=unit("bistim", **panel)) as (emulator, probe):
        with pytest.raises(BreachError, match=cause):
            probe.fires()
        assert (emulator.fired, b"EB" in emulator.heard) == ([], False)


@pytest.mark.paired
@pytest.mark.parametrize("model", ["200", "bistim"])
def test_a_unit_that_tells_its_mode_fires_one_pulse(model):
    with rig("magstim", emulator=unit(model, tells_mode=True)) as (emulator, probe):
        probe.fires()
        assert wait_for(lambda: intensities(emulator)) == [50]


@pytest.mark.paired
@pytest.mark.parametrize("by_serial", [False, True])
def test_a_break_longer_than_the_unit_stays_armed_is_no_fault(monkeypatch, by_serial):
    assert Magstim.idle_s < MagstimEmulator.idle_s == 60
    monkeypatch.setattr(Magstim, "idle_s", Magstim.idle_s / 20)
    with rig("magstim", serial=by_serial, emulator=unit(idle_s=60 / 20)) as (emulator, probe):
        probe.fires()
        token = probe.state().token
        wait_for(lambda: not probe.state().armed or local_clock() > probe.last_s + 3.5)
        assert probe.state().reason == ""
        probe.fires()
        assert (probe.state().token, probe.state().unasked) == (token, 0)
        wait_for(lambda: intensities(emulator) == [50, 50])


@pytest.mark.paired
def test_a_unit_that_someone_disarms_is_a_fault_and_stays_disarmed():
    with rig("magstim") as (emulator, probe):
        probe.arm()
        emulator.enabled = False
        assert "disabled itself, or someone has" in disarmed(probe).reason
        assert emulator.heard.count(b"EB") == 1


@pytest.mark.paired
def test_arming_right_after_a_disarm_does_not_arm_an_armed_unit():
    with rig("magstim") as (emulator, probe):
        probe.arm()
        probe.ask(Disarm(reason="a slip"), DriverState)
        probe.fires()
        assert wait_for(lambda: intensities(emulator)) == [50]


@pytest.mark.paired
def test_a_stray_pulse_disarms_and_counts():
    with rig("magstim", emulator=unit(recharge_s=2)) as (emulator, probe):
        probe.arm()
        emulator.faults.add("stray pulse")
        wait_for(lambda: probe.state().unasked == 1)
        assert "nobody asked for" in disarmed(probe).reason
        assert probe.ask(Describe(), Description).pulses == len(emulator.fired) == 1


@pytest.mark.paired
def test_a_rapid_waits_for_its_coil():
    with rig("magstim", emulator=unit("rapid")) as (emulator, probe):
        probe.arm()
        emulator.switch_held = False
        wait_for(lambda: "safety switch" in probe.state().waiting_for)
        emulator.switch_held = True
        probe.fires()
        assert wait_for(lambda: intensities(emulator)) == [50]


@pytest.mark.paired
def test_the_port_is_opened_only_after_a_warning_and_once_the_unit_has_disarmed(monkeypatch, caplog):
    emulator, warnings, plain_open = unit(), [], serial.Serial.open

    def open_with_quickfire(port):
        """A pseudo-terminal has no RTS, so its edge is made here."""
        plain_open(port)
        if port.port == emulator.driver_settings["port"]:
            warnings.append(caplog.text.count("QuickFire"))
            emulator.trigger()

    monkeypatch.setattr(serial.Serial, "open", open_with_quickfire)
    with rig("magstim", emulator=emulator) as (_, probe):
        probe.arm()
        emulator.faults.add("unplugged")
        disarmed(probe)
        emulator.faults.clear()
        wait_for(lambda: len(warnings) == 2)
    assert (warnings, emulator.fired) == ([1, 2], [])


@pytest.mark.paired
def test_the_model_may_be_typed_as_a_number():
    assert MagstimSettings(port="COM1", model=200).model == "200"
