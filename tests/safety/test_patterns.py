"""Patterns at the driver's interlock, judged by what reaches a coil that is not the simulated one."""

import math

import pytest

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.messages import Arm, Disarm, Heartbeat, Prepare, Pulse, PulseReport
from closedloop.core.patterns import Ability, Pattern, timing_in_words
from closedloop.core.target import Target
from closedloop.safety.device import Device, RefusedError
from closedloop.safety.interlock import Interlock
from drivers.ledger import FileLedger

PAIR, TRIPLET = (0, 0.003), (0, 0.01, 0.02)
THETA = tuple(round(0.2 * burst + 0.02 * place, 6) for burst in range(200) for place in range(3))
BASE = {"motor_threshold": 50, "max_intensity": 100, "train_pause_s": 5, "min_interval_s": 0.01}
EDGES = Ability(name="edges", timed_by="host", ratio=None)


def train(rate_hz, pulses):
    return tuple(round(place / rate_hz, 6) for place in range(pulses))


def approved(offsets_s, ceiling=120, count=100, interval_s=None, **limits):
    interval_s = interval_s or offsets_s[-1] + 0.01
    entry = {"offsets_s": offsets_s, "max_percent_mt": ceiling, "min_interval_s": interval_s, "max_count": count}
    return BASE | {"patterns": [entry]} | limits


class Coil(Device):
    def __init__(self, limits, abilities=(EDGES,)):
        self.info = DeviceInfo(
            name="test",
            simulated=False,
            intensity_unit="%",
            max_intensity=100,
            limits=Limits(**limits),
            abilities=abilities,
            nerve_clear_s=(0.004, 0.004),
        )
        self.fired, self.nerves, self.fails_at, self.error = [], [], None, OSError("gone")

    def fire(self, fire_s, target, sham):
        if len(self.fired) == self.fails_at:
            raise self.error
        self.fired.append(fire_s)
        return fire_s

    def trigger_nerve(self, at_s):
        self.nerves.append(at_s)


class Rig:
    def __init__(self, own, daemons=None, ledger=None, now=0.0, **coil):
        self.coil, self.limits, self.now, self.count = Coil(own, **coil), Limits(**(daemons or own)), now, 0
        self.gate, self.fired = Interlock(self.coil, "boot", ledger), self.coil.fired
        self.arm()

    def beat(self):
        return self.gate.handle(Heartbeat(link="one", limits=self.limits, device=self.coil.info), self.now)

    def arm(self):
        self.beat()
        self.gate.handle(Arm(token=self.gate.state.token, deadline_s=self.now + 1), self.now)

    def wait_until(self, time_s):
        while self.now < time_s:
            self.now = min(time_s, self.now + 0.5)
            self.beat()

    def give(self, offsets_s=(0,), doses=50, at_s=None, between=lambda: [], late_s=lambda: 0, **more):
        at_s = self.now + 0.05 if at_s is None else at_s
        self.wait_until(at_s - 0.03)
        targets = [Target(intensity=each) for each in (doses if isinstance(doses, list) else [doses] * len(offsets_s))]
        pattern = Pattern(offsets_s=offsets_s, targets=targets) if len(offsets_s) > 1 else None
        self.count += 1
        times = {"fire_s": at_s, "deadline_s": at_s + 0.002}
        pulse = Pulse(id=self.count, token=self.gate.state.token, target=targets[-1], pattern=pattern, **times, **more)
        answers = self.gate.handle(pulse, self.now)
        while self.gate.pending:
            self.wait_until(self.gate.due_s)
            answers += self.gate.fire(lambda due_s: due_s + late_s()) + between()
        return next(answer for answer in answers if isinstance(answer, PulseReport))


@pytest.mark.parametrize("offsets_s", [PAIR, TRIPLET, train(10, 40), THETA], ids=len)
def test_an_approved_pattern_fires_at_its_offsets(offsets_s):
    rig = Rig(approved(offsets_s))
    assert rig.give(offsets_s, at_s=1.0) == PulseReport(id=1, status="delivered", fired_s=1.0)
    assert rig.fired == pytest.approx([1 + each for each in offsets_s])


@pytest.mark.parametrize("strict", ["driver", "protocol"])
@pytest.mark.parametrize(
    ("limits", "doses", "reason"),
    [
        (BASE, 50, "not among the approved"),
        (approved((0, 0.003001)), 50, "not among the approved"),
        (approved((0, 0.003, 0.006)), 50, "not among the approved"),
        (approved(PAIR, [80, 120]), [40.1, 60], "pulse 1 of the pattern is 80.2%"),
        (approved(PAIR, [80, 120]), [40, 60.1], "pulse 2 of the pattern"),
        (approved(PAIR, 200), [70, 50], "above max_percent_mt 130"),
        (approved(PAIR, max_intensity=55), [56, 50], "max_intensity"),
        (approved(PAIR), [math.nan, 50], "intensity is nan"),
        (approved(PAIR, max_pulses=1), 50, "do not fit"),
        (approved(PAIR, motor_threshold=40), 50, "125.0%"),
    ],
)
def test_a_pattern_that_either_side_does_not_approve_never_fires(strict, limits, doses, reason):
    loose = approved(PAIR, 200, max_percent_mt=200)
    rig = Rig(limits, loose) if strict == "driver" else Rig(loose, limits)
    assert reason in rig.give(PAIR, doses).reason
    assert (rig.fired, rig.gate.armed) == ([], False)


def test_a_pattern_needs_a_threshold_on_both_sides():
    without = approved(PAIR, motor_threshold=None)
    with pytest.raises(InputError, match="needs a motor threshold"):
        Rig(without)
    assert "needs a motor threshold" in Rig(approved(PAIR), without).give(PAIR).reason


def test_the_drivers_ceiling_goes_by_the_lower_threshold_of_the_session():
    rig = Rig(approved(PAIR, 80), approved(PAIR, 130, motor_threshold=35))
    assert "above the approved 80%" in rig.give(PAIR, 39).reason


def test_an_unapproved_pattern_is_not_set_on_the_stimulator():
    rig, pattern = Rig(BASE), Pattern(offsets_s=PAIR, targets=[Target(intensity=50)] * 2)
    rig.coil.prepare_pattern = pytest.fail
    rig.gate.handle(Prepare(token=rig.gate.state.token, target=pattern.targets[0], pattern=pattern), 0.0)
    assert not rig.gate.armed


def test_a_pattern_is_prepared_only_once_the_measured_threshold_has_arrived():
    rig, prepared = Rig(approved(PAIR), approved(PAIR, motor_threshold=None)), []
    rig.coil.prepare_pattern, pattern = prepared.append, Pattern(offsets_s=PAIR, targets=[Target(intensity=50)] * 2)
    prepare = Prepare(token=rig.gate.state.token, target=pattern.targets[0], pattern=pattern)
    rig.gate.handle(prepare, 0.0)
    assert (rig.gate.armed, rig.gate.state.ready, prepared) == (True, None, [])
    rig.limits = rig.limits.replace(motor_threshold=45)
    rig.beat()
    rig.gate.handle(prepare, 0.0)
    assert (rig.gate.state.ready_pattern, prepared) == (pattern, [pattern])


def test_a_device_that_declares_no_pattern_gives_none():
    rig = Rig(approved(PAIR), abilities=())
    assert "gives only single pulses" in rig.give(PAIR).reason
    assert rig.fired == []


@pytest.mark.parametrize("then", [(0,), PAIR])
@pytest.mark.parametrize(("after_s", "status"), [(3.99, "refused"), (4.0, "delivered")])
def test_nothing_follows_a_pattern_within_its_interval(then, after_s, status):
    rig = Rig(approved(PAIR, interval_s=4))
    rig.give(PAIR, at_s=1.0)
    assert rig.give(then, at_s=1.0 + after_s).status == status


def test_a_pattern_is_given_no_more_often_than_its_count():
    rig = Rig(approved(PAIR, count=2))
    assert [rig.give(PAIR, at_s=at_s).status for at_s in (1, 3, 5)] == ["delivered", "delivered", "refused"]
    rig.arm()
    assert rig.give(at_s=7).status == "delivered"


@pytest.mark.parametrize(
    ("rate_hz", "percent", "longest_s"), [(5, 100, 10), (10, 120, 4.2), (20, 110, 1.6), (25, 130, 0.24)]
)
def test_an_approved_train_still_obeys_the_table(rate_hz, percent, longest_s):
    for more, status in ((1, "delivered"), (2, "refused")):
        offsets_s = train(rate_hz, round(rate_hz * longest_s) + more)
        assert Rig(approved(offsets_s, 130)).give(offsets_s, percent / 2).status == status


def test_an_uneven_train_or_one_with_a_burst_in_it_is_a_train_too():
    uneven = tuple(round(each + 0.001 * (place % 2), 6) for place, each in enumerate(train(5, 60)))
    for offsets_s in (uneven, tuple(sorted((*train(5, 60), 6.01)))):
        assert "may last" in Rig(approved(offsets_s)).give(offsets_s).reason


@pytest.mark.parametrize(("after_s", "status"), [(4.9, "refused"), (5.0, "delivered")])
def test_the_pause_follows_a_train_whatever_its_approval_says(after_s, status):
    rig = Rig(approved(train(10, 11)))
    rig.give(train(10, 11), at_s=1.0)
    assert rig.give(at_s=2.0 + after_s).status == status


def test_pairs_cannot_add_up_to_a_train_that_is_too_long():
    rig = Rig(approved((0, 0.1)))
    while rig.give((0, 0.1), at_s=1 + 0.2 * rig.count).status == "delivered":
        pass
    assert 4.8 < rig.fired[-1] - rig.fired[0] <= 5.0


def test_bursts_cannot_add_up_to_a_longer_burst():
    rig = Rig(approved(TRIPLET))
    rig.give(TRIPLET, at_s=1.0)
    assert "after the last pattern" in rig.give(TRIPLET, at_s=1.055).reason


@pytest.mark.parametrize("cause", ["disarm", "fault", "late", "error", "refusal", "threshold"])
def test_a_pattern_that_is_cut_short_stops_counts_whole_and_disarms(cause):
    rig = Rig(approved(train(10, 20), max_pulses=30))

    def between():
        if len(rig.fired) < 3 or not rig.gate.armed:
            return []
        rig.coil.fault = lambda: "hot" * (cause == "fault")
        rig.limits = rig.limits.replace(motor_threshold=30 if cause == "threshold" else 50)
        return rig.gate.handle(Disarm(reason="by hand"), rig.now) if cause == "disarm" else rig.beat()

    rig.coil.fails_at = 3 if cause in ("error", "refusal") else None
    rig.coil.error = RefusedError("not charged", late=True) if cause == "refusal" else rig.coil.error
    report = rig.give(train(10, 20), between=between, late_s=lambda: 0.003 * (cause == "late" and len(rig.fired) == 3))
    assert (report.status, len(rig.fired), rig.gate.armed) == ("unconfirmed", 3, False)
    assert "cut short after 3" in report.reason
    rig.coil.fault, rig.coil.fails_at, rig.limits = str, None, rig.limits.replace(motor_threshold=50)
    rig.wait_until(20)
    rig.arm()
    assert "the 10 left of the budget" in rig.give(train(10, 20), 30).reason


def test_a_driver_that_dies_in_a_pattern_counts_it_whole(tmp_path):
    limits = approved(train(10, 20), count=1, interval_s=30)
    rig = Rig(limits, ledger=FileLedger(tmp_path / "ledger.json", False))
    with pytest.raises(ZeroDivisionError):
        rig.give(train(10, 20), between=lambda: [1 / 0])
    ledger = FileLedger(tmp_path / "ledger.json", False)
    pulses, last_s = ledger.spent()
    again = Rig(limits, ledger=ledger, now=last_s)
    assert pulses == 20
    assert "after the last pattern" in again.give(at_s=last_s + 29).reason
    again.arm()
    assert "max_count" in again.give(train(10, 20), at_s=last_s + 31).reason


@pytest.mark.parametrize("nerve_s", [-0.025, 0.01])
def test_the_nerve_is_triggered_at_its_offset(nerve_s):
    rig = Rig(BASE)
    assert rig.give(at_s=1.0, nerve_s=nerve_s).status == "delivered"
    assert (rig.fired, rig.coil.nerves) == ([1.0], [pytest.approx(1 + nerve_s)])


def test_a_pulse_that_is_missed_after_the_nerve_is_a_fault_and_not_a_chance():
    rig = Rig(BASE)
    report = rig.give(nerve_s=-0.025, late_s=lambda: 0.01 * len(rig.coil.nerves))
    assert (report.status, report.late, rig.fired, rig.gate.armed) == ("refused", False, [], False)


@pytest.mark.parametrize("nerve_s", [0.0, 0.002, -1.0, math.nan])
def test_a_nerve_time_that_the_driver_cannot_keep_is_refused(nerve_s):
    rig = Rig(BASE)
    assert (rig.give(nerve_s=nerve_s).status, rig.coil.nerves) == ("refused", [])


def test_patterns_in_words():
    assert [timing_in_words(each) for each in (PAIR, TRIPLET, THETA)] == [
        "2 pulses 3 ms apart",
        "3 pulses at 100 Hz",
        "600 pulses over 39.84 s (200 bursts of 3 at 50 Hz, at least 200 ms apart)",
    ]
