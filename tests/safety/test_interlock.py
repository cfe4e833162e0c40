"""The driver's own gate, judged by what reaches the coil."""

import math

import pytest

from closedloop.core.errors import InputError
from closedloop.core.limits import Limits
from closedloop.core.messages import Arm, Disarm, Heartbeat, Pulse, PulseReport
from closedloop.core.target import Target
from closedloop.safety.guard import Guard
from closedloop.safety.interlock import Interlock
from simulators.coil import SimulatedCoil


class Driver:
    def __init__(self, own=(), daemons=(), boot="boot"):
        self.fired, self.now, self.count = [], 0.0, 0
        self.coil = SimulatedCoil({"limits": dict(own)}, on_fire=lambda time_s, target: self.fired.append(time_s))
        self.gate, self.limits = Interlock(self.coil, boot), Limits(**dict(daemons))
        self.beat()

    def beat(self, link="one"):
        return self.gate.handle(Heartbeat(link=link, limits=self.limits, device=self.coil.info), self.now)

    def wait(self, seconds):
        for _ in range(10):
            self.now += seconds / 10
            self.beat()

    def arm(self):
        self.gate.handle(Arm(token=self.gate.state.token, deadline_s=self.now + 1), self.now)
        return self

    def make(self, ahead=0.01, **target):
        self.count += 1
        times = {"fire_s": self.now + ahead, "deadline_s": self.now + ahead + 0.002}
        return Pulse(id=self.count, token=self.gate.state.token, target=Target(**{"intensity": 50, **target}), **times)

    def send(self, pulse, overshoot=0.0):
        answers = self.gate.handle(pulse, self.now) + self.gate.fire(lambda time_s: time_s + overshoot)
        return next((answer for answer in answers if isinstance(answer, PulseReport)), None)


def test_it_starts_disarmed_and_fires_on_time_once_armed():
    driver = Driver()
    assert driver.send(driver.make()).status == "refused"
    assert driver.arm().send(driver.make()).status == "delivered"
    assert driver.fired == [0.01]


@pytest.mark.parametrize(
    ("own", "daemons", "target", "reason"),
    [
        ({"max_intensity": 40}, {"max_intensity": 100}, {}, "max_intensity 40"),
        ({"max_intensity": 100}, {"max_intensity": 40}, {}, "max_intensity 40"),
        ({"motor_threshold": 35}, {}, {}, "of motor threshold"),
        ({}, {"x_mm": (-5, 5)}, {"x_mm": 6}, "x_mm 6 is outside"),
        ({}, {}, {"y_mm": 19}, "reach"),
        ({}, {}, {"intensity": 136}, "exceeds the coil's"),
        ({}, {}, {"intensity": 130, "x_mm": 15}, "exceeds the coil's"),
        ({}, {}, {"intensity": -1}, "not positive"),
        ({}, {}, {"ahead": 10}, "out of range"),
        ({}, {}, {"ahead": math.nan}, "out of range"),
        *(({}, {}, {name: math.nan}, f"{name} is nan") for name in Target.model_fields),
    ],
)
def test_a_pulse_outside_a_limit_is_refused_and_disarms(own, daemons, target, reason):
    driver = Driver(own, daemons).arm()
    assert reason in driver.send(driver.make(**target)).reason
    assert (driver.fired, driver.gate.armed) == ([], False)


@pytest.mark.parametrize(
    ("own", "daemons", "wait", "reason"),
    [
        ({"min_interval_s": 3}, {"min_interval_s": 1.1}, 2, "min_interval_s 3"),
        ({}, {"min_interval_s": 3}, 2, "min_interval_s 3"),
        ({"max_pulses": 1}, {}, 3, "budget"),
        ({}, {"max_pulses": 1}, 3, "budget"),
        ({}, {"min_interval_s": 0.5}, 0.9, "a train needs"),
        (*[{"min_interval_s": 0.1, "motor_threshold": 50, "train_pause_s": 5}] * 2, 0.2, "recharging"),
    ],
)
def test_a_second_pulse_is_checked_against_the_first(own, daemons, wait, reason):
    driver = Driver(own, daemons).arm()
    driver.send(driver.make())
    driver.wait(wait)
    assert reason in driver.send(driver.make()).reason
    assert len(driver.fired) == 1


def test_late_pulses_never_fire_and_do_not_disarm():
    driver = Driver().arm()
    assert driver.send(driver.make(ahead=-0.0001)).late
    assert driver.send(driver.make(), overshoot=0.003).late
    assert (driver.fired, driver.gate.armed) == ([], True)


def test_a_repeated_id_never_fires():
    driver = Driver().arm()
    driver.send(driver.make())
    driver.wait(3)
    driver.send(driver.make().replace(id=1))
    assert len(driver.fired) == 1


def test_a_pulse_that_was_refused_stays_refused():
    driver = Driver()
    driver.send(pulse := driver.make())
    driver.arm().send(pulse)
    assert not driver.fired


def test_commands_from_before_a_disarm_or_a_restart_are_void():
    driver, restarted = Driver().arm(), Driver(boot="again").arm()
    pulse, arm = driver.make(), Arm(token=driver.gate.state.token, deadline_s=9)
    driver.gate.handle(Disarm(reason="test"), 0)
    driver.gate.handle(arm, 0)
    assert not driver.gate.armed
    assert (driver.arm().send(pulse).status, restarted.send(pulse).status) == ("refused", "unconfirmed")


def test_a_disarm_cancels_a_waiting_pulse():
    driver = Driver().arm()
    driver.gate.handle(driver.make(), 0)
    assert driver.gate.handle(Disarm(reason="test"), 0)[-1].status == "refused"
    assert driver.gate.fire(lambda time_s: time_s) == driver.fired == []


@pytest.mark.parametrize("notice", [lambda driver: driver.gate.watch(driver.now), Driver.beat])
def test_a_lost_heartbeat_disarms(notice):
    driver = Driver().arm()
    driver.now = 1.1
    notice(driver)
    assert "heartbeat" in driver.gate.state.reason


def test_a_device_fault_disarms_and_prevents_arming():
    driver = Driver().arm()
    driver.coil.fault = lambda: "overheated"
    driver.gate.watch(0)
    assert "overheated" in driver.gate.state.reason
    assert not driver.arm().gate.armed


def test_a_device_that_raises_has_spent_a_pulse():
    driver = Driver({"max_pulses": 1}).arm()
    driver.coil.fire = lambda *_: 1 / 0
    assert driver.send(driver.make()).status == "unconfirmed"
    driver.wait(3)
    assert "budget" in driver.arm().send(driver.make()).reason


@pytest.mark.parametrize("fails", [lambda now_s: 1 / 0, lambda now_s: now_s], ids=["raises", "gives its late time"])
@pytest.mark.parametrize(("wait_s", "status"), [(1.9, "refused"), (2.1, "delivered")])
def test_a_fire_that_blocked_may_have_fired_as_it_returned(monkeypatch, fails, wait_s, status):
    driver = Driver({"min_interval_s": 2}).arm()

    def blocks(*_):
        driver.now += 3
        return fails(driver.now)

    with monkeypatch.context() as patch:
        patch.setattr(driver.coil, "fire", blocks)
        driver.gate.handle(driver.make(), driver.now)
        assert driver.gate.fire(lambda time_s: max(time_s, driver.now))[0].status == "unconfirmed"
    driver.wait(wait_s)
    assert driver.arm().send(driver.make()).status == status


@pytest.mark.parametrize(("own", "armed"), [({}, False), ({"max_intensity": 80}, True)])
def test_a_real_driver_arms_only_with_a_ceiling(own, armed):
    driver = Driver(own)
    driver.coil.info = driver.coil.info.replace(simulated=False)
    assert driver.arm().gate.armed is armed


def test_a_second_daemon_cannot_take_a_held_driver():
    driver = Driver().arm()
    assert "another daemon" in driver.beat("two")[-1].message
    driver.now = 2
    assert not driver.beat("two")[-1].armed


@pytest.mark.parametrize(("rate_hz", "intensity", "pulses"), [(10, 50, 51), (8, 59, 34), (20, 65, 12), (30, 50, 1)])
def test_a_train_ends_where_the_table_says(rate_hz, intensity, pulses):
    guard = Guard(Limits(min_interval_s=0.01, motor_threshold=50, train_pause_s=20))
    target, period_s = Target(intensity=intensity), (1 - 1e-9) / rate_hz
    while not guard.refusal(guard.pulses * period_s, target):
        guard.record(guard.pulses * period_s, target)
    assert guard.pulses == pulses
    assert not guard.refusal(guard.last_s + 20.001, target)
    assert pulses == 1 or guard.refusal(guard.last_s + 19, target)


@pytest.mark.parametrize(
    ("own", "message"),
    [
        ({"max_percent_mt": 110}, "limits.max_percent_mt"),
        ({"motor_threshold": 50, "train_pause_s": 1.01}, "limits.train_pause_s"),
    ],
)
def test_a_driver_does_not_start_with_a_limit_that_is_unsafe_or_cannot_act(own, message):
    with pytest.raises(InputError, match=message):
        Driver(own)


@pytest.mark.parametrize(
    ("wait", "intensity", "reason"),
    [(3, 50, "142.9% of motor threshold"), (2.5, 40, "min_interval_s 2.8"), (3, 40, "")],
)
def test_a_threshold_measured_in_the_session_binds_and_the_pulses_so_far_are_kept(wait, intensity, reason):
    driver = Driver(daemons={"min_interval_s": 2.8}).arm()
    driver.send(driver.make())
    for threshold in (35, 60, None):  # it never loosens
        driver.limits = driver.limits.replace(motor_threshold=threshold)
        driver.beat()
    driver.wait(wait)
    assert reason in driver.send(driver.make(intensity=intensity)).reason
    assert len(driver.fired) == (1 if reason else 2)


def test_a_new_threshold_cancels_a_waiting_pulse_above_it():
    driver = Driver().arm()
    driver.gate.handle(driver.make(), 0)
    driver.limits = driver.limits.replace(motor_threshold=35)
    assert "of motor threshold" in driver.beat()[-1].reason
    assert driver.gate.fire(lambda time_s: time_s) == driver.fired == []
