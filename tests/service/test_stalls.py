"""The whole machine, or the stimulator alone, stands still in mid-session."""

import sys
import threading
import time

import numpy as np
import pytest

from closedloop import load_session, verify
from closedloop.core.messages import Describe, Description
from closedloop.core.records import UNASKED
from closedloop.rig.probe import BreachError
from closedloop.wire.client import ask
from simulators.coil import SimulatedCoil
from tests.freezing import STALL_S, freeze_children
from tests.processes import wait_for
from tests.rigs import again_after_a_stall, serving
from tests.service.test_scenarios import sender
from tests.stalls import stall_since

pytestmark = [
    pytest.mark.live,
    pytest.mark.paired,
    pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals"),
]


@pytest.mark.parametrize("device", ["magventure", "magstim", "mtms"])
def test_a_stalled_machine_disarms_and_the_operator_can_finish_the_session(processes, device):
    own = {"stages": '[{kind = "stimulation", measure = [], pulses = 4}]', "timing.lead_s": 0.1, "target.intensity": 50}
    processes.start("lab", "tep-orientation-tervo", f"--device={device}", *processes.settings(own))
    daemon, client = processes.daemon(own), processes.client
    processes.begin()
    processes.run_until(lambda: (status := client.status()).armed and status.pulses)
    freeze_children()
    disarmed = wait_for(lambda: not (status := client.status()).armed and status, 10)
    later = wait_for(lambda: (status := client.status()).clock_s > disarmed.clock_s + 1.5 and status)
    assert (later.armed, later.pulses) == (False, disarmed.pulses)
    processes.arm()
    assert processes.finish(daemon) == 0

    session = load_session(processes.out)
    trigger = session.read()[:, session.stream.channels.index("Trigger")]
    fired = np.count_nonzero(np.diff(trigger) > 0)
    delivered = sum(trial.status == "delivered" for trial in session.trials)
    assert (session.summary.stop_reason, session.summary.pulses) == ("completed", 4)
    assert 0 < delivered <= fired <= ask(processes.driver_endpoint, Describe(), Description, 10).pulses <= 4
    assert not [trial for trial in session.trials if "interval" in trial.reason or trial.reason == UNASKED]
    assert verify(processes.out).ok


def test_a_fire_that_blocks_is_unconfirmed_and_counts_and_the_daemon_disarms_meanwhile(processes, monkeypatch):
    released, calls = threading.Event(), []

    def fire(coil, fire_s, target, sham):
        calls.append(fire_s)
        released.wait(60)
        return fire_s

    monkeypatch.setattr(SimulatedCoil, "fire", fire)
    sender(processes)
    with serving("simulated", {}) as processes.driver_endpoint:
        processes.daemon({"onset.source": "driver"})
        processes.begin()
        processes.run_until(lambda: calls)
        blocked = wait_for(lambda: (status := processes.client.status()).pulses and status, 10)
        released.set()
        assert (blocked.armed, blocked.trials[-1].status) == (False, "unconfirmed")
        later = wait_for(lambda: (status := processes.client.status()).clock_s > blocked.clock_s + 2 and status)
        assert (later.armed, later.pulses, len(calls)) == (False, 1, 1)
        assert ask(processes.driver_endpoint, Describe(), Description, 10).pulses == 1


def test_the_witness_gives_a_stalls_length_and_does_not_blame_it_for_what_came_later():
    start_s = time.monotonic()
    freeze_children()
    assert STALL_S <= stall_since(start_s) <= time.monotonic() - start_s + 0.5
    wait_for(lambda: stall_since(time.monotonic()) == 0, 1)


@pytest.mark.parametrize(
    ("fault", "stalled", "tries"),
    [("the stimulator does not answer", True, 2), ("the stimulator does not answer", False, 1), ("it is hot", True, 1)],
)
def test_a_probe_arms_again_only_after_a_silence_that_a_stall_explains(monkeypatch, fault, stalled, tries):
    monkeypatch.setattr("tests.stalls.stall_since", lambda _: STALL_S * stalled)
    faults = [fault, "it was tried again"]

    def arm(probe):
        raise BreachError(faults.pop(0))

    with pytest.raises(BreachError):
        again_after_a_stall(arm)(None)
    assert 2 - len(faults) == tries
