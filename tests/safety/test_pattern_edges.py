"""Ways in which more, stronger or earlier pulses could fire than the lists of patterns allow."""

import pytest

from closedloop.core.limits import Limits
from closedloop.core.messages import Pulse
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.engine.pacing import Pacing
from closedloop.settings.stimulation import TimingSettings
from drivers.ledger import Entry
from tests.safety.test_patterns import PAIR, TRIPLET, Coil, Rig, approved, train


def pacing_of(limits):
    return Pacing(Limits(**limits), Coil(limits).info, 5000)


def pattern_of(offsets_s, intensity=50):
    return Pattern(offsets_s=offsets_s, targets=[Target(intensity=intensity)] * len(offsets_s))


@pytest.mark.parametrize(("one", "other"), [(TRIPLET, TRIPLET), (TRIPLET, (0,)), ((0,), TRIPLET)])
@pytest.mark.parametrize(("gap_s", "status"), [(0.18, "refused"), (0.99, "refused"), (1.0, "delivered")])
def test_approved_bursts_do_not_add_up_to_theta_burst(one, other, gap_s, status):
    rig = Rig(approved(TRIPLET))
    rig.give(one, at_s=1.0)
    assert rig.give(other, at_s=1.0 + one[-1] + gap_s).status == status


def test_a_fraction_of_a_microsecond_does_not_take_a_train_off_the_table():
    offsets_s = train(25, 100)
    shaved_s = tuple(each - 3e-7 * (place % 2) for place, each in enumerate(offsets_s))
    assert "may last" in Rig(approved(offsets_s)).give(shaved_s).reason


@pytest.mark.parametrize(("gap_s", "status"), [(2.001, "refused"), (2.0016, "delivered")])
def test_the_interval_counts_from_when_a_late_last_pulse_came(gap_s, status):
    rig = Rig(approved((0, 0.1), min_interval_s=2))
    rig.give((0, 0.1), at_s=1.0, late_s=lambda: 0.0015 * len(rig.fired))
    assert rig.give(at_s=1.1 + gap_s).status == status


def test_the_daemon_allows_for_a_late_last_pulse():
    pacing = pacing_of(approved((0, 0.1), min_interval_s=2))
    pacing.record(1.0, Target(intensity=50), pattern_of((0, 0.1)))
    assert pacing.wait_s(TimingSettings(tolerance_s=0.005)) > 2.005


def test_a_pulse_that_the_device_gives_late_ends_the_pattern():
    rig = Rig(approved(train(10, 5)))
    rig.coil.fire_next = lambda at_s, *more: rig.coil.fire(at_s + 0.09, *more)
    assert "cut short after 2" in rig.give(train(10, 5)).reason
    assert (len(rig.fired), rig.gate.armed) == (2, False)


def test_an_active_threshold_binds_a_pattern_until_the_resting_one_is_found():
    pacing = pacing_of(approved(PAIR, 100))
    assert pacing.pattern_refusal(pattern_of(PAIR), None) == ""
    pacing.apply_active_threshold(40, resting_follows=True)
    assert "above the approved 100%" in pacing.pattern_refusal(pattern_of(PAIR), None)


def test_an_unasked_discharge_does_not_end_a_patterns_interval():
    pacing, target = pacing_of(approved(PAIR, interval_s=30)), Target(intensity=50)
    pacing.record(1.0, target, pattern_of(PAIR))
    pacing.count_unasked(1, 2.0)
    assert "after the last pattern" in pacing.too_soon(30.9, target)


def test_after_a_restart_the_least_interval_counts_from_where_a_pattern_may_end():
    pacing, target = pacing_of(approved(train(10, 30), min_interval_s=10)), Target(intensity=50)
    pacing.record(1.0, target, pattern_of(train(10, 30)))
    pacing.restart_interval(1.5)
    assert "after the last pattern" in pacing.too_soon(13.8, target)


def test_a_new_budget_keeps_the_interval_through_a_second_restart():
    assert (0, 3000) in Entry(pulses=0, last_unix_s=1.0, armed=False, patterns=[((0, 3000), 0)]).counts()


def test_a_restarted_driver_does_not_call_an_earlier_runs_command_refused():
    rig = Rig(approved(PAIR))
    pulse = Pulse(id=1, token="earlier-1", fire_s=0.1, deadline_s=0.102, target=Target(intensity=50))
    assert [each.status for each in rig.gate.handle(pulse, 0.0)] == ["unconfirmed"]
    assert rig.gate.pending is None
