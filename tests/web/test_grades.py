"""The channels' grades, on planted faults and on real EEG."""

import mne
import numpy as np
import pytest

from closedloop.core.channels import Stream, standard_name
from closedloop.dsp.filters import block_means
from closedloop.dsp.grades import block_step, grade_channels

LABELS = ["C3", "C4", "Cz", "Pz", "Oz", "Fz", "F3", "F4", "P3", "P4", "O1", "O2"]


def graded(samples, rate_hz, labels=LABELS, **more):
    stream = Stream.from_labels("test", rate_hz, labels)
    grades = grade_channels(stream, block_means(samples, block_step(stream)), **more)
    return {standard_name(each.label): each for each in grades}


def sine(hz, rate_hz):
    return np.sin(2 * np.pi * hz * np.arange(4 * rate_hz) / rate_hz)


def band_noise(rate_hz, seed=1):
    """1 µV RMS, all of it between 20 and 100 Hz."""
    frequency_hz = np.fft.rfftfreq(4 * rate_hz, 1 / rate_hz)
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(frequency_hz)))
    noise = np.fft.irfft(phases * (frequency_hz >= 20) * (frequency_hz <= 100))
    return noise / noise.std()


def clean(rate_hz):
    return np.column_stack([2 * band_noise(rate_hz, seed) + 20 * sine(10, rate_hz) for seed in range(len(LABELS))])


@pytest.mark.parametrize("rate_hz", [250, 512, 1000, 5000])
@pytest.mark.parametrize("mains_hz", [50, 60])
def test_planted_faults_are_named_and_measured(rate_hz, mains_hz):
    samples = clean(rate_hz)
    samples[:, 0] += 30 * band_noise(rate_hz, 99)
    samples[:, 1] += 500 * sine(mains_hz + 0.1, rate_hz)
    samples[:, 2] -= 80_000
    samples[:, 3] += 15 * sine(mains_hz, rate_hz) + 30_000
    samples[:, 4] = 3000
    samples[100, 5] = np.nan
    samples[:, 6] += 300 * sine(3, rate_hz)
    grades = graded(samples, rate_hz, bad={"F4": "by the operator"})
    assert [each.verdict for each in grades.values()] == [
        *("poor: noise", "poor: mains", "poor: offset", "fair: mains, offset"),
        *("flat", "flat: missing samples", "poor: swings", "bad: by the operator"),
        *["good"] * 4,
    ]
    assert grades["C3"].noise_uv == pytest.approx(30, rel=0.1)
    assert (grades["C4"].mains_hz, grades["C4"].mains_uv) == (mains_hz, pytest.approx(500, rel=0.02))
    assert grades["Cz"].offset_mv == pytest.approx(-80, abs=0.01)


def test_a_cap_that_hums_everywhere_is_poor_everywhere():
    grades = graded(clean(1000) + 40 * sine(50, 1000)[:, None], 1000)
    assert {each.verdict for each in grades.values()} == {"poor: mains"}


def test_pulses_do_not_lower_a_grade_and_too_little_signal_gets_none():
    samples, pulses_s = clean(1000), [0.2, 0.7, 1.2, 1.7, 2.2]
    samples[[round(1000 * at_s) for at_s in pulses_s]] += 50_000
    assert {each.grade for each in graded(samples, 1000).values()} == {"poor"}
    assert {each.grade for each in graded(samples, 1000, pulses_s=pulses_s).values()} == {"good"}
    assert {each.grade for each in graded(samples[2000:], 1000).values()} == {"good"}  # one, not yet on the record
    for count in (0, 300):
        assert {each.grade for each in graded(samples[:count], 1000).values()} == {"unknown"}


def test_a_rate_too_low_for_the_mains_gives_no_figure_for_it():
    assert graded(clean(100), 100)["C3"].figures[1] == "–"


def test_clean_real_eeg_is_good_and_hum_added_to_it_is_found(data):
    files = sorted((data / "rest" / "eegmat").glob("*.edf"))
    assert files
    for file in files:
        raw = mne.io.read_raw_edf(file, verbose="error")
        for start in range(5000, 80_000, 15_000):
            samples = 1e6 * raw.get_data(start=start, stop=start + 2000).T
            assert {each.grade for each in graded(samples, 500, raw.ch_names).values()} == {"good"}, file
            samples[:, raw.ch_names.index("EEG C3")] += 30 * sine(60, 500)
            grades = graded(samples, 500, raw.ch_names)
            assert {name: each.verdict for name, each in grades.items() if each.causes} == {"C3": "poor: mains"}


def test_the_weak_mains_of_raw_american_recordings_is_found_at_60_hz(data):
    files = sorted((data / "rest" / "eegmmidb").glob("S004*.edf"))  # in the others it is hardly above the noise
    assert files
    for file in files:
        raw = mne.io.read_raw_edf(file, verbose="error")
        grades = graded(1e6 * raw.get_data(start=3000, stop=3640).T, 160, raw.ch_names)
        assert grades["C3"].mains_hz == 60, file
