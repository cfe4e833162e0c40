"""Labs' own recordings. Tests 19 to 24 are failures that labs have reported."""

import json
import os
import tracemalloc
from pathlib import Path

import mne
import numpy as np
import pybv
import pytest
import pyxdf
from scipy.io import loadmat

import closedloop
from closedloop import InputError
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files import open_recording
from closedloop.sources.pulses import artefact_onsets
from tests.processes import cli
from tests.recordings import write_edf, write_xdf, xdf_stream
from tests.scalp import TEN_TWENTY

LABELS = ["C3", "Cz", "C4", "Pz"]
SHORT = {"stages": [{"kind": "stimulation", "pulses": 2}], "tep.channel": "C3", "tep.reject_uv": 1e4}


def noise(channels, samples):
    return np.random.default_rng(0).normal(0, 10, (channels, samples))


def brainvision(folder, data, rate_hz=500, labels=LABELS, events=None):
    pybv.write_brainvision(
        data=1e-6 * data, sfreq=rate_hz, ch_names=labels, fname_base="old", folder_out=folder, events=events
    )
    return folder / "old.vhdr"


def whole(recording):
    return recording.read(0, recording.samples).T


@pytest.mark.slow
def test_every_public_recording_opens_as_its_own_reader_has_it(data):
    paths = [
        path for suffix in ("vhdr", "ahdr", "edf", "bdf", "set", "fif") for path in data.glob(f"formats/*/*.{suffix}")
    ]
    assert len(paths) > 35
    for path in paths:
        if "epochs" in path.name:
            with pytest.raises(InputError, match="holds epochs"):
                open_recording(path)
            continue
        recording, raw = open_recording(path), mne.io.read_raw(path, preload=True, verbose="error")
        assert (recording.stream.rate_hz, recording.samples) == (raw.info["sfreq"], raw.n_times), path
        assert [text for _, text in recording.markers] == list(raw.annotations.description), path
        eeg = [at for at in recording.stream.of_kind("eeg") if raw._orig_units.get(raw.ch_names[at], "V")[-1] == "V"]
        np.testing.assert_allclose(whole(recording)[eeg], 1e6 * raw.get_data()[eeg], 1e-5, 1e-3, err_msg=str(path))


def test_the_scale_is_that_of_eeglab_and_pieces_fit_together(data):
    for name, reference in (("test.bdf", "test_bdf_eeglab.mat"), ("test.edf", "test_edf_eeglab.mat")):
        recording = open_recording(data / "formats/edf_bdf" / name)
        np.testing.assert_allclose(
            whole(recording)[:64], loadmat(data / "formats/edf_bdf" / reference)["data"][:64], atol=0.01
        )
    mixed = open_recording(data / "formats/edf_bdf/test_uneven_samp.edf")
    assert np.abs(mixed.read(4321, 4700).T - whole(mixed)[:, 4321:4700]).max() < 0.02 * np.ptp(whole(mixed))


@pytest.mark.parametrize(
    ("name", "markers"), [("minimal", 9), ("clock_resets", 175), ("eeglab_test", 0), ("empty_streams", 1)]
)
def test_23_every_public_xdf_file_opens(data, name, markers):
    recording = open_recording(data / f"formats/xdf/{name}.xdf")
    streams = pyxdf.load_xdf(data / f"formats/xdf/{name}.xdf")[0]
    peer = max(
        (own for own in streams if own["info"]["channel_format"] != ["string"]), key=lambda own: len(own["time_stamps"])
    )
    np.testing.assert_array_equal(whole(recording).T, peer["time_series"].astype(np.float32))
    assert (recording.stream.rate_hz, len(recording.markers)) == (float(peer["info"]["nominal_srate"][0]), markers)
    if name == "clock_resets":
        [marks] = [own["time_stamps"] for own in streams if own["info"]["channel_format"] == ["string"]]
        truth_s = np.searchsorted(peer["time_stamps"], marks) / 100
        assert np.median(np.abs([onset for onset, _ in recording.markers] - truth_s)) < 0.1
        assert 12876 in recording.gaps


def test_19_a_renamed_set_opens_with_a_warning_and_so_does_one_without_markers(tmp_path, caplog):
    samples = noise(4, 2000)
    brainvision(tmp_path, samples, events=np.array([[100, 1]]))
    for suffix in (".vhdr", ".vmrk", ".eeg"):
        (tmp_path / f"old{suffix}").rename(tmp_path / f"née 2{suffix}")
    brainvision(tmp_path, 0 * samples)  # the old name now belongs to another recording
    recording = open_recording(tmp_path / "née 2.eeg")
    np.testing.assert_allclose(whole(recording), samples, atol=1e-3)
    assert (recording.markers, "renamed" in caplog.text) == ([(0.2, "Stimulus/S  1")], True)
    for name in ("née 2.vmrk", "old.vmrk"):
        (tmp_path / name).unlink()
    assert (open_recording(tmp_path / "née 2.vhdr").markers, "marker file" in caplog.text) == ([], True)


def test_20_markers_of_every_spelling_are_kept_and_a_pause_is_a_gap(tmp_path):
    header = brainvision(tmp_path, noise(4, 2000))
    marks = [
        "New Segment,,1",
        "Stimulus, 24,101",
        "Stimulus,200,201",
        "Stimulus,S 24,301",
        "New Segment,,501",
        "Comment,müde,601",
    ]
    lines = [f"Mk{number}={mark},1,0" for number, mark in enumerate(marks, 1)]
    header.with_suffix(".vmrk").write_text(
        "\n".join(["Brain Vision Data Exchange Marker File, Version 1.0", "[Marker Infos]", *lines]), "cp1252"
    )
    recording = open_recording(header)
    assert [text.partition("/")[2] for _, text in recording.markers] == [" 24", "200", "S 24", "", "müde"]
    assert recording.gaps == [500]


@pytest.mark.parametrize("unit", [b"uV", b"uv", b"UV", b".V", b"", b"\xb5V", "µV".encode(), "μV".encode()])
def test_21_an_edf_in_microvolts_has_the_right_scale_however_it_spells_them(tmp_path, unit, caplog):
    samples = noise(4, 500)
    np.testing.assert_allclose(
        whole(open_recording(write_edf(tmp_path / "a.edf", samples, 250, LABELS, unit))), samples, atol=0.06
    )
    assert ("eeg.unit" in caplog.text) == (unit in (b".V", b""))


@pytest.mark.slow
def test_21_an_edf_in_volts_that_does_not_say_so_is_refused_until_the_unit_is_set(tmp_path):
    path = write_edf(tmp_path / "a.edf", 1e-6 * noise(4, 250 * 20), 250, LABELS, "", full=0.003)
    settings = {"tep.channel": "C3", "calibration.duration_s": 2, "search.max_pulses": 2}
    with pytest.raises(InputError, match=r"eeg\.unit"):
        closedloop.replay(path, closedloop.load_config("tep-orientation-tervo", settings))
    assert closedloop.replay(path, closedloop.load_config("tep-orientation-tervo", settings | {"eeg.unit": "V"})).pulses
    assert "eeg.unit" in cli("inspect", path).stdout
    assert json.loads(cli("inspect", path, "--json", "--set=eeg.unit=V").stdout)["sd_uv"] == pytest.approx(10, rel=0.05)


def test_22_a_broken_edf_has_a_gap_with_its_markers_in_place(tmp_path):
    notes = [(1.5, b"before"), (8.25, "später".encode()), (12.5, b"m\xfcde")]
    path = write_edf(tmp_path / "a.edf", noise(4, 250 * 9), 250, LABELS, starts_s=[0, 1, 2, *range(8, 14)], notes=notes)
    recording = open_recording(path)
    assert (recording.gaps, recording.markers) == ([750], [(1.5, "before"), (3.25, "später"), (7.5, "müde")])
    closedloop.replay(path, closedloop.load_config("tep-orientation-tervo", SHORT), out=tmp_path / "session")
    assert [event.onset for event in closedloop.load_session(tmp_path / "session").events if event.kind == "gap"] == [
        3.0
    ]


@pytest.mark.parametrize(("gap_s", "jitter_s"), [(0.02, 0), (0.3, 0.002), (0.6, 0.06), (0, 0.06)])
def test_22_a_short_gap_in_an_xdf_is_found_and_jitter_is_not(tmp_path, gap_s, jitter_s):
    true_s = 100 + np.arange(15000) / 500.02 + gap_s * (np.arange(15000) >= 7310)
    stamps_s = true_s + np.repeat(np.random.default_rng(0).uniform(0, jitter_s, 1500), 10)
    eeg = xdf_stream(1, "amp", "EEG", 500, stamps_s, noise(4, 15000).T, LABELS)
    recording = open_recording(
        write_xdf(tmp_path / "a.xdf", eeg, xdf_stream(2, "m", "Markers", 0, true_s[[3000, 9000]], ["a", "b"]))
    )
    assert recording.gaps == [7310] * bool(gap_s)
    assert [onset for onset, _ in recording.markers] == pytest.approx([6, 18], abs=0.001 + jitter_s / 5)


def test_23_empty_streams_a_clock_reset_and_a_false_marker_rate_leave_the_markers_in_place(tmp_path):
    true_s, samples = 1000 + np.arange(30000) / 250, noise(4, 30000).T
    offsets = [(at_s - 900 * (at_s >= 1060), 900 * (at_s >= 1060)) for at_s in range(1002, 1120, 5)]
    streams = [xdf_stream(1, "amp", "EEG", 250, true_s - 900 * (true_s >= 1060), samples, LABELS[:2], offsets)]
    streams += [
        xdf_stream(2 + count, f"few {count}", "EEG", 100, true_s[:count], samples[:count]) for count in range(3)
    ]
    streams.append(xdf_stream(9, "cues", "Markers", 1000, [1010, 1010.4, 1100], ["a", "b", "c"]))
    recording = open_recording(write_xdf(tmp_path / "a.xdf", *streams))
    assert (recording.stream.channels, recording.samples, recording.gaps) == (("C3", "Cz", "Ch3", "Ch4"), 30000, [])
    assert [onset for onset, _ in recording.markers] == pytest.approx([10, 10.4, 100], abs=0.001)

    both = write_xdf(tmp_path / "b.xdf", streams[0], xdf_stream(2, "other", "EEG", 100, true_s[:50], samples[:50]))
    with pytest.raises(InputError, match=r"'amp' and 'other'; set eeg\.stream"):
        open_recording(both)
    assert open_recording(both, AmplifierSettings(stream="other")).samples == 50


@pytest.mark.parametrize("rate_hz", [500, 5000])
@pytest.mark.parametrize(("size_uv", "clip_uv", "every_s"), [(60, 1e9, 2.3), (50_000, 3276, 2.3), (3000, 1e9, 0.2)])
def test_24_each_pulse_is_found_once_by_its_artefact(tmp_path, rate_hz, size_uv, clip_uv, every_s):
    times_s = np.arange(30 * rate_hz) / rate_hz
    samples = 0.15 * noise(19, len(times_s)) + 20 * np.sin(2 * np.pi * 10 * times_s + np.arange(19)[:, None])
    onsets = np.round(np.arange(1, 29, every_s) * rate_hz).astype(int)
    after_s = times_s[: rate_hz // 6]
    artefact = np.exp(-after_s / 0.001) * np.cos(2 * np.pi * 300 * after_s) + 0.3 * np.exp(-after_s / 0.02)
    for onset in onsets:
        samples[:, onset : onset + len(after_s)] += size_uv * np.outer(np.linspace(-1, 1, 19), artefact)
    samples[3, round(2.1 * rate_hz) :] += 500  # one electrode pops
    assert (
        artefact_onsets(open_recording(brainvision(tmp_path, samples.clip(-clip_uv, clip_uv), rate_hz, TEN_TWENTY)))
        == onsets.tolist()
    )


def test_24_real_artefacts_are_found_and_real_rest_has_none(data):
    recording = open_recording(data / "mep/cunningham/Example Data 1.vhdr")
    marked_s = [onset for onset, text in recording.markers if text.endswith("255")]
    assert np.divide(artefact_onsets(recording), 5000) == pytest.approx(marked_s, abs=0.0015)
    assert max(len(artefact_onsets(open_recording(path))) for path in data.glob("rest/*/*.edf")) < 3


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["vhdr", "edf", "xdf", "fif"])
def test_a_recording_replays_in_flat_memory(tmp_path, kind):
    def peak_bytes(seconds):
        samples, folder = noise(19, 500 * seconds), tmp_path / str(seconds)
        path = brainvision(folder, samples, labels=TEN_TWENTY)
        if kind == "edf":
            path = write_edf(folder / "a.edf", samples, 500, TEN_TWENTY)
        elif kind == "xdf":
            path = write_xdf(
                folder / "a.xdf",
                xdf_stream(1, "amp", "EEG", 500, np.arange(500 * seconds) / 500, samples.T, TEN_TWENTY),
            )
        elif kind == "fif":
            mne.io.read_raw(path, verbose="error").save(path := folder / "a_raw.fif", verbose="error")
        config = closedloop.load_config(
            "tep-orientation-tervo", SHORT | {"timing.interval_s": seconds - 5, "simulation.block_s": 0.1}
        )
        tracemalloc.start()
        try:
            assert closedloop.replay(path, config).pulses == 2
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(10)  # imports
    assert peak_bytes(300) - peak_bytes(60) < 0.15 * (240 * 500 * 19 * 4)


def test_a_background_may_be_an_xdf_file_with_numbered_channels(tmp_path):
    stream = xdf_stream(1, "amp", "EEG", 250, np.arange(5000) / 250, noise(19, 5000).T)
    path = write_xdf(tmp_path / "repos été.xdf", stream)
    (tmp_path / "cap.txt").write_text("\n".join(TEN_TWENTY))
    settings = {"tep.channel": "Cz", "search.max_pulses": 2}
    with pytest.raises(InputError, match=r"eeg\.montage"):
        closedloop.simulate(closedloop.load_config("tep-orientation-tervo", settings), background=path)
    config = closedloop.load_config("tep-orientation-tervo", settings | {"eeg.montage": tmp_path / "cap.txt"})
    assert closedloop.simulate(config, background=path).pulses >= 2


def cut_short(path, length):
    os.truncate(path, length)
    return path


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda folder: folder / "absent.edf", "does not exist"),
        (lambda folder: cut_short(brainvision(folder, noise(4, 99)), 0), "is empty"),
        (lambda folder: cut_short(brainvision(folder, noise(4, 99)), 80), "not a whole BrainVision header"),
        (lambda folder: cut_short(brainvision(folder, noise(4, 99)).with_suffix(".eeg"), 3), "no samples|cannot read"),
        (
            lambda folder: brainvision(folder, noise(4, 99)).with_suffix(".eeg").rename(folder / "lone.eeg"),
            "no lone.vhdr",
        ),
        (lambda folder: cut_short(write_edf(folder / "a.edf", noise(4, 250), 250, LABELS), 300), "no whole EDF"),
        (lambda folder: write_edf(folder / "a.bdf", noise(4, 250), 250, LABELS), "really EDF"),
        (
            lambda folder: write_xdf(folder / "a.xdf", xdf_stream(1, "m", "Markers", 0, [1], ["a"])),
            "no stream of regularly",
        ),
        (lambda folder: brainvision(folder, noise(4, 99), rate_hz=200_000), "at most 100000 Hz"),
        (lambda folder: brainvision(folder, noise(1025, 9), labels=[*map(str, range(1025))]), "limit is 1 to 1024"),
        (lambda folder: cut_short(Path(write_xdf(folder / "a.set")), 9 * 10**9), "the limit for such a file"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused_with_its_cause(tmp_path, make, said):
    with pytest.raises(InputError, match=said):
        open_recording(make(tmp_path))
