"""What a recording and its BIDS sidecars say of channels, events and breaks is obeyed."""

import json

import mne
import mne_bids
import numpy as np
import pytest

import closedloop
from closedloop.offline.survey import describe_survey, survey
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files import open_recording
from simulators.background import recorded_loop
from tests import pulsed
from tests.recordings import write_edf

LABELS = ["C3", "Cz", "C4", "Pz", "Fp1", "X1"]
SAMPLES = np.random.default_rng(0).normal(0, 10, (6, 250 * 20))


def table(path, *rows):
    path.write_text("\n".join("\t".join(row.split()) for row in rows) + "\n")


def in_data_set(root, samples=SAMPLES, **options):
    (folder := root / "sub-01/ses-a/eeg").mkdir(parents=True)
    return write_edf(folder / "sub-01_ses-a_task-tms_run-1_eeg.edf", samples, 250, LABELS, **options)


def marked_raw():
    raw = mne.io.RawArray(1e-6 * SAMPLES, mne.create_info(LABELS, 250, "eeg"), verbose="error")
    raw.set_channel_types({"Fp1": "eog", "X1": "emg"}, verbose="error")
    raw.info["bads"] = ["Pz"]
    return raw.set_annotations(mne.Annotations([1, 2, 4], [0, 0, 2], ["TMS", "EDGE boundary", "BAD_move"]))


@pytest.mark.parametrize("kind", ["BrainVision", "EEGLAB", "FIF"])
def test_a_data_set_that_mne_bids_wrote_reads_as_the_raw_it_came_from(tmp_path, kind):
    if kind == "FIF":
        marked_raw().save(path := tmp_path / "a_raw.fif", verbose="error")
    else:
        named = mne_bids.BIDSPath(subject="01", task="tms", root=tmp_path, datatype="eeg")
        path = mne_bids.write_raw_bids(marked_raw(), named, allow_preload=True, format=kind, verbose="error").fpath
    recording = open_recording(path)
    assert (recording.stream.kinds, recording.bad) == (("eeg",) * 4 + ("eog", "emg"), {3})
    assert (recording.markers[0], recording.gaps, recording.spoilt_s) == ((1, "TMS"), [500], [(4, 6)])
    np.testing.assert_allclose(recording.read(0, 5000).T, SAMPLES, atol=1e-3)
    assert {"marked bad: Pz", "1 stretches are marked bad (2.0 s)"} <= {*describe_survey(survey(recording))}


def test_the_nearest_sidecar_that_applies_is_inherited(tmp_path):
    path = in_data_set(tmp_path)
    table(tmp_path / "task-tms_channels.tsv", "name type status", "X1 MISC good", "cz EEG bad")
    table(
        tmp_path / "task-tms_events.tsv",
        "Pilot",
        "onset duration value",
        "(s) (s)",
        "3.5 n/a 7",
        "n/a 0 8",
        "1 0 boundary",
    )
    for other in ("task-rest", "task-tms_run-10", "task-tms_acq-b"):
        table(path.with_name(f"sub-01_ses-a_{other}_channels.tsv"), "name type status", "C3 EEG bad")
    recording = open_recording(path)
    assert (recording.bad, recording.stream.kinds[5]) == ({1}, "other")
    assert (recording.markers, recording.gaps) == ([(1, "boundary"), (3.5, "7")], [250])
    table(tmp_path / "sub-01/sub-01_channels.tsv", "name type status", "X1 TRIG n/a", "C4 EEG bad")
    recording = open_recording(path)
    assert (recording.bad, recording.stream.kinds[5]) == ({2}, "trigger")
    assert open_recording(path, AmplifierSettings(kinds={"X1": "emg"})).stream.kinds[5] == "emg"


@pytest.mark.parametrize("own", ["", "uV"])
def test_the_sidecars_unit_counts_where_the_file_has_none_or_a_false_one(tmp_path, own):
    path = in_data_set(tmp_path, SAMPLES / 1000, unit=own, full=0.1)
    table(tmp_path / "channels.tsv", "name type units", *(f"{label} EEG mV" for label in LABELS))
    np.testing.assert_allclose(open_recording(path).read(0, 5000).T, SAMPLES, atol=0.01)
    assert open_recording(path, AmplifierSettings(unit="uV")).read(0, 5000).std() < 0.02


def test_epochs_that_were_joined_have_gaps_between_them(tmp_path):
    path = in_data_set(tmp_path)
    (tmp_path / "task-tms_eeg.json").write_text(json.dumps({"RecordingType": "epoched", "EpochLength": 2}))
    path.with_suffix(".json").write_text(json.dumps({"EpochLength": 5}))
    assert open_recording(path).gaps == [1250, 2500, 3750]


def test_replay_and_a_background_obey_bad_channels_and_stretches(tmp_path):
    raw = marked_raw().apply_function(lambda values: values * np.where(abs(np.arange(5000) - 1250) < 250, 100, 1))
    raw.save(path := tmp_path / "a_raw.fif", verbose="error")
    loop = recorded_loop(path)
    assert (loop.channels, np.abs(loop.data).max() < 60) == (("C3", "Cz", "C4"), True)
    settings = {"stages": [{"kind": "stimulation", "pulses": 9}], "tep.channel": "C3", "tep.reject_uv": 1e4}
    closedloop.replay(path, closedloop.load_config("tep-orientation-tervo", settings), out=tmp_path / "out")
    session = closedloop.load_session(tmp_path / "out")
    assert "Pz" in session.bad_channels
    assert [event.onset for event in session.events if event.kind == "gap"] == [2, 4, 6]


def test_an_analysis_gets_the_columns_of_an_inherited_table(tmp_path):
    (folder := tmp_path / "sub-01/eeg").mkdir(parents=True)
    pulsed.raw_of(pulsed.eeg()).save(path := folder / "sub-01_task-tms_eeg.fif", verbose="error")
    rows = [f"{onset_s} 0 {number}" for number, onset_s in enumerate(pulsed.PULSES_S)]
    table(tmp_path / "task-tms_events.tsv", "onset duration effort", *rows)
    assert pulsed.load(path)[0].columns["effort"].tolist() == list(range(12))


def test_epochs_obey_their_sidecar_whatever_the_case_of_their_suffix(tmp_path):
    events = np.c_[np.round(1000 * pulsed.PULSES_S), [[0, 1]] * 12].astype(int)
    epochs = mne.Epochs(pulsed.raw_of(pulsed.eeg()), events, tmin=-0.5, baseline=None, verbose="error")
    epochs.save(path := tmp_path / "sub-01_task-tms_epo.fif", verbose="error")
    table(tmp_path / "sub-01_task-tms_channels.tsv", "name type status", "Fp1 EOG good", "Cz EEG bad")
    person = pulsed.load(path.rename(path.with_suffix(".FIF")))[0]
    assert (person.stream.kinds[0], person.bad, len(person.reach)) == ("eog", {5}, 12)
