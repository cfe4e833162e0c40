"""Pairs and bursts on a MagVenture and a BiStim², judged by what their emulators fired."""

import sys
from contextlib import closing, contextmanager

import pytest
from pylsl import local_clock

from closedloop import InputError, RefusedError, Target
from closedloop.core.patterns import Pattern
from closedloop.rig.conformance import conform
from closedloop.safety.guard import ability_refusal
from drivers.discharges import Discharges
from drivers.forms import SINGLE, Form, FormKeeper
from drivers.magventure_modes import Panel, setup_for
from simulators.emulators.magstim import MagstimEmulator
from simulators.emulators.magventure import MagVentureEmulator
from simulators.emulators.terminal import TtlEmulator
from tests.processes import wait_for
from tests.rigs import intensities, make_device, serving, settings_for
from tests.stalls import is_due_to_a_stall

APPROVED = {
    "limits.motor_threshold": 50,
    "limits.patterns": [{"offsets_s": [0, 0.003], "max_percent_mt": 130, "min_interval_s": 2, "max_count": 9}],
}
ONE = Target(intensity=45)


def live(test):
    terminals = pytest.mark.skipif(sys.platform == "win32", reason="needs pseudo-terminals")
    return pytest.mark.live(pytest.mark.paired(terminals(test)))


def pattern(gap_ms, *percents):
    offsets_s = tuple(round(place * gap_ms / 1000, 6) for place in range(len(percents)))
    return Pattern(offsets_s=offsets_s, targets=tuple(Target(intensity=each) for each in percents))


@contextmanager
def driven(kind, settings=APPROVED, **panel):
    """The device alone: what is approved is the interlock's business."""
    emulator = MagVentureEmulator() if kind == "magventure" else MagstimEmulator(panel.pop("named", "bistim"))
    vars(emulator).update(panel)
    with emulator, closing(make_device(kind, settings_for(emulator, settings))) as device:
        yield emulator, device


def ready(device, what):
    """Returns the fault, if one comes first."""
    several = isinstance(what, Pattern)
    device.set_armed(True)
    (device.prepare_pattern if several else device.prepare)(what)
    wait_for(lambda: device.fault() or not (device.unready_for if several else device.unready)(what), 20)
    if is_due_to_a_stall(fault := device.fault()):
        device.set_armed(False)
        wait_for(lambda: not is_due_to_a_stall(device.fault()))
        return ready(device, what)
    return fault


def give(emulator, device, what):
    """The pulses that came, as milliseconds from the first and intensity."""
    before = len(emulator.fired)
    assert ready(device, what) == ""
    (device.fire_pattern if isinstance(what, Pattern) else device.fire)(local_clock(), what, False)
    fired_s = wait_for(lambda: emulator.fired[before:])[0][0]
    wait_for(lambda: local_clock() > fired_s + 0.15)
    return [(round(1e3 * (at_s - fired_s), 3), target.intensity) for at_s, target in emulator.fired[before:]]


@live
@pytest.mark.slow
def test_a_magventure_gives_pairs_singles_and_bursts_in_turn_and_is_left_in_standard_mode():
    with driven("magventure", while_disabled="zeroes", direction=1, pair_frames=2) as (emulator, device):
        assert give(emulator, device, pattern(3, 37, 56)) == [(0, 37), (3, 56)]
        assert give(emulator, device, pattern(3, 37, 52)) == [(0, 37), (3, 52)]
        assert give(emulator, device, ONE) == [(0, 45)]
        assert give(emulator, device, pattern(10, 40, 40, 40)) == [(0, 40), (10, 40), (20, 40)]
        assert give(emulator, device, pattern(150, 50, 30)) == [(0, 50), (150, 30)]
        assert (device.unasked(), device.fault()) == (0, "")
        device.close()
        wait_for(lambda: emulator.mode == 0, 5)
        assert (emulator.waveform, emulator.direction, emulator.enabled) == (1, 1, False)


@live
def test_twin_mode_rounds_down_and_says_so_and_a_further_pair_is_unasked(caplog):
    with driven("magventure", APPROVED | {"pairs": "twin"}, waveform=0) as (emulator, device):
        device.expect_patterns([pair := pattern(2.5, 40, 61)])
        assert "second pulse of 61% at 60%" in caplog.text
        assert give(emulator, device, pair) == [(0, 40), (2.5, 60)]
        assert (emulator.mode, emulator.waveform, device.unasked()) == (2, 0, 0)
        emulator.faults.add("stray pulse")
        wait_for(lambda: device.unasked() == 2 and "nobody asked for" in device.fault())
        wait_for(lambda: emulator.mode == 0 and not emulator.enabled)


def test_twins_second_pulse_is_never_above_its_target_nor_a_whole_step_below():
    twin = Panel(3, 0, 0, 1, 2, 0, 100).abilities("twin")[0]
    pairs = [(a, b) for a in range(1, 101, 3) for b in range(1, 101) if not twin.lacks(pattern(3, a, b))]
    assert len(pairs) > 2500
    for a, b in pairs:
        form, powers = setup_for(pattern(3, a, b), twin)
        assert powers == (a,)
        assert form.second in range(20, 501, 5)
        assert 100 * b - 5 * a < a * form.second <= 100 * b


@pytest.mark.parametrize(
    ("payload", "form"),
    [  # the indices are those of MAGIC's tables
        ("09 00 03 03 00 01 03 F0 00 50", Form("dual", 2, 30)),
        ("09 00 03 03 00 01 03 04 01 50", Form("dual", 2, 10)),
        ("09 00 03 02 00 01 03 41 00 46", Form("twin", 2, 1500, 150)),
        ("09 00 01 00 00 03 02 64 00 50", Form("burst", 3, 100)),
        ("09 00 01 00 00 03 00 C3 00 50", Form("burst", 5, 5)),
        ("09 00 01 00 00 01 00 C3 00 50", SINGLE),
        ("09 00 03 01 00 01 03 00 00 50", Form("other")),
        ("09 00 03 03 00 01 03 05 01 50", Form("other")),
    ],
)
def test_a_magventures_mode_is_read(payload, form):
    assert Panel.parse(bytes.fromhex(payload)).form == form


@pytest.mark.parametrize(
    ("model", "waveform", "what", "name"),
    [
        (0, 1, pattern(3, 40, 40), None),
        (1, 1, pattern(3, 40, 40), "burst"),
        (1, 1, pattern(3, 40, 60), None),
        (1, 0, pattern(10, 40, 40, 40), None),
        (2, 1, pattern(10, 40, 40, 40), None),
        (2, 1, pattern(1, 40, 60), "dual"),
        (2, 0, pattern(1, 40, 60), None),
        (3, 1, pattern(10.2, 40, 60), None),
        (3, 1, pattern(310, 40, 60), None),
        (3, 1, pattern(20, *[40] * 5), "burst"),
        (3, 1, pattern(20, *[40] * 6), None),
    ],
)
def test_each_magventure_declares_only_what_it_has(model, waveform, what, name):
    abilities = Panel(model, 0, 0, waveform, 2, 0, 100).abilities("dual")
    assert next((each.name for each in abilities if not each.lacks(what)), None) == name


@live
@pytest.mark.parametrize(
    ("kind", "settings", "panel"),
    [
        ("magventure", {}, {}),
        ("magventure", APPROVED, {"model": 0}),
        ("magventure", APPROVED, {"unanswered": {9}}),
        ("magstim", {}, {}),
        ("magstim", APPROVED, {"named": "rapid"}),
    ],
)
def test_a_unit_with_no_pairs_or_no_approval_is_refused_them_and_gives_single_pulses(kind, settings, panel):
    with driven(kind, settings, **panel) as (emulator, device):
        assert "only single pulses" in ability_refusal(device.info, pattern(3, 40, 40))
        assert give(emulator, device, ONE) == [(0, 45)]
        assert not any(each in emulator.heard for each in (b"\xfe\x0b\x09\x01", b"A000", b"Z@"))
        assert settings or b"\xfe\x02\x09\x00" not in emulator.heard


@live
@pytest.mark.parametrize(
    ("kind", "panel"),
    [
        ("magventure", {"mode": 3, "interval_ms": 3, "intensity": 40, "second_amplitude": 60}),
        ("magstim", {"second_power": 60, "interval_ms": 3}),
        ("magstim", {"interval_ms": 0}),
    ],
)
def test_a_pair_found_at_the_start_is_a_fault_even_if_it_is_the_approved_one(kind, panel):
    with driven(kind, **panel) as (emulator, device):
        assert any(cause in ready(device, pattern(3, 40, 60)) for cause in ("not by this driver", "interval is 0"))
        stays_a_fault(emulator, device, panel)


@live
@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        ("magventure", {"interval_ms": 2}, "to dual with 2 pulses 2 ms apart"),
        ("magventure", {"mode": 2}, "to twin"),
        ("magstim", {"interval_ms": 0}, "interval is 0"),
    ],
)
def test_a_pair_changed_at_the_panel_is_a_fault_that_the_driver_does_not_undo(kind, change, cause):
    with driven(kind) as (emulator, device):
        assert ready(device, pattern(3, 40, 60)) == ""
        vars(emulator).update(change)
        assert cause in wait_for(device.fault)
        stays_a_fault(emulator, device, change)


def stays_a_fault(emulator, device, panel):
    device.set_armed(False)
    until_s = local_clock() + 1.2  # longer than a change of mode
    wait_for(lambda: local_clock() > until_s)
    pair = pattern(3, 40, 60)
    assert ready(device, pair)
    with pytest.raises(RefusedError):
        device.fire_pattern(local_clock(), pair, False)
    assert (emulator.fired, emulator.enabled) == ([], False)
    assert {name: getattr(emulator, name) for name in panel} == panel


@live
def test_a_second_amplitude_changed_at_the_panel_is_a_fault():
    with driven("magventure") as (emulator, device):
        assert ready(device, pattern(3, 40, 60)) == ""
        emulator.second_amplitude = 80
        assert "from 40 and 60 to 40 and 80%" in wait_for(device.fault)


@live
def test_neither_a_pair_nor_a_single_pulse_fires_in_the_others_mode():
    with driven("magventure") as (emulator, device):
        pair = pattern(3, 45, 60)
        assert ready(device, pair) == ""
        for _ in range(2):  # before the driver has heard of the change, and after
            with pytest.raises(RefusedError, match="change to single pulses"):
                device.fire(local_clock(), ONE, False)
            device.prepare(ONE)
        with pytest.raises(RefusedError, match="change to dual"):
            device.fire_pattern(local_clock(), pair, False)
        assert emulator.fired == []


def test_a_mode_that_is_not_taken_is_a_fault_and_is_never_held():
    keeper, dual = FormKeeper(1.0), Form("dual", 2, 30)
    assert keeper.begin(dual, SINGLE, 0.0)
    assert (keeper.check(dual, 0.5), keeper.holds(dual), keeper.holds(SINGLE)) == ("", False, False)
    assert "did not take dual with 2 pulses 3 ms apart" in keeper.check(Form("dual", 2, 31), 3.1)
    assert "not by this driver" in keeper.check(dual, 3.2)
    assert not keeper.begin(SINGLE, dual, 3.2)


@pytest.mark.parametrize(
    ("pulses", "reports", "confirmed", "unasked"),
    [
        (2, [2], True, 0),
        (2, [1, 1], True, 0),
        (2, [1, 2], True, 0),
        (2, [1], False, 0),
        (2, [2, 2], True, 2),
        (2, [1, 1, 1], True, 1),
        (3, [3], True, 0),
        (3, [3, 3], True, 3),
        (1, [2], True, 1),
    ],
)
def test_a_pattern_is_owed_its_own_reports_and_no_more(pulses, reports, confirmed, unasked):
    discharges = Discharges()
    discharges.ask(0, pulses)
    for count in reports:
        discharges.report(count, 0.05)
    assert (discharges.confirmed.is_set(), discharges.unasked) == (confirmed, unasked)


@live
@pytest.mark.slow
def test_a_bistim_gives_pairs_and_singles_no_faster_than_one_in_4_s():
    with driven("magstim") as (emulator, device):
        assert give(emulator, device, pattern(2.5, 40, 20)) == [(0, 40), (2.5, 20)]
        assert give(emulator, device, ONE) == [(0, 45)]
        assert give(emulator, device, pattern(120, 45, 60)) == [(0, 45), (120, 60)]
        first_s, _, second_s, third_s, _ = (at_s for at_s, _ in emulator.fired)
        assert min(second_s - first_s, third_s - second_s) >= 4 == device.info.recharge_s
        assert (device.unasked(), b"C000" in emulator.heard) == (0, False)
        assert "cannot be 0.5 ms apart" in ability_refusal(device.info, pattern(0.5, 40, 60))
        device.set_armed(False)
        wait_for(lambda: (emulator.second_power, emulator.high_resolution, emulator.enabled) == (0, False, False))


@live
@pytest.mark.slow
def test_a_magventure_with_an_approved_pair_conforms():
    with MagVentureEmulator() as emulator, serving("magventure", settings_for(emulator, APPROVED)) as endpoint:
        assert [each for each in conform(endpoint, 40) if each.verdict != "ok"] == []
    assert intensities(emulator) == [40] * 4


@live
@pytest.mark.parametrize("kind", ["magventure", "magstim"])
def test_the_nerves_edge_goes_to_its_own_port(kind):
    with TtlEmulator(1) as nerve, driven(kind, {"nerve.port": nerve.driver_settings["trigger.port"]}) as (coil, device):
        assert ability_refusal(device.info, None, -0.025) == ready(device, ONE) == ""
        device.trigger_nerve(local_clock())
        assert (wait_for(lambda: intensities(nerve)), coil.fired) == ([1], [])
        nerve.faults.add("unplugged")
        assert "nerve port" in wait_for(device.fault)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "needs a trigger"),
        ({"trigger.port": "box"}, "of its own"),
        ({"trigger.port": "b", "port": "box"}, "of its own"),
    ],
)
def test_a_nerve_needs_a_trigger_and_a_port_of_its_own(settings, cause):
    with pytest.raises(InputError, match=cause):
        make_device("magventure", {"port": "line", "nerve.port": "box", **settings})
