"""The mTMS driver against what the system's public source does, judged by what the emulator fired."""

import pytest

from closedloop import load_session
from closedloop.core.messages import Describe, Description, Disarm, DriverState, PulseReport
from closedloop.rig.probe import BreachError
from drivers.mtms_state import MtmsState
from simulators.emulators.mtms import STARTED, STOPPED, STOPPING, MtmsEmulator
from tests.processes import wait_for
from tests.rigs import rig, settings_for
from tests.service.test_scenarios import sender

EARLY = {"handover_s": 0.05}  # so that a busy machine makes no pulse late by itself


def outcome(probe):
    """Of a pulse that the driver handed to the system."""

    def handed_over():
        pulse = probe.pulse(0.2)
        report = probe.ask(pulse.replace(deadline_s=pulse.fire_s + 0.03), PulseReport)
        return not report.reason.startswith(("late by", "still waiting")) and report

    return wait_for(handed_over)


def counted(probe):
    return probe.ask(Describe(), Description).pulses


def ready(probe):
    state = probe.state()
    assert state.armed, state.reason
    return state.ready


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_pulse_that_came_too_late_is_a_missed_chance():
    with rig("mtms", EARLY) as (emulator, probe):
        probe.arm()
        emulator.transit_s = 0.06
        report = outcome(probe)
        assert (report.status, report.late) == ("refused", True)
        assert (probe.state().armed, counted(probe), emulator.fired) == (True, 0, [])
        emulator.transit_s = 0
        probe.fires()


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(
    ("feedbacks", "trigger_fails", "status"),
    [(0, True, "unconfirmed"), (5, True, "delivered"), (2, False, "delivered")],
)
def test_mtms_a_pulse_that_fired_is_never_taken_for_a_late_one(feedbacks, trigger_fails, status):
    with rig("mtms", EARLY) as (emulator, probe):
        probe.arm()
        emulator.feedbacks, emulator.trigger_fails = feedbacks, trigger_fails
        report = wait_for(lambda: (report := outcome(probe)) and emulator.fired and report)
        assert (report.status, probe.state().armed) == (status, status == "delivered")
        assert counted(probe) == len(emulator.fired) == 1


@pytest.mark.live
@pytest.mark.paired
def test_mtms_tops_up_a_charge_that_has_drooped():
    with rig("mtms", EARLY) as (emulator, probe):
        probe.arm()
        emulator.charged = False
        wait_for(lambda: ready(probe) and emulator.charged, 20)
        probe.fires()


class Leaky(MtmsEmulator):
    charged = property(lambda self: False, lambda self, value: None)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_charge_that_never_holds_is_a_fault():
    with rig("mtms", emulator=Leaky()) as (_, probe), pytest.raises(BreachError, match="does not hold its charge"):
        probe.arm()


class DroopsAtThePulse(MtmsEmulator):
    droops = 1

    def _perform(self, trial):
        if self.droops:
            self.droops, self.charged = self.droops - 1, False
        super()._perform(trial)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_droop_at_the_pulse_is_a_missed_chance_and_three_in_a_row_disarm():
    with rig("mtms", EARLY, emulator=DroopsAtThePulse()) as (emulator, probe):
        probe.arm()
        assert (outcome(probe).late, probe.state().armed) == (True, True)
        probe.fires()
        probe.arm()
        emulator.droops = 3
        assert [outcome(probe).late for _ in range(3)] == [True, True, False]
        assert (probe.state().armed, counted(probe), len(emulator.fired)) == (False, 1, 1)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_stopping_is_not_stopped():
    with rig("mtms", EARLY, emulator=MtmsEmulator(drain_s=1.5)) as (emulator, probe):
        probe.arm()
        probe.ask(Disarm(reason="a break"), DriverState)
        probe.fires()
    began = [
        (service, state) for service, state in emulator.calls if service.endswith(("session/start", "device/stop"))
    ]
    assert began == [("device/session/start", STOPPED)] * 2 + [("device/stop", STOPPED)]


class Deaf(MtmsEmulator):
    deaf = True

    def _stop_session(self):
        if not self.deaf:
            super()._stop_session()


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_session_that_goes_on_after_a_disarm_is_a_fault_and_is_stopped_again():
    with rig("mtms", emulator=Deaf()) as (emulator, probe):
        probe.arm()
        probe.ask(Disarm(reason="a break"), DriverState)
        wait_for(lambda: "does not stop" in probe.ask(Describe(), Description).fault, 20)
        emulator.deaf = False
        wait_for(lambda: emulator.session in (STOPPING, STOPPED) and not probe.ask(Describe(), Description).fault)


class MovesAtThePulse(MtmsEmulator):
    moves = True

    def _perform(self, trial):
        self.on_target &= not self.moves
        super()._perform(trial)


@pytest.mark.live
@pytest.mark.paired
def test_mtms_waits_for_a_coil_that_is_off_target():
    with rig("mtms", EARLY, emulator=MovesAtThePulse()) as (emulator, probe):
        probe.arm()
        report = wait_for(lambda: "off target" in (report := outcome(probe)).reason and report, 20)
        assert (report.status, report.late) == ("refused", True)
        wait_for(lambda: not ready(probe) and "on target" in probe.state().waiting_for)
        assert probe.ask(probe.pulse(), PulseReport).late
        assert (probe.state().armed, counted(probe), emulator.fired) == (True, 0, [])
        emulator.moves, emulator.on_target = False, True
        wait_for(lambda: ready(probe))
        probe.fires()


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_session_waits_for_the_coil_and_the_charge_and_goes_on(processes):
    stage = '[{kind="stimulation", measure=[], pulses=2}]'
    with MtmsEmulator() as emulator:
        emulator.on_target = False
        options = [f"--set={key}={value}" for key, value in settings_for(emulator, EARLY).items()]
        processes.start("driver", "mtms", "--endpoint", processes.driver_endpoint, *options)
        sender(processes)
        daemon = processes.daemon({"stages": stage, "onset.source": "driver", "timing.lead_s": 0.1})
        processes.begin()
        processes.run_until(lambda: "on target" in processes.client.status().waiting_for)
        assert emulator.fired == []
        emulator.charged, emulator.on_target = False, True
        processes.run_until(lambda: daemon.poll() is not None)
    assert load_session(processes.out).summary.pulses == len(emulator.fired) == 2


@pytest.mark.live
@pytest.mark.paired
def test_mtms_a_pulse_from_another_client_disarms_and_counts():
    with rig("mtms", EARLY) as (emulator, probe):
        probe.fires()
        emulator.fire_by_hand(probe.target)
        wait_for(lambda: counted(probe) == 2 or not probe.state(), 20)
        assert (probe.state().armed, len(emulator.fired)) == (False, 2)


def test_mtms_a_pulse_just_after_ours_is_not_taken_for_ours():
    state = MtmsState()
    state.asked_s = 10.0
    for at_s in (10.0, 10.0, 10.003, 10.003):  # each is told once for each coil
        state.subscriptions["/mtms/device/events/feedback/pulse"][1]({"execution_time": at_s, "error": {"value": 0}})
    assert (state.results.qsize(), state.unasked) == (2, 1)


@pytest.mark.parametrize(
    ("sessions", "ours", "unasked"),
    [
        ([(0.6, True), (0.605, True)], 2, 0),
        ([(0.6, True), (0.6, False)], 1, 1),
        ([(0.6, False), (0.6, False)], 0, 2),
    ],
)
def test_mtms_a_pulse_is_not_judged_by_one_at_the_same_time_of_an_earlier_session(sessions, ours, unasked):
    """Each arming starts a session, whose clock begins at 0. Its first pulse comes once the system has charged."""
    state = MtmsState()
    tell = {topic: take for topic, (_, take) in state.subscriptions.items()}
    for at_s, asked in sessions:
        tell["/mtms/device/session"]({"state": STARTED, "time": 0.0})
        if asked:
            state.asked_s = at_s
        tell["/mtms/device/session"]({"state": STOPPING, "time": at_s})  # a disarm may overtake the feedback
        tell["/mtms/device/events/feedback/pulse"]({"execution_time": at_s, "error": {"value": 0}})
        tell["/mtms/device/session"]({"state": STOPPED, "time": 0.0})
    assert (state.results.qsize(), state.unasked) == (ours, unasked)
