import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from closedloop.dsp import head
from closedloop.dsp.clock import SampleClock
from closedloop.dsp.ring import Ring


@given(st.lists(st.integers(1, 40), min_size=1, max_size=20), st.integers(1, 3))
def test_ring_holds_the_newest_samples(sizes, step):
    ring, everything = Ring(25, 2), np.arange(2 * sum(sizes), dtype=np.float32).reshape(-1, 2)
    for block in np.split(everything, np.cumsum(sizes)[:-1]):
        ring.append(block)
    np.testing.assert_array_equal(ring.read(ring.start, ring.end, step), everything[-25:][::step])
    with pytest.raises(IndexError):
        ring.read(ring.start - 1, ring.end)


def play(clock, sizes, stamp):
    ends = np.cumsum(sizes)
    return [
        gap for size, end in zip(sizes, ends, strict=True) if (gap := clock.update(end - size, end - 1, stamp(end - 1)))
    ]


@pytest.mark.slow
def test_clock_follows_a_true_rate_for_an_hour():
    rng, clock = np.random.default_rng(0), SampleClock(1000)
    assert not play(clock, [50] * 72_000, lambda index: 7 + index / 1000.012 + rng.exponential(0.001))
    assert clock.index(7 + 3_600_000 / 1000.012) == pytest.approx(3_600_000, abs=0.5)


def test_clock_learns_a_rate_that_is_half_a_percent_off():
    clock = SampleClock(1000)
    assert not play(clock, [20] * 2000, lambda index: index / 995)
    assert clock.rate_hz == pytest.approx(995, abs=0.05)


@pytest.mark.parametrize(("rate_hz", "size"), [(5000, 5), (1000, 20), (160, 8)])
def test_twenty_missing_milliseconds_are_a_gap_at_the_right_sample(rate_hz, size):
    rng, clock, at = np.random.default_rng(0), SampleClock(rate_hz), 5 * rate_hz
    gaps = play(clock, [size] * (2 * at // size), lambda i: i / rate_hz + 0.02 * (i >= at) + rng.exponential(0.0005))
    assert [gap.index for gap in gaps] == [at]
    assert gaps[0].length_s == pytest.approx(0.02, abs=0.001)
    assert clock.time_s(2 * at) == pytest.approx(10.02, abs=0.001)


@pytest.mark.parametrize("seed", range(20))
def test_uneven_blocks_with_bursty_stamps_are_no_gap(seed):
    rng = np.random.default_rng(seed)
    assert not play(SampleClock(125), rng.integers(1, 12, 3000), lambda index: index / 125 + rng.uniform(0, 0.04))


def test_a_stall_that_is_caught_up_is_no_gap():
    assert not play(SampleClock(1000), [10] * 1000, lambda i: 5.6 + (i - 5000) / 1e5 if 5000 <= i < 5600 else i / 1000)


@pytest.mark.parametrize("step_s", [10, 0.1, 0.02])
def test_stamps_that_step_back_are_reported(step_s):
    [gap] = play(SampleClock(1000), [10] * 1500, lambda index: index / 1000 - step_s * (index >= 3000))
    assert (gap.index, gap.length_s) == (3000, pytest.approx(-step_s))


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("jitter_s", [0.008, 0.02])
def test_a_gap_among_jittery_stamps_is_suspected_at_once_and_found_once(jitter_s, seed):
    rng, clock = np.random.default_rng(seed), SampleClock(1000)
    gaps, doubts = [], []
    for end in range(20, 12_000, 20):
        gaps.append(clock.update(end - 20, end - 1, end / 1000 + 0.02 * (end > 6000) + rng.uniform(0, jitter_s)))
        doubts.append(clock.in_doubt or any(gaps))
    [gap] = filter(None, gaps)
    assert abs(gap.index - 6000) <= 100
    assert all(doubts[314:])
    assert np.mean(doubts[50:299]) < 0.05


def test_a_radial_dipole_peaks_under_its_electrode():
    labels = ["Fz", "C3", "Cz", "C4", "Pz", "T7", "CP1"]
    outward = head.directions(["C3"])
    field = head.lead_field(labels, head.cortex_mm(outward))[:, 0] @ outward[0]
    assert [labels[index] for index in np.argsort(-field)[:2]] == ["C3", "CP1"]
