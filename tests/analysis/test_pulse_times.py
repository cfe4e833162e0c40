"""When the pulses were, in files and live."""

import mne
import numpy as np
import pytest
from scipy.io import loadmat

import closedloop
from closedloop import InputError, analysis
from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.core.channels import Stream
from closedloop.measures.onset import OnsetFinder
from closedloop.offline.survey import describe_survey, survey
from closedloop.settings.rig import EegSettings, OnsetSettings
from closedloop.sources.files import open_recording
from closedloop.sources.files.through_mne import from_raw
from closedloop.sources.sightings import Sightings
from closedloop.stages.epoch import Epoch
from tests.pulsed import LABELS, PULSES_S, eeg, load, raw_of, with_artefacts
from tests.subjects import Planted, config

ERRORS_S = {
    "early": -0.02,
    "late": 0.012,
    "very early": -0.12,
    "jitter": np.random.default_rng(0).uniform(-0.04, 0.04, 12),
    "drift": 0.003 * PULSES_S,
}


@pytest.mark.parametrize("rate_hz", [250, 5000])
@pytest.mark.parametrize("error", ERRORS_S)
@pytest.mark.parametrize("text", ["TMS", "S1"])
def test_markers_that_are_off_are_moved_to_the_artefact(rate_hz, error, text):
    _, times_s, said = load(raw_of(eeg(rate_hz), rate_hz, **{text: PULSES_S + ERRORS_S[error]}))
    assert times_s == pytest.approx(PULSES_S, abs=max(0.002, 1 / rate_hz) + 1e-9)
    assert "moved to it" in said


def test_right_markers_stay_with_no_word_even_if_clipped_or_resampled():
    raw = raw_of(eeg(), TMS=PULSES_S)
    assert load(raw)[1:] == (pytest.approx(PULSES_S), "")
    assert load(raw_of(eeg().clip(-300, 300), TMS=PULSES_S))[1:] == (pytest.approx(PULSES_S), "")
    assert load(raw.resample(250, verbose="error"))[2] == ""


def test_the_check_can_be_turned_off():
    assert load(raw_of(eeg(), TMS=PULSES_S - 0.02), realign=False)[1] == pytest.approx(PULSES_S - 0.02)


@pytest.mark.parametrize("onsets_s", [PULSES_S + 0.4, PULSES_S - 1, PULSES_S / 2, PULSES_S / 1000, PULSES_S * 1.024])
def test_markers_on_another_clock_are_refused(tmp_path, onsets_s):
    np.savetxt(tmp_path / "events.txt", onsets_s, header="onset", comments="")
    with pytest.raises(InputError, match="markers do not fit its artefacts"):
        load(raw_of(eeg()), files=str(tmp_path / "events.txt"))


def test_extra_markers_are_left_out_and_a_pulse_with_none_is_in_no_trial():
    marked_s = np.r_[np.delete(PULSES_S, 4), PULSES_S[7] + 1, PULSES_S[9] + 0.06]
    person, times_s, said = load(raw_of(eeg(), TMS=marked_s))
    assert times_s == pytest.approx(np.delete(PULSES_S, 4))
    assert times_s[3] + person.reach[3, 1] / 1000 < PULSES_S[4] < times_s[4] + person.reach[4, 0] / 1000
    assert all(part in said for part in ("1 of 13 markers have no artefact", "have no marker", "share an artefact"))


@pytest.mark.parametrize("name", ["sham", "control"])
def test_a_condition_with_no_artefact_is_kept_and_moves_with_the_rest(name):
    raw = raw_of(eeg(pulses_s=PULSES_S[::2]), real=PULSES_S[::2] - 0.02, **{name: PULSES_S[1::2] - 0.02})
    assert load(raw, marker=["real", name])[1] == pytest.approx(PULSES_S)


@pytest.mark.parametrize(
    ("delay_s", "size_uv"), [(0.1, 800), (0.5, 4000), (1.5, 1500), (np.linspace(0.2, 0.9, 12), 1000), (-0.06, 400)]
)
@pytest.mark.parametrize("markers", [{}, {"TMS": PULSES_S - 0.02}])
def test_a_recharge_is_no_pulse_and_is_bridged(delay_s, size_uv, markers):
    raw = raw_of(with_artefacts(eeg(), 1000, PULSES_S + delay_s, size_uv), **markers)
    person, times_s, said = load(raw)
    assert (times_s, "12 other artefacts" in said) == (pytest.approx(PULSES_S), True)
    at = round(1000 * np.ravel(delay_s)[0])
    assert np.abs(person.read(0, at - 5, at + 5)[:-1]).max() < 60
    assert survey(from_raw(raw, "raw", EegSettings())).artefacts == 12


@pytest.mark.parametrize("fill", ["line", "zero"])
def test_data_whose_artefact_was_cut_out_keeps_its_markers(fill):
    data = with_artefacts(eeg(), 1000, PULSES_S + 0.1, 800) + np.linspace(-900, 900, 10)[:, None]
    for at in np.round(1000 * PULSES_S).astype(int):
        data[:, at - 5 : at + 11] = np.linspace(data[:, at - 5], data[:, at + 10], 16).T * (fill == "line")
    assert load(raw_of(data, S1=PULSES_S))[1] == pytest.approx(PULSES_S)


def test_an_artefact_beside_the_cut_is_named():
    data = eeg()
    for at in np.round(1000 * PULSES_S).astype(int) - 20:
        data[:, at - 2 : at + 11] = 0
    assert "an artefact remains 20 ms after" in load(raw_of(data, TMS=PULSES_S - 0.02))[2]


def test_markers_that_fall_on_the_recharge_are_refused():
    with pytest.raises(InputError, match="markers do not fit its artefacts"):
        load(raw_of(with_artefacts(eeg(), 1000, PULSES_S + 0.5, 900), TMS=PULSES_S + 0.45))


def test_epochs_and_arrays_that_were_cut_at_early_markers_are_moved():
    epochs = mne.Epochs(raw_of(eeg(), TMS=PULSES_S - 0.02), tmax=0.5, baseline=None, preload=True, verbose="error")
    _, times_s, said = load(epochs)
    assert (times_s, "20 ms after" in said) == (pytest.approx(PULSES_S), True)
    result = analysis.pathways(1e6 * epochs.get_data("eeg"), 1000, -0.2, channels=LABELS, ranks=3, sparsities=0.3)
    assert any("20 ms after" in warning for warning in result.warnings)


def test_inspect_says_where_the_artefacts_are():
    raw = raw_of(eeg(), S1=PULSES_S - 0.02, R1=PULSES_S + 1)
    lines = describe_survey(survey(from_raw(raw, "raw", EegSettings())))
    assert [line for line in lines if "begins" in line] == ["the artefact begins 20 ms after the marker 'S1'"]


def test_real_artefacts_find_their_marker_and_cleaned_teps_have_none(data):
    recording = open_recording(data / "mep/cunningham/Example Data 1.vhdr")
    marked = [round(5000 * at) for at, text in recording.markers if text.endswith("255")]
    for early in (0, 100, -60):
        found = Sightings.of([(recording.read(at - 750, at + 750).T, 750 - early) for at in marked], 5000)
        assert found.lags == pytest.approx([early] * 20, abs=7 if early else 0)
    tep = np.load(data / "tms/m1_tep_scalp.npy")
    other = next(each for each in loadmat(data / "tms/pcist_sample_tms.mat").values() if np.shape(each)[:1] == (62,))
    assert not Sightings.of([(tep[:, 850:1150], 150), (other[:, 450:750], 150)], 1000).seen.any()


@pytest.mark.parametrize("wanted", ["auto", "named"])
@pytest.mark.parametrize("source", ["trigger", "marker"])
@pytest.mark.parametrize("off", [-20, 0, 30])
@pytest.mark.parametrize("recharge_s", [0.5, 0.7])
def test_live_a_trigger_or_marker_counts_only_at_the_artefact(wanted, source, off, recharge_s):
    data = with_artefacts(eeg(pulses_s=[0.61])[:, :1200], 1000, [recharge_s], 800)
    line = (np.arange(1200) >= 610 + off) * (source == "trigger")
    epoch = Epoch(np.vstack([data, line]), Stream.from_labels("test", 1000, [*LABELS, "Trig1"]), 600)
    finder = OnsetFinder(OnsetSettings(source=source if wanted == "named" else "auto"), epoch.stream)
    found = finder.find(epoch, [610 + off])
    assert found == ("artefact" if off else source, 610)
    said = finder.disagreement(epoch, [610 + off], found)
    assert f"{abs(off)} ms {'after' if off < 0 else 'before'} the {source}" in said if off else not said


class EarlyTrigger(Planted):
    def read(self, n_samples):
        since = self.position + np.arange(n_samples) - (round(1000 * self.pulses[-1][0]) if self.pulses else np.inf)
        data = super().read(n_samples)
        data[:, -1] = (since >= 0) & (since < 10)
        return data


@pytest.mark.parametrize("source", ["trigger", "driver"])
def test_a_session_whose_triggers_are_early_is_timed_by_its_artefacts_live_or_afterwards(tmp_path, source):
    subject = EarlyTrigger(extra=["Trig1"], lag_s=0.02, artefact_uv=3000)
    settings = config({"onset.source": source, "safety.max_pulses": 4})
    closedloop.simulate(settings, subject=subject, out=tmp_path / "s")
    session, run = closedloop.load_session(tmp_path / "s"), Run(AnalysisSettings())
    person = load_people([session], run)[0]
    assert [(person.read(at, -1, 1)[0] > 2000).tolist() for at in range(4)] == [[False, True]] * 4
    told = [event.text for event in session.events if "20 ms after the trigger" in event.text]
    assert (len(told), len(run.warnings)) == ((1, 0) if source == "trigger" else (0, 1))
