import mne
import numpy as np
import pytest
from scipy.interpolate import pchip_interpolate

import closedloop
from closedloop.core.channels import Stream
from closedloop.measures.onset import OnsetFinder
from closedloop.measures.tep.published import PublishedTep
from closedloop.settings.rig import OnsetSettings
from closedloop.stages.epoch import Epoch
from tests.subjects import Planted, config

LABELS = ["Fz", "FC1", "Cz", "Pz"]


def measure(data, rate_hz=1000, labels=LABELS, **overrides):
    settings = config({f"tep.{key}": value for key, value in overrides.items()})
    stream = Stream.from_labels("test", rate_hz, labels)
    return PublishedTep(settings.tep, stream).measure(Epoch(data, stream, data.shape[1] // 2), settings.tep)


def noise(channels=4, samples=1201):
    return np.random.default_rng(0).normal(0, 8, (channels, samples))


def test_response_matches_a_pipeline_built_from_mne():
    data = noise(samples=6001) + 3000
    time_ms = np.arange(-3000, 3001) / 5
    cut = (time_ms >= -2) & (time_ms <= 8)
    data[:, cut] += 9000
    peer = data.copy()
    peer[:, cut] = pchip_interpolate(time_ms[~cut], data[:, ~cut], time_ms[cut], axis=1)
    epochs = mne.EpochsArray(peer[None], mne.create_info(LABELS, 5000, "eeg"), tmin=-0.6, verbose="error")
    epochs.filter(1, 45, method="iir", iir_params={"order": 3, "ftype": "butter"}, verbose="error")
    epochs.apply_baseline((-0.5, -0.01), verbose="error").set_eeg_reference(verbose="error")
    trace = epochs.get_data(picks="FC1")[0, 0]
    expected = trace[(time_ms >= 15) & (time_ms <= 25)].max() - trace[(time_ms >= 35) & (time_ms <= 45)].min()
    assert measure(data, 5000).response == pytest.approx(expected, rel=0.02)  # MNE pads the epoch's ends differently


def test_a_25_hz_wave_gives_its_closed_form():
    data = np.zeros((4, 1201))
    data[1] = 4 * np.cos(2 * np.pi * 25 * (np.arange(-600, 601) - 20) / 1000)
    warped = np.tan(np.pi * np.array([1, 25, 45]) / 1000)
    gain = 1 / (1 + ((warped[1] ** 2 - warped[0] * warped[2]) / (warped[1] * (warped[2] - warped[0]))) ** 6)
    response = measure(data, bridge_s=[0, 0], epoch_s=[-0.59, 0.59]).response  # the wave is 0 at those ends
    assert response == pytest.approx(8 * gain * 3 / 4, rel=0.01)


def test_a_blink_in_any_channel_rejects_and_the_threshold_is_a_setting():
    data = noise()
    data[0, 200:400] += 200 * np.hanning(200)
    assert "Fz" in measure(data).rejection
    assert measure(data).response is None
    assert not measure(data, reject_uv=300).rejection


def test_trigger_and_ecg_stay_out_of_the_reference():
    more = np.vstack([noise(), np.full(1201, -8191999.0), 100 * noise(1)])
    assert measure(more, labels=[*LABELS, "Trig1", "ECG"]).response == pytest.approx(measure(noise()).response)


@pytest.mark.parametrize(
    ("options", "source", "lag_s"),
    [
        ({"extra": ["Trig1"], "artefact_uv": 3000}, "trigger", 0.043),
        ({"artefact_uv": 3000}, "artefact", 0.043),
        ({}, "driver", 0),
    ],
)
def test_the_pulse_is_timed_by_the_best_source_there_is(options, source, lag_s):
    subject = Planted(lag_s=lag_s, **options)
    result = closedloop.simulate(config({"search.max_pulses": 12}), subject=subject)
    assert {trial.onset_source for trial in result.trials} == {source}
    assert all(trial.accepted for trial in result.trials)
    true_s = [onset_s + lag_s for onset_s, _ in subject.pulses]
    np.testing.assert_allclose([trial.onset for trial in result.trials], true_s, atol=0.00051)


def test_a_named_source_that_shows_no_pulse_rejects_the_trial():
    result = closedloop.simulate(config({"onset.source": "artefact", "safety.max_pulses": 2}), subject=Planted())
    assert [trial.reason for trial in result.trials] == ["the pulse shows in no artefact"] * 2


@pytest.mark.parametrize(("artefact_uv", "code", "found"), [(3000, None, ("artefact", 640)), (0, 4, ("trigger", 700))])
def test_a_tasks_trigger_code_is_not_the_pulse(artefact_uv, code, found):
    data = np.vstack([noise(), np.full(1201, -1.0)])
    data[4, 590:600], data[4, 700:710] = 17, 4
    data[:4, 640:643] += artefact_uv
    stream = Stream.from_labels("test", 1000, [*LABELS, "Trig1"])
    assert OnsetFinder(OnsetSettings(trigger_code=code), stream).find(Epoch(data, stream, 600), []) == found


def test_one_popping_electrode_is_not_the_artefact():
    data = noise()
    data[2, 640:] += 3000
    stream = Stream.from_labels("test", 1000, LABELS)
    assert OnsetFinder(OnsetSettings(), stream).find(Epoch(data, stream, 600), []) == ("driver", 600)
