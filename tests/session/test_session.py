import json
import shutil

import mne
import numpy as np
import pytest

import closedloop
from closedloop import InputError, load_session, replay, simulate, verify
from tests.processes import rows
from tests.subjects import Planted, config


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    subject = Planted(extra=["a,b\tµ", "Trig1"], artefact_uv=2000)
    return simulate(
        config({"search.max_pulses": 6}), subject=subject, seed=5, out=tmp_path_factory.mktemp("é") / "my session"
    )


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original.folder, tmp_path / "copy")


def test_mne_reads_the_samples_and_a_marker_per_pulse(original):
    raw = mne.io.read_raw_brainvision(original.folder / "eeg.vhdr", verbose="error")
    session = load_session(original.folder)
    assert (raw.info["sfreq"], raw.ch_names[8]) == (1000, "a,b µ")
    np.testing.assert_allclose(1e6 * raw.get_data()[:9].T, session.read()[:, :9], rtol=1e-6)
    onsets = [note["onset"] for note in raw.annotations if note["description"].startswith("Stimulus")]
    np.testing.assert_allclose(onsets, [float(row["onset"]) for row in rows(original.folder)], atol=1e-6)
    jumps = np.flatnonzero(np.diff(raw.get_data()[0]) > 1e-3) + 1
    np.testing.assert_array_equal(np.round(1000 * np.array(onsets)), jumps)


def test_the_folder_holds_what_the_result_says(original):
    session = load_session(original.folder)
    assert (session.trials, session.summary, session.header.seed) == (original.trials, original.summary, 5)
    summary = json.loads((original.folder / "summary.json").read_text())
    assert (summary["pulses"], summary["best"]["orientation_deg"]) == (6, original.best.orientation_deg)
    assert {row["phase_deg"] for row in rows(original.folder)} == {"n/a"}


def test_a_session_is_never_overwritten(folder):
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    for write in (lambda: simulate(config(), out=folder), lambda: replay(folder, out=folder)):
        with pytest.raises(InputError, match="already holds a session"):
            write()
    assert before == {path.name: path.read_bytes() for path in folder.iterdir()}


def test_verify_passes_and_replay_gives_the_same_session(original, tmp_path):
    assert verify(original.folder).ok
    assert verify(original.folder).decisions > 18
    assert replay(original.folder, out=tmp_path / "again").trials == original.trials
    assert verify(tmp_path / "again").ok


def test_verify_names_the_first_trial_whose_samples_changed(original, folder):
    samples = np.fromfile(folder / "eeg.eeg", "<f4").reshape(-1, 10)
    for trial in original.trials[2:]:
        samples[round(trial.onset * 1000) + 20, 0] += 1
    samples.tofile(folder / "eeg.eeg")
    assert "trial 3 differs in response" in verify(folder).difference


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("session.json", '"seed": 5', '"seed": 6', "differs in best.orientation_deg"),
        ("events.jsonl", '"type":"pulse","id":4', '"type":"pulse","id":9', "pulse 9 differs in id"),
        ("events.jsonl", '"action":"arm"', '"action":"note"', "recorded 'operator', replayed 'note'"),
        ("trials.tsv", "\t60\t", "\t61\t", "trials.tsv, row 1"),
        ("summary.json", '"pulses": 6', '"pulses": 5', "summary.json differs in pulses"),
    ],
)
def test_verify_notices_an_edit(folder, name, old, new, message):
    text = (folder / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new))
    assert message in verify(folder).difference


def test_a_session_cut_anywhere_opens_with_its_pulse_in_flight(original, folder):
    journal = (folder / "events.jsonl").read_bytes()
    (folder / "events.jsonl").write_bytes(journal[: journal.index(b'"type":"pulse_report","id":4') + 5])
    (folder / "eeg.eeg").write_bytes(
        (folder / "eeg.eeg").read_bytes()[: round(original.trials[3].onset * 1000) * 40 + 7]
    )
    (folder / "trials.tsv").write_text("".join((folder / "trials.tsv").read_text().splitlines(keepends=True)[:4]))
    (folder / "summary.json").unlink()
    session = load_session(folder)
    assert (session.summary.stop_reason, session.summary.pulses) == ("interrupted", 4)
    assert session.trials[-1].status == "unconfirmed"
    assert session.trials[-1].onset == pytest.approx(original.trials[3].onset, abs=0.001)
    assert verify(folder).ok


def test_an_emptied_journal_does_not_verify(folder):
    (folder / "summary.json").unlink()
    for name in ("events.jsonl", "trials.tsv"):
        (folder / name).write_text("")
    assert "before the samples do" in verify(folder).difference


def test_a_newer_format_is_refused_by_name(folder):
    (folder / "session.json").write_text(
        (folder / "session.json").read_text().replace('"format": 2', '"format": 99', 1)
    )
    with pytest.raises(InputError, match="format 99"):
        load_session(folder)


def test_a_session_goes_through_another_protocol(original, tmp_path):
    result = replay(original.folder, config({"tep.reject_uv": 1e5}, "tep-map"), out=tmp_path / "map")
    assert result.stop_reason == "source_ended"
    assert result.pulses > 2
    assert {trial.orientation_deg % 10 for trial in result.trials} == {0}
    assert load_session(tmp_path / "map").header.seed == 5
    np.testing.assert_array_equal(load_session(tmp_path / "map").read(), load_session(original.folder).read())
    assert verify(tmp_path / "map").ok


def test_a_public_recording_replays_unchanged(data, tmp_path):
    path = data / "rest/eegmmidb/S001R01.edf"
    result = replay(path, config({"tep.reject_uv": 2000}), out=tmp_path / "out")
    assert result.summary.accepted > 20
    expected = 1e6 * mne.io.read_raw(path, verbose="error").get_data().T
    np.testing.assert_allclose(closedloop.load_session(tmp_path / "out").read(), expected, atol=1e-3)
