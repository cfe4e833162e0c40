import numpy as np
import pytest

from closedloop.bridges.clock import CountClock
from closedloop.bridges.neurone import NeurOne
from closedloop.bridges.turbolink import TurboLink
from closedloop.rig.bridge_checks import judge_counts, judge_scale
from closedloop.settings.rig import EegSettings
from closedloop.sources.bridged import Bridge, Counts, GapFiller
from closedloop.stages.signal import Signal
from simulators.emulators.amplifiers import NeurOneEmulator, TurboLinkEmulator
from tests.bridges.wiring import Wire, noise

RATE_HZ = 5000
both = pytest.mark.parametrize("kind", ["neurone", "turbolink"])


def emulator_of(kind, wire, channels=9, **options):
    if kind == "neurone":
        return NeurOneEmulator(wire.send, RATE_HZ, range(1, channels + 1), **options)
    return TurboLinkEmulator(wire.send, per_packet=5, **options)


def flowing(kind):
    """With 200 packets sent, and nothing kept of them."""
    wire = Wire(NeurOne("eeg") if kind == "neurone" else TurboLink("eeg", rate_hz=RATE_HZ))
    emulator = emulator_of(kind, wire)
    wire.play(emulator, noise(1000, 9), RATE_HZ)
    wire.blocks.clear()
    return wire, emulator


@both
def test_each_mishap_is_counted_and_every_other_sample_keeps_its_time(kind):
    (wire, emulator), ramp = flowing(kind), np.tile(np.arange(500.0)[:, None], 9)
    emulator.mishaps = {210: "drop", 220: "repeat", 230: "reorder", 240: "garble"}
    zero_s = wire.now_s
    wire.play(emulator, ramp, RATE_HZ)
    kept = [at for at in range(500) if at // 5 not in (10, 30, 40)]
    assert wire.troubles() == {"gaps": 3, "lost_samples": 15, "repeated": 1, "late": 1, "malformed": 1}
    assert wire.values[:, 0] == pytest.approx(kept, abs=1e-3)
    assert wire.stamps_s == pytest.approx(zero_s + (np.array(kept) + 1) / RATE_HZ, abs=1e-6)


@pytest.mark.parametrize("lost", [0, 1, 10, 11, 100])
@pytest.mark.parametrize("block", [5, 35])
def test_the_engine_sees_a_loss_of_any_length_at_once(lost, block):
    wire, emulator = flowing("neurone")
    emulator.mishaps = dict.fromkeys(range(700, 700 + lost), "drop")
    wire.play(emulator, noise(3500, 9), RATE_HZ)
    signal, filler, clean = Signal(wire.stream, EegSettings()), GapFiller(RATE_HZ), []
    values, stamps_s = wire.values, wire.stamps_s
    for start in range(0, len(values), block):
        part = slice(start, start + block)
        signal.push(filler.fill(values[part], stamps_s[part]), stamps_s[part][-1])
        clean.append(signal.is_clean(0.3))
    assert clean[2500 // block - 1]
    assert set(clean[2500 // block :]) == {not lost}


@both
@pytest.mark.parametrize("channels", [9, 10])
def test_a_measurement_that_nothing_announced_is_a_new_stream(kind, channels):
    wire, _ = flowing(kind)
    wire.now_s += 3
    wire.play(emulator_of(kind, wire, channels), noise(1500, channels), RATE_HZ)
    assert (len(wire.layouts), len(wire.stream.channels), wire.troubles()) == (2, channels + 1, {})
    assert wire.stamps_s[-1] == pytest.approx(wire.now_s, abs=1e-6)


def test_a_start_packet_begins_a_stream_unless_the_measurement_goes_on():
    wire, emulator = flowing("neurone")
    emulator.start()
    wire.play(emulator, noise(50, 9), RATE_HZ)
    assert (len(wire.layouts), len(wire.values)) == (1, 50)
    for streams, pause_s in ((2, 0), (3, 1)):
        wire.now_s += pause_s
        (emulator := emulator_of("neurone", wire)).start()
        wire.play(emulator, noise(20, 9), RATE_HZ)
        assert (len(wire.layouts), len(wire.values), wire.troubles()) == (streams, 20, {})
    emulator.end()
    wire.relay.tick(wire.now_s + 1)
    assert not wire.is_open


@both
def test_a_wild_count_or_a_burst_of_old_packets_does_not_upset_the_stream(kind):
    wire, emulator = flowing(kind)
    emulator_of(kind, wire, first=10**9).push(noise(5, 9))
    emulator_of(kind, wire).push(noise(250, 9))
    wire.play(emulator, noise(50, 9), RATE_HZ)
    assert (len(wire.layouts), len(wire.values), wire.troubles()) == (1, 50, {"malformed": 1, "repeated": 50})


def test_a_backlog_keeps_its_age_and_a_paused_amplifier_gets_a_new_stream():
    wire, emulator = flowing("neurone")
    before_s = wire.now_s
    wire.now_s += 1
    emulator.push(noise(RATE_HZ, 9))
    assert wire.stamps_s == pytest.approx(before_s + np.arange(1, RATE_HZ + 1) / RATE_HZ, abs=1e-4)
    wire.now_s += 10
    wire.play(emulator, noise(3 * RATE_HZ, 9), RATE_HZ)
    assert (len(wire.layouts), wire.stamps_s[-1]) == (2, pytest.approx(wire.now_s, abs=1e-4))


@pytest.mark.parametrize("ppm", [-70, 0, 70])
def test_stamps_follow_a_drifting_clock_through_jitter_and_stalls(ppm):
    rng, counts = np.random.default_rng(1), np.arange(0, 300 * RATE_HZ, 50)
    true_s = 500 + counts / RATE_HZ * (1 + ppm * 1e-6)
    late_s = rng.exponential(0.001, len(counts)) + 0.2 * (rng.random(len(counts)) < 0.001)
    late_s[0] = 0.3  # it begins with a backlog
    clock, stamps_s = CountClock(RATE_HZ), []
    for count, arrived_s in zip(counts.tolist(), np.maximum.accumulate(true_s + late_s).tolist(), strict=True):
        stamps_s.append(clock.stamp(count, arrived_s))
        clock.observe(count, arrived_s)
    assert np.abs(stamps_s - true_s)[1000:].max() < 1e-4  # unfitted, the drift would come to 21 ms
    assert np.abs(np.diff(stamps_s)[100:] * RATE_HZ - 50).max() < 0.25
    assert clock.measured_hz == pytest.approx(RATE_HZ / (1 + ppm * 1e-6), rel=1e-5)


@pytest.mark.parametrize(
    ("assumed", "sd_uv", "verdict"),
    [(False, 15, "ok"), (True, 15, "warning"), (False, 1500, "warning"), (True, 0.75, "failed")],
)
def test_doctor_judges_the_scale(assumed, sd_uv, verdict):
    finding = judge_scale(Bridge(kind="neurone", scale="exg-ac", assumed=assumed), sd_uv)
    assert (finding.verdict, "--types" in finding.text) == (verdict, verdict != "ok")


def test_doctor_judges_the_counts():
    def verdicts(**counts):
        findings = judge_counts(Bridge(kind="neurone", scale=""), Counts(**counts), 1000)
        return [finding.verdict for finding in findings]

    assert verdicts(packets=9, rate_hz=1000.07) == ["ok"]
    assert verdicts(late=1, rate_hz=500, shift_ms=2) == ["warning"] * 3
