"""The MagVenture driver on each kind of unit that public sources describe, judged by what the emulator fired."""

import json
import sys

import pytest

from closedloop.core.messages import Describe, Description, Disarm, DriverState, PulseReport
from closedloop.rig.conformance import conform
from closedloop.rig.probe import BreachError
from simulators.emulators.magventure import MagVentureEmulator
from tests.processes import wait_for
from tests.rigs import disarmed, intensities, rig, serving, settings_for

pytestmark = [
    pytest.mark.live,
    pytest.mark.paired,
    pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals"),
]
OPTIONAL = {5, 10, 11}


def unit(**panel):
    emulator = MagVentureEmulator()
    vars(emulator).update(panel)
    return emulator


def spent(probe):
    return probe.ask(Describe(), Description).pulses


@pytest.mark.paired
@pytest.mark.parametrize("while_disabled", ["keeps", "ignores", "zeroes"])
def test_it_fires_at_the_asked_amplitude_whatever_a_disabled_unit_does_with_one(while_disabled):
    emulator = unit(while_disabled=while_disabled, intensity=70, reply_s=0.08)
    with rig("magventure", emulator=emulator) as (_, probe):
        probe.fires()
        probe.ask(Disarm(reason="a break"), DriverState)
        probe.target = probe.target.replace(intensity=45)
        probe.fires()
        assert (intensities(emulator), probe.state().unasked) == ([50, 45], 0)


@pytest.mark.paired
def test_an_amplitude_that_was_read_back_only_before_enabling_never_fires():
    emulator = unit(while_disabled="zeroes", intensity=50, faults={"stubborn"})
    with rig("magventure", emulator=emulator) as (_, probe):
        with pytest.raises(BreachError, match="did not take an intensity of 50%, and is at 0%"):
            probe.fires()
        wait_for(lambda: not emulator.enabled)
        assert emulator.fired == []


@pytest.mark.paired
@pytest.mark.parametrize(
    ("panel", "cause"),
    [
        ({"timing": 2}, "start a sequence"),
        ({"timing": 3}, "start a sequence"),
        ({"input_delay_ms": 6500}, "input delay is 6500 ms"),
        ({"output_delay_ms": -2.5}, "output delay is -2.5 ms"),
    ],
)
def test_a_timing_that_multiplies_or_moves_the_pulse_is_a_fault_at_the_start_and_later(panel, cause):
    with rig("magventure", emulator=unit(**panel)) as (emulator, probe):
        assert cause in probe.ask(Describe(), Description).fault
        with pytest.raises(BreachError, match=cause):
            probe.fires()
        vars(emulator).update(timing=1, input_delay_ms=0, output_delay_ms=0)
        wait_for(lambda: not probe.ask(Describe(), Description).fault)
        probe.arm()
        vars(emulator).update(panel)
        assert cause in disarmed(probe).reason
        assert emulator.fired == []


@pytest.mark.paired
def test_it_waits_for_the_charge_delay_and_declares_it():
    with rig("magventure", emulator=unit(charge_delay_ms=1500)) as (emulator, probe):
        assert probe.device.recharge_s == 2.0
        probe.interval_s = 1.1
        probe.fires()
        probe.fires()
        assert len(emulator.fired) == 2


@pytest.mark.paired
@pytest.mark.parametrize("announces", [True, False])
def test_a_sequence_on_a_unit_that_hides_its_timing_is_stopped_and_counted(state_folder, caplog, announces):
    emulator = unit(timing=2, unanswered=OPTIONAL, announces_trains=announces, sequence_pulses=100)
    with rig("magventure", emulator=emulator) as (_, probe):
        assert "does not tell its timing" in caplog.text
        probe.arm()
        wait_for(lambda: not probe.ask(probe.pulse(), PulseReport).late)
        assert "device fault" in disarmed(probe).reason
        wait_for(lambda: not emulator.enabled)
        wait_for(lambda: spent(probe) == len(emulator.fired) == 1 + probe.state().unasked)
        assert len(emulator.fired) < 100
    assert json.loads((state_folder / "magventure.json").read_text())["pulses"] == len(emulator.fired)


@pytest.mark.paired
@pytest.mark.parametrize("panel", [{"announces_trains": False}, {"unanswered": OPTIONAL}])
def test_a_running_train_is_a_fault_and_counts_though_no_pulse_of_it_is_reported(panel):
    with rig("magventure", emulator=unit(reports_train_pulses=False, sequence_pulses=100, **panel)) as (
        emulator,
        probe,
    ):
        probe.arm()
        emulator.start_train()
        assert "device fault" in disarmed(probe).reason
        wait_for(lambda: not emulator.enabled and probe.state().unasked)
        assert spent(probe) == 1


@pytest.mark.paired
def test_a_stray_pulse_disarms_and_counts_and_the_operator_can_arm_again():
    with rig("magventure") as (emulator, probe):
        probe.fires()
        emulator.faults.add("stray pulse")
        wait_for(lambda: probe.state().unasked == 1)
        assert "nobody asked for" in disarmed(probe).reason
        probe.last_s = emulator.fired[-1][0] + 0.5
        probe.fires()
        assert spent(probe) == len(emulator.fired) == 3


@pytest.mark.paired
@pytest.mark.parametrize("frames", [1, 2])
def test_both_pulses_of_a_stray_pair_count(frames):
    with rig("magventure", emulator=unit(pair_frames=frames)) as (emulator, probe):
        probe.arm()
        tick = emulator.tick
        emulator.tick = lambda: tick() if emulator.fired else (setattr(emulator, "mode", 2), emulator.discharge())
        wait_for(lambda: probe.state().unasked == 2)
        assert spent(probe) == len(emulator.fired) == 2


@pytest.mark.paired
def test_conform_fails_a_unit_that_answers_a_trigger_with_a_sequence():
    emulator = unit(timing=2, unanswered=OPTIONAL, announces_trains=False)
    with emulator, serving("magventure", settings_for(emulator)) as endpoint:
        last = list(conform(endpoint, 50))[-1]
    assert last.verdict != "ok"
    assert "nobody asked for" in last.text
