"""Steering and faults, in virtual time."""

import numpy as np
import pytest

from closedloop.core.messages import Command, Disarm, PulseReport
from closedloop.engine.io import Fault
from closedloop.planners.base import Plan
from closedloop.safety.device import Ledger
from closedloop.safety.interlock import Interlock
from tests.subjects import Bench, config


@pytest.fixture
def bench():
    bench = Bench().begin()
    bench.until(lambda: bench.trials)
    return bench


def assert_stays_disarmed(bench, cause):
    before = len(bench.fired)
    bench.run(6)
    assert not bench.armed
    assert cause in bench.said("disarmed")[-1]
    assert len(bench.fired) == before
    bench.command("arm")
    bench.run(3)
    assert len(bench.fired) > before


@pytest.mark.parametrize(("first", "second"), [("arm", "start"), ("start", "arm")])
def test_nothing_fires_until_armed_and_started(first, second):
    bench = Bench()
    bench.command(first)
    bench.run(6)
    assert not bench.fired
    bench.command(second)
    bench.run(3)
    assert bench.fired


@pytest.mark.parametrize("deadline_s", [None, -1.0, float("nan")])
def test_an_old_request_to_arm_is_void(deadline_s):
    bench = Bench()
    bench.rig.feed(Command(action="arm", deadline_s=deadline_s))
    assert not bench.armed
    assert "out of date" in bench.said("denied")[0]


def test_stale_eeg_disarms_within_a_quarter_second_and_prevents_arming(bench):
    bench.run(0.24, send=False)
    assert not bench.armed
    bench.command("arm")
    assert "stale" in bench.said("denied")[0]
    assert_stays_disarmed(bench, "stale EEG")


@pytest.mark.parametrize(("shift_s", "cause"), [(-10, "stale"), (10, "future")])
def test_a_stepped_clock_disarms(bench, shift_s, cause):
    bench.run(3, shift_s=shift_s)
    assert len(bench.fired) == 1
    assert_stays_disarmed(bench, cause)


def test_a_fault_disarms(bench):
    bench.rig.feed(Fault(reason="the stream was lost"))
    assert not bench.rig.interlock.armed
    assert_stays_disarmed(bench, "was lost")


def test_a_disarm_at_the_driver_reaches_the_engine(bench):
    bench.rig.interlock.handle(Disarm(reason="by the operator"), bench.rig.now_s)
    assert_stays_disarmed(bench, "driver: by the operator")


def test_a_silent_driver_disarms(bench, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(bench.rig.interlock, "handle", lambda *_: [])
        bench.run(1.1)
    assert_stays_disarmed(bench, "does not answer")


def test_an_unconfirmed_pulse_counts_disarms_and_is_not_learnt_from(bench, monkeypatch):
    fire = bench.rig.interlock.fire
    with monkeypatch.context() as patch:
        patch.setattr(bench.rig.interlock, "fire", lambda wait: fire(wait) and [])
        bench.until(lambda: len(bench.trials) == 2)
    assert (bench.trials[1].status, bench.trials[1].response) == ("unconfirmed", None)
    assert bench.engine.pacing.pulses == len(bench.fired) == 2
    bench.rig.feed(PulseReport(id=2, status="delivered", fired_s=bench.fired[1]))
    assert len(bench.trials) == 2
    assert_stays_disarmed(bench, "unconfirmed")


@pytest.mark.parametrize("discharges", [0, 1])
def test_arming_at_once_after_an_unconfirmed_pulse_waits_as_long_as_the_driver_does(monkeypatch, discharges):
    bench = Bench(config({"timing.jitter_s": 0})).begin()
    bench.until(lambda: bench.trials)
    coil = bench.rig.interlock._device
    with monkeypatch.context() as patch:
        patch.setattr(coil, "fire", lambda *_: 1 / 0)
        bench.until(lambda: len(bench.trials) == 2)
    monkeypatch.setattr(coil, "unasked", lambda: discharges)
    bench.run(0.2)
    bench.command("arm")
    bench.until(lambda: len(bench.trials) == 3 + discharges)
    assert [trial.status for trial in bench.trials[1:]] == ["unconfirmed"] * (1 + discharges) + ["delivered"]


def test_a_late_word_that_a_pulse_is_unconfirmed_starts_the_interval_again(bench, monkeypatch):
    """The stimulator kept the driver waiting, and may have fired only then."""
    fire = bench.rig.interlock.fire
    with monkeypatch.context() as patch:
        patch.setattr(bench.rig.interlock, "fire", lambda wait: fire(wait) and [])
        bench.until(lambda: len(bench.trials) == 2)
    bench.run(3)
    bench.rig.feed(PulseReport(id=2, status="unconfirmed", reason="the device failed while firing"))
    heard_s = bench.rig.now_s
    bench.command("arm")
    bench.until(lambda: len(bench.fired) == 3)
    assert bench.fired[2] - heard_s >= bench.engine.config.safety.min_interval_s


def test_after_a_restart_of_the_driver_the_daemon_waits_as_long_as_its_ledger_asks(bench):
    """A driver that died armed may have fired at any time until it was started again."""
    bench.command("disarm")
    bench.run(3)
    ledger, restarted_s = Ledger(), bench.rig.now_s
    ledger.spent = lambda: (2, restarted_s)
    bench.rig.interlock = Interlock(bench.rig.interlock._device, "again", ledger)
    bench.run(0.3)
    bench.command("arm")
    bench.until(lambda: len(bench.trials) == 2)
    assert bench.trials[1].status == "delivered"


def test_a_late_pulse_is_a_missed_chance_until_it_is_a_habit(bench, monkeypatch):
    fire = bench.rig.interlock.fire
    monkeypatch.setattr(bench.rig.interlock, "fire", lambda wait: fire(lambda time_s: time_s + 0.01))
    bench.until(lambda: len(bench.trials) == 3)
    assert bench.armed
    bench.until(lambda: not bench.armed)
    assert {trial.status for trial in bench.trials[1:]} == {"refused"}
    assert bench.engine.pacing.pulses == len(bench.fired) == 1


def test_the_daemon_refuses_a_bad_target_without_asking_the_driver(bench, monkeypatch):
    stage = bench.engine.stage
    stage._adopt(Plan(stage._next.plan.target.replace(intensity=101), 0.0))
    monkeypatch.setattr(bench.rig.interlock, "_schedule", lambda *_: pytest.fail("the driver was asked"))
    bench.run(3)
    assert (bench.trials[-1].status, bench.trials[-1].intensity, bench.armed) == ("refused", 101, False)


def test_a_gap_blocks_pulses_until_the_window_is_clean(bench):
    bench.until(lambda: bench.rig.now_s > bench.fired[0] + 1.9)
    bench.step(send=False)
    gap_s = bench.rig.now_s
    bench.until(lambda: len(bench.trials) == 2)
    assert bench.said("gap") == ["samples are missing (20 ms)"]
    assert bench.fired[1] > gap_s + 0.6
    assert bench.trials[1].accepted
    assert bench.trials[1].onset == pytest.approx(bench.fired[1] - 0.02, abs=0.001)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"send": False}, "gap in the epoch"),
        ({"change": lambda samples: samples[3].fill(np.nan)}, "invalid samples in FC1"),
    ],
)
def test_a_damaged_epoch_is_rejected_and_repeated(bench, options, reason):
    bench.until(lambda: len(bench.fired) == 2)
    bench.run(0.4)
    bench.step(**options)
    bench.until(lambda: len(bench.trials) == 3)
    assert (bench.trials[1].reason, bench.trials[1].response) == (reason, None)
    assert bench.trials[2].accepted
    assert bench.trials[2].orientation_deg == bench.trials[1].orientation_deg


def test_a_channel_that_turns_to_nan_is_left_out(bench):
    bench.until(lambda: len(bench.trials) == 2, change=lambda samples: samples[:, 5].fill(np.nan))
    assert bench.said("warning") == ["bad channels: Pz (not a number)"]
    assert bench.trials[1].accepted


def test_a_saturated_response_channel_is_rejected(bench):
    bench.until(lambda: len(bench.trials) == 2, change=lambda samples: samples[:, 0].fill(3276.7))
    assert "saturated" in bench.trials[1].reason


@pytest.mark.parametrize("action", ["disarm", "stop"])
def test_an_epoch_cut_short_still_gets_its_row(bench, action):
    bench.until(lambda: len(bench.fired) == 2)
    bench.command(action)
    assert (bench.trials[1].status, bench.trials[1].accepted) == ("delivered", False)
    assert bench.engine.summary is None if action == "disarm" else bench.engine.summary.pulses == 2


def test_pause_holds_pulses_and_keeps_the_trial_in_flight(bench):
    bench.until(lambda: len(bench.fired) == 2)
    bench.command("pause")
    bench.run(8)
    assert [trial.accepted for trial in bench.trials] == [True, True]
    bench.command("resume")
    bench.run(0.1)
    assert len(bench.fired) == 3


def test_only_some_settings_change_in_a_run(bench):
    bench.command("set", "safety.min_interval_s=1.1")
    bench.command("set", "timing.interval_s=1.1")
    assert len(bench.said("denied")) == 2
    bench.command("set", "search.max_pulses=1")
    bench.until(lambda: bench.engine.summary)
    assert bench.engine.summary.pulses == 1


@pytest.mark.parametrize(
    "spoil",
    [
        lambda samples: samples.fill(3276.7),
        lambda samples: samples.fill(np.nan),
        lambda samples: samples.__imul__(1000),
    ],
)
def test_useless_eeg_holds_pulses_until_it_recovers(bench, spoil):
    bench.run(10, change=spoil)
    assert len(bench.fired) == 1
    bench.until(lambda: sum(trial.accepted for trial in bench.trials) == 2)
    assert not bench.engine.feed.signal.bad


@pytest.mark.parametrize(("stuck", "reason"), [(slice(7, 8), ""), (slice(5, 8), "3 channels are flat or saturated")])
def test_stuck_channels_stay_out_of_the_reference_or_reject(bench, stuck, reason):
    bench.until(lambda: len(bench.trials) == 2, change=lambda samples: samples[:, stuck].fill(3276.7))
    assert bench.trials[1].reason == reason


def test_a_stall_disarms():
    bench = Bench(config({"timing.stall_s": 5})).begin()
    bench.until(lambda: bench.trials)
    while bench.armed and bench.rig.now_s < 30:
        bench.step(change=lambda samples: samples.fill(np.nan))
        bench.step()
    assert "no pulse for 5 s" in bench.said("disarmed")[0]
