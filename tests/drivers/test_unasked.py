"""Discharges that nobody asked for, in the driver's interlock, and what `conform` makes of a lax count."""

import pytest

from closedloop.core.messages import Describe
from closedloop.rig import conformance
from closedloop.safety.device import Ledger
from closedloop.safety.guard import Guard
from closedloop.safety.interlock import Interlock
from drivers.discharges import Discharges
from drivers.magventure import count_discharges
from tests.rigs import LIMITS, serving
from tests.safety.test_interlock import Driver


class Notebook(Ledger):
    def store(self, pulses, last_s, *, armed):
        self.entry = (pulses, last_s, armed)


@pytest.mark.parametrize("armed", [True, False])
def test_they_disarm_are_reported_and_count_once_in_budget_and_ledger(armed):
    driver, ledger = Driver(), Notebook()
    driver.gate = Interlock(driver.coil, "boot", ledger)
    driver.wait(1)
    assert (driver.arm() if armed else driver).gate.armed is armed
    driver.coil.unasked = lambda: 4
    (state,) = driver.gate.watch(1.5)
    assert (state.armed, state.unasked, "nobody asked for" in state.reason) == (False, 4, True)
    assert (driver.gate.watch(1.6), ledger.entry) == ([], (4, 1.5, False))
    assert driver.gate.handle(Describe(), 1.6)[0].pulses == 4


@pytest.mark.parametrize(
    ("own", "daemons", "wait_s", "reason"),
    [
        ({"max_pulses": 2}, {}, 5, "budget"),
        ({}, {"max_pulses": 2}, 5, "budget"),
        ({"min_interval_s": 3}, {}, 2, "min_interval_s"),
    ],
)
def test_the_next_pulse_is_checked_against_them(own, daemons, wait_s, reason):
    driver = Driver(own, daemons).arm()
    driver.coil.unasked = lambda: 2
    driver.wait(wait_s)
    assert reason in driver.arm().send(driver.make()).reason
    assert driver.fired == []


def test_one_cancels_the_waiting_pulse_and_voids_a_request_to_arm():
    driver = Driver().arm()
    driver.gate.handle(driver.make(), 0)
    driver.coil.unasked = lambda: 1
    assert driver.gate.fire(lambda time_s: time_s)[-1].status == "refused"
    driver.coil.unasked = lambda: 2
    assert (driver.arm().gate.armed, driver.fired) == (False, [])


@pytest.mark.parametrize(("reports_s", "unasked"), [([0.02], 0), ([0.7], 0), ([0.02, 0.12], 1), ([6.5], 1)])
def test_one_report_soon_after_a_trigger_is_its_own(reports_s, unasked):
    discharges = Discharges()
    discharges.ask(0)
    for time_s in reports_s:
        discharges.report(1, time_s)
    assert discharges.unasked == unasked


@pytest.mark.parametrize(
    ("payload", "count"),
    [("02 00 00 1C", 0), ("02 4B 00 14", 1), ("02 4B 4B 14", 1), ("02 4B 4B 16", 2), ("02 4B 00 1C", 5)],
)
def test_a_magventure_report_counts_a_pair_as_two_and_a_burst_at_its_longest(payload, count):
    assert count_discharges(bytes.fromhex(payload)) == count


@pytest.mark.live
@pytest.mark.paired
@pytest.mark.parametrize(
    ("owner", "method", "check"),
    [
        (Guard, "tighten", "obeys a threshold measured in the session"),
        (Guard, "record", "counts its pulses and gives no others"),
    ],
)
def test_conform_fails_a_driver_that_ignores_a_threshold_or_miscounts(monkeypatch, owner, method, check):
    checks = [each for each in conformance.CHECKS if each.__name__ == check.replace(" ", "_")]
    monkeypatch.setattr(conformance, "CHECKS", [lambda probe: probe.fires() and probe.fires() and None, *checks])
    monkeypatch.setattr(owner, method, lambda *_: None)
    with serving("simulated", LIMITS) as endpoint:
        assert [each.check for each in conformance.conform(endpoint, 50) if each.verdict != "ok"] == [check]
