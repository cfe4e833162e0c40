"""Patterns and the nerve output on `ttl` and `mtms`, judged by what the emulators fired."""

import json
import sys
import time

import pytest
from pylsl import local_clock

from closedloop import InputError, RefusedError, Target, load_config, load_session, verify
from closedloop.core.channels import Stream
from closedloop.core.messages import Describe, Description, Disarm, Expect, PulseReport
from closedloop.core.patterns import Pattern
from closedloop.core.rest import Resources
from closedloop.engine.engine import Engine
from closedloop.rig.probe import BreachError
from closedloop.rig.toml_text import toml_value
from drivers.ledger import Entry
from drivers.mtms_state import MtmsState
from simulators.background import CAP
from simulators.emulators.mtms import MtmsEmulator
from simulators.emulators.terminal import TtlEmulator
from tests.processes import wait_for
from tests.rigs import disarmed, make_device, probing, rig, serving, settings_for

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
PAIR, TRIPLET, SLOW = (0, 0.003), (0, 0.01, 0.02), (0, 1.5, 3.0)


def approval(offsets_s):
    return {"offsets_s": list(offsets_s), "max_percent_mt": 120, "min_interval_s": offsets_s[-1] + 1.1, "max_count": 9}


def approving(*patterns, threshold=50):
    return {"limits.motor_threshold": threshold, "limits.patterns": [approval(each) for each in patterns]}


def even(offsets_s, intensity=50):
    return Pattern(offsets_s=offsets_s, targets=(Target(intensity=intensity),) * len(offsets_s))


def counted(probe):
    return probe.ask(Describe(), Description).pulses


def given(probe, pattern, **changes):
    """The report of the first try that the machine's load did not make late."""

    def attempt():
        probe.arm(pattern=pattern)
        pulse = probe.pulse(0.2, pattern=pattern, **changes)
        report = probe.outcome(pulse.replace(deadline_s=pulse.fire_s + 0.04))
        probe.last_s = report.fired_s or probe.last_s
        probe.last_s += 0.2 * bool(pattern)
        return not report.late and report

    return wait_for(attempt)


def begin(emulator, probe, pattern):
    def attempt():
        probe.arm()
        pulse = probe.pulse(pattern=pattern)
        probe.send(pulse.replace(deadline_s=pulse.fire_s + 0.05))
        time.sleep(0.3)
        return emulator.fired

    wait_for(attempt)


def start(info, pattern):
    stage = {"kind": "stimulation", "measure": [], "pulses": 2, "pattern": pattern}
    safety = {"safety.motor_threshold": 50, "safety.patterns": [approval(each) for each in (PAIR, TRIPLET)]}
    config = load_config("mu-phase", {"stages": [stage], "target.intensity": 50, **safety})
    return Engine(config, Stream.from_labels("", 1000, CAP), None, info, 0, Resources())


def ttl(emulator, settings):
    device = make_device("ttl", settings_for(emulator, approving(PAIR, TRIPLET) | settings))
    device.close()
    return device


def test_ttl_times_edges_only_if_the_lab_says_that_the_stimulator_follows():
    with TtlEmulator(50) as emulator:
        plain, slow, fast = (
            ttl(emulator, each).info
            for each in ({}, {"follows_edges": True, "recharge_s": 0.01}, {"follows_edges": True, "recharge_s": 0})
        )
    start(fast, {"offsets_s": TRIPLET})
    for info, offsets_s, why in ((plain, TRIPLET, "only single"), (slow, TRIPLET, "11.11 ms"), (fast, PAIR, "5 ms")):
        with pytest.raises(InputError, match=why):
            start(info, {"offsets_s": offsets_s})


def test_a_set_pattern_is_all_that_ttl_gives():
    with TtlEmulator(50, set_offsets_s=PAIR) as emulator:
        device = ttl(emulator, {"set_pattern.intensity": [35, 50]})
    start(device.info, {"offsets_s": PAIR, "percent_mt": [70, 100]})
    for pattern, why in (({}, "single pulse"), ({"offsets_s": TRIPLET}, "set to 2"), ({"offsets_s": PAIR}, "35, 50")):
        with pytest.raises(InputError, match=why):
            start(device.info, pattern)
    with pytest.raises(RefusedError, match="single pulse"):
        device.fire(0, Target(intensity=50), False)
    with pytest.raises(RefusedError, match="not set"):
        device.fire_pattern(0, even(TRIPLET), False)


@pytest.mark.parametrize(
    ("settings", "why"),
    [
        ({"set_pattern.offsets_s": [0, 0.5]}, "limits.patterns"),
        ({"set_pattern.offsets_s": PAIR, "follows_edges": True}, "either"),
        ({"set_pattern.offsets_s": PAIR, "set_pattern.intensity": [40, 60]}, "highest"),
        ({"nerve.port": "box"}, "port of its own"),
    ],
)
def test_ttl_settings_that_contradict_each_other(settings, why):
    with pytest.raises(InputError, match=why):
        make_device("ttl", {"trigger.port": "./box", "intensity": 50} | approving(PAIR) | settings)


def test_a_restart_waits_for_the_end_of_a_set_pattern():
    entry = Entry(pulses=3, last_unix_s=1030.0, armed=False, runs_on_s=40.0)
    assert entry.spent(5.0, 1000.0) == (3, 35.0)
    assert entry.spent(5.0, 0.0) == (3, 45.0)  # a clock set back
    assert entry.replace(armed=True).spent(5.0, 2000.0) == (4, 45.0)


@pytest.mark.live
@pytest.mark.paired
def test_a_long_set_pattern_blocks_nothing_and_counts_to_its_end(state_folder):
    with rig("ttl", approving(SLOW), emulator=TtlEmulator(50, set_offsets_s=SLOW)) as (emulator, probe):
        report = given(probe, even(SLOW))
        assert (report.status, probe.state().armed, counted(probe)) == ("delivered", True, 3)
        assert len(emulator.fired) < 3
        stored = wait_for(lambda: json.loads((state_folder / "ttl.json").read_text())["last_unix_s"])
        assert stored - time.time() + local_clock() == pytest.approx(report.fired_s + 3, abs=0.1)
        wait_for(lambda: probe.state() and len(emulator.fired) == 2)
        probe.refuses(probe.pulse(pattern=even(SLOW)))
        wait_for(lambda: len(emulator.fired) == 3)


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize("how", ["disarm", "kill"])
def test_a_train_that_is_stopped_gives_no_further_edge_and_counts_whole(processes, how):
    with TtlEmulator(50, fast=True) as emulator:
        settings = settings_for(emulator, approving(SLOW))
        options = [f"--set={key}={toml_value(value)}" for key, value in settings.items()]
        driver = processes.start("driver", "ttl", "--endpoint", processes.driver_endpoint, *options)
        wait_for(lambda: "disarmed" in driver.log.read_text())
        with probing(processes.driver_endpoint) as probe, probing(processes.driver_endpoint) as console:
            begin(emulator, probe, even(SLOW))
            probe.state()
            if how == "kill":
                driver.kill()
            else:
                console.send(Disarm(reason="the operator"))
                report = probe.hear(PulseReport)
                assert report.status == "unconfirmed"
                assert "after 1 pulse(s): disarmed: the operator" in report.reason
                wait_for(lambda: probe.state() and local_clock() > emulator.fired[0][0] + 1.7)
                driver.terminate()
        driver.wait()
        with serving("ttl", settings) as endpoint, probing(endpoint) as probe:
            assert (counted(probe), len(emulator.fired)) == (3, 1)


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(("kind", "nerve_s"), [("ttl", -0.1), ("mtms", 0.2)])
def test_the_nerve_gets_its_edge_at_its_offset_and_its_loss_disarms(kind, nerve_s):
    with TtlEmulator(1, fast=True) as nerve:
        settings = {"nerve.port": nerve.driver_settings["trigger.port"]} | (
            {"handover_s": 0.05} if kind == "mtms" else {}
        )
        with rig(kind, settings) as (emulator, probe):
            assert given(probe, None, nerve_s=nerve_s).status == "delivered"
            wait_for(lambda: nerve.fired and emulator.fired)
            assert (len(nerve.fired), len(emulator.fired)) == (1, 1)
            assert nerve.fired[0][0] - emulator.fired[0][0] == pytest.approx(nerve_s, abs=0.06)
            nerve.faults.add("unplugged")
            assert "the nerve port" in disarmed(probe).reason


MTMS = {"handover_s": 0.05} | approving(PAIR, TRIPLET)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_gives_each_pulse_its_own_target_from_one_entry_of_the_cache():
    pair = Pattern(offsets_s=PAIR, targets=(Target(x_mm=4, orientation_deg=90, intensity=40), Target(intensity=50)))
    with rig("mtms", MTMS) as (emulator, probe):
        probe.arm()
        probe.send(Expect(token=probe.state().token, targets=[], patterns=[even(TRIPLET)]))
        report = given(probe, pair)
        assert (report.status, counted(probe), probe.state().unasked) == ("delivered", 2, 0)
        (first_s, first), (second_s, second) = emulator.fired
        assert ((first, second), second_s - first_s) == (pair.targets, pytest.approx(0.003, abs=1e-5))
        assert sorted(len(json.loads(key)) for key in emulator.cached) == [1, 2, 3]
        assert (given(probe, None).status, len(emulator.fired)) == ("delivered", 3)


class MovesWithin(MtmsEmulator):
    def _pulse(self, trial, at_s, errors):
        self.on_target = not errors
        super()._pulse(trial, at_s, errors)


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(
    ("make", "changes", "status", "fired"),
    [
        (MtmsEmulator, {"feedbacks": 1}, "delivered", 3),
        (MtmsEmulator, {"slow_reader": True}, "unconfirmed", 3),
        (MtmsEmulator, {"feedbacks": 4, "trigger_fails": True}, "unconfirmed", 3),
        (MovesWithin, {}, "unconfirmed", 1),
    ],
)
def test_mtms_a_burst_in_doubt_counts_whole_and_disarms(make, changes, status, fired):
    with rig("mtms", MTMS, emulator=make()) as (emulator, probe):
        vars(emulator).update(changes)
        assert (given(probe, even(TRIPLET)).status, probe.state().armed) == (status, status == "delivered")
        assert (counted(probe), len(emulator.fired)) == (3, fired)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_burst_for_which_too_little_voltage_is_left_is_a_fault():
    settings = approving(offsets_s := (0, 0.01, 0.02, 0.03), threshold=120) | {"limits.max_intensity": 135}
    strong = even(offsets_s, 135)
    with MtmsEmulator() as emulator, serving("mtms", settings_for(emulator, settings)) as endpoint:
        with probing(endpoint, 135) as probe, pytest.raises(BreachError, match="too little voltage"):
            probe.arm(pattern=strong)
        assert emulator.fired == []


def test_mtms_a_pulse_between_those_of_our_burst_is_not_taken_for_ours():
    state = MtmsState()
    state.asked_s, state.asked_offsets_s = 10.0, TRIPLET
    for at_s in (10.01, 10.0, 10.015, 10.02):
        state.subscriptions["/mtms/device/events/feedback/pulse"][1]({"execution_time": at_s, "error": {"value": 0}})
    assert ([state.results.get_nowait()["place"] for _ in range(3)], state.unasked) == ([1, 0, 2], 1)


SHORT = {
    "sici": {"stages.1.pulses": 4, "timing.jitter_s": 0},
    "mu-triplets": {"stages.triplets.pulses": 2, "calibration.duration_s": 6, "simulation.mu": 3}
    | {"stages.triplets.timing.lead_s": 0.03, "simulation.blinks_per_min": 0}
    | {f"stages.{name}.pulses": 1 for name in ("before", "after")}
    | {f"stages.{name}.timing": "{}" for name in (0, "before", "after")},
}


@pytest.mark.live
@pytest.mark.may_stall
@pytest.mark.parametrize(("preset", "patterns"), [("sici", [PAIR] * 2), ("mu-triplets", [TRIPLET] * 2)])
def test_the_presets_complete_through_mtms(processes, preset, patterns):
    settings = SHORT[preset] | {"safety.patterns.0.min_interval_s": 1.3, "timing.lead_s": 0.04, "seed": 1}
    settings |= {"safety.min_interval_s": 1.25, "threshold.precision": 0.12, "threshold.max_rise": 10}
    processes.start("lab", preset, "--device", "mtms", *processes.settings(settings))
    daemon = processes.daemon(settings, preset)
    processes.begin()
    assert processes.finish(daemon, 90) == 0
    session = load_session(processes.out)
    trials = [trial for trial in session.trials if trial.given]
    assert [trial.pattern.offsets_s for trial in trials if trial.pattern] == patterns
    assert {trial.status for trial in trials} == {"delivered"}
    with probing(processes.driver_endpoint) as probe:
        assert counted(probe) == session.summary.pulses
    assert verify(processes.out).ok
