"""Pairs and bursts in the virtual subject."""

import numpy as np
import pytest

from closedloop import load_config, simulate
from simulators.subject import VirtualSubject

SMALL = {"simulation.channels": ["C3", "FC1", "FC5", "CP1", "CP5", "Cz"], "simulation.block_s": 0.1}
SMALL |= {"simulation.blinks_per_min": 0}


def subject():
    return VirtualSubject(load_config("sici", SMALL))


def mep_uv(earlier, at_s=1.0):
    """To a test pulse after pulses of `(time, thresholds)`. Their number alone decides the random draws."""
    person = subject()
    for onset_s, strength in [*earlier, (at_s, 1.2)]:
        person.stimulate(onset_s, person.truth.replace(intensity=strength * person.truth.intensity))
    emg = person.read(round((at_s + 0.06) * person.rate_hz))[:, person.channels.index("EMG FDI")]
    return np.ptp(emg[round(at_s * person.rate_hz) :])


def test_a_weak_pulse_inhibits_then_facilitates_then_does_nothing():
    alone = mep_uv([(0.2, 0.8)])
    ratios = {gap_ms: mep_uv([(1 - gap_ms / 1e3, 0.8)]) / alone for gap_ms in (1, 3, 5, 8, 20, 100)}
    assert max(ratios[1], ratios[3], ratios[5]) < 0.6 and min(ratios[8], ratios[20]) > 1.25
    assert ratios[100] == pytest.approx(1, abs=0.02)
    assert mep_uv([(0.997, 0.3)]) == pytest.approx(alone, rel=0.02)


def test_the_lasting_change_grows_with_the_bursts_at_the_trough():
    times_s = np.arange(0.1, 15, 0.002)
    phases_deg = np.degrees(np.angle(subject().network.sources(times_s)[0]))
    troughs_s = times_s[1:][np.diff(phases_deg) < -300][::2][:60]

    def after(bursts):
        """The others are too weak to count."""
        strengths = [0.8] * bursts + [0.1] * (len(troughs_s) - bursts)
        pairs = zip(troughs_s, strengths, strict=True)
        return mep_uv([(at_s + offset_s, own) for at_s, own in pairs for offset_s in (0, 0.01, 0.02)], 16.0)

    none, some, all_of_them = after(0), after(20), after(60)
    assert 1.1 * none < some < all_of_them / 1.1


@pytest.mark.parametrize(("gap_ms", "rises"), [(1, [100]), (2, [100, 102]), (3, [100, 103]), (10, [100, 110])])
def test_the_trigger_rises_for_each_pulse_that_the_rate_can_show(gap_ms, rises):
    person = subject()
    for onset_s in (0.1, 0.1 + gap_ms / 1e3):
        person.stimulate(onset_s, person.truth)
    trigger = person.read(200)[:, person.channels.index("Trigger")]
    assert set(trigger) == {0, 1} and list(1 + np.flatnonzero(np.diff(trigger) > 0)) == rises


@pytest.mark.slow
def test_the_preset_sici_finds_inhibition():
    single, pair = sorted(simulate(load_config("sici", SMALL)).summary.stages[1].conditions, key=lambda c: c.pulses)
    assert (single.pulses, pair.pulses) == (20, 40) and pair.median < 0.65 * single.median


@pytest.mark.slow
@pytest.mark.parametrize(("phase_deg", "low", "high"), [(180, 1.5, 4), (0, 0.67, 1.5)])
def test_the_preset_mu_triplets_enlarges_meps_at_the_trough_alone(phase_deg, low, high):
    brisk = {f"stages.{place}.timing": {"interval_s": 2.0, "jitter_s": 0.0} for place in (0, 2, 4)}
    brisk |= {"calibration.duration_s": 20, "stages.3.pulses": 100, "simulation.block_s": 0.04}
    stages = simulate(load_config("mu-triplets", SMALL | brisk | {"phase.target_deg": phase_deg})).summary.stages
    assert stages[3].pulses == 300 and low < stages[4].median / stages[2].median < high
