"""Every format opens by every form of path, also after its recorder crashed."""

import gzip
import json
import os
import shutil
import struct
import sys
from pathlib import Path

import mne
import numpy as np
import pybv
import pytest
import pyxdf
from scipy.io import savemat

import closedloop
from closedloop import InputError
from closedloop.session.source import open_source
from closedloop.sources.files import open_recording
from tests.processes import cli
from tests.recordings import write_edf, write_xdf, xdf_stream

LABELS = ["C3", "Cz", "C4", "Pz"]
SAMPLES = np.random.default_rng(0).normal(0, 10, (4, 1000))
KINDS = ["vhdr", "edf", "xdf", "xdf.gz", "fif", "set", "cnt"]
BOUNDARY = b"\x01\x12\x05\x00" + bytes.fromhex("43a546dccbf5410fb30ed5467383cbe4")


def write_neuroscan(path):
    """The 900-byte setup, 75 bytes for each electrode, 16-bit samples, and an empty table of events."""
    head, body = bytearray(900), np.round(SAMPLES.T * 10).astype("<i2").tobytes()
    head[:11], head[225:233], head[235:243] = b"Version 3.0", b"01/02/20", b"10:00:00"
    struct.pack_into("<H", head, 370, 4)
    struct.pack_into("<H", head, 376, 250)
    struct.pack_into("<i", head, 864, 1000)
    struct.pack_into("<i", head, 886, 900 + 75 * 4 + len(body))
    for number, label in enumerate(LABELS):
        own = bytearray(label.encode().ljust(75, b"\0"))
        struct.pack_into("<ff", own, 19, number + 1, number**2 + 1)
        struct.pack_into("<f", own, 59, 20.48)
        struct.pack_into("<f", own, 71, 1)
        head += own
    path.write_bytes(head + body + struct.pack("<Bii", 2, 0, 0))


def write(folder, kind, stem="rest"):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / f"{stem}.{kind}"
    if kind == "vhdr":
        events = np.array([[100, 1], [900, 2]])
        pybv.write_brainvision(
            data=1e-6 * SAMPLES, sfreq=250, ch_names=LABELS, fname_base=stem, folder_out=folder, events=events
        )
    elif kind == "edf":
        write_edf(path, SAMPLES, 250, LABELS)
    elif kind == "fif":
        mne.io.RawArray(1e-6 * SAMPLES, mne.create_info(LABELS, 250, "eeg"), verbose="error").save(
            path, verbose="error"
        )
    elif kind == "set":
        SAMPLES.T.astype("<f4").tofile(path.with_suffix(".fdt"))
        places = np.array([(label,) for label in LABELS], [("labels", object)])
        fields = {"nbchan": 4, "pnts": 1000, "trials": 1, "srate": 250.0, "xmin": 0.0, "event": np.empty(0)}
        savemat(path, {"EEG": fields | {"data": f"{stem}.fdt", "chanlocs": places}}, appendmat=False)
    elif kind == "cnt":
        write_neuroscan(path)
    else:
        write_xdf(path, xdf_stream(1, "amp", "EEG", 250, np.arange(1000) / 250, SAMPLES.T, LABELS))
        if kind == "xdf.gz":
            path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def assert_holds(path, samples=1000):
    recording = open_source(Path(path))[0]
    assert recording.samples == samples
    np.testing.assert_allclose(recording.read(0, samples).T, SAMPLES[:, :samples], atol=0.06)
    return recording


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    return tmp_path


@pytest.mark.parametrize("kind", KINDS)
def test_every_file_of_a_set_opens_by_every_form_of_path(home, kind):
    folder = write(home / "mes données" / "day [1]", kind, "ré st.v2").parent
    for file in folder.iterdir():
        own = file.relative_to(home)
        for path in (own, f"~/{own}", f"../{home.name}/{own}", f"{own}/"):
            assert_holds(path)


@pytest.mark.parametrize("kind", KINDS)
def test_suffixes_may_be_upper_case(home, kind):
    for file in list(write(home / "data", kind).parent.iterdir()):
        file.rename(file.with_name(file.name.upper()))
    for file in Path("data").iterdir():
        assert len(assert_holds(file).markers) == 2 * (kind == "vhdr")


@pytest.mark.skipif(sys.platform == "win32", reason="links need developer mode")
@pytest.mark.parametrize("kind", KINDS)
def test_links_to_a_header_to_a_folder_and_to_each_file(home, kind):
    path = write(home / "store" / "day", kind)
    for link in (f"latest.{kind}", "latest"):
        Path(link).symlink_to(path.relative_to(home))
        assert_holds(link)
    Path("short").symlink_to(path.parent)
    assert_holds(f"short/../day/{path.name}")
    for number, file in enumerate(list(path.parent.iterdir())):  # as git-annex keeps them
        (home / str(number)).mkdir()
        file.symlink_to(file.rename(home / str(number) / f"MD5E-{number}{''.join(file.suffixes)}"))
    assert_holds(path)


@pytest.mark.slow
def test_settings_and_functions_take_a_path_from_home(home):
    write(home, "vhdr")
    (home / "p.toml").write_text('extends = "tep-orientation"\neeg.montage = "~/cap.txt"')
    assert closedloop.load_config("~/p.toml").eeg.montage == str(home / "cap.txt")
    assert closedloop.load_config("~/p.toml", {"calibration.file": "~/c"}).calibration.file == str(home / "c")
    assert json.loads(cli("inspect", "~/rest.vmrk", "--json").stdout)["samples"] == 1000
    stages = {"stages": [{"kind": "stimulation", "pulses": 1}], "tep.channel": "C3"}
    closedloop.replay("~/rest.eeg", closedloop.load_config("tep-orientation-tervo", stages), out="~/out")
    assert closedloop.load_session("~/out").samples == open_source(Path("out/session.json"))[0].samples > 0
    assert not Path("~").exists()


def test_a_folder_of_recordings_is_refused_with_their_names(home):
    with pytest.raises(InputError, match=r"name a recording in it: rest\.edf"):
        open_source(write(home, "edf").parent)


def test_an_xdf_cut_anywhere_gives_its_whole_chunks(tmp_path):
    path = write(tmp_path, "xdf")
    whole = path.read_bytes()
    chunk = 5 + 6 + 5 + 250 * 25
    first = len(whole) - 2 * 27 - 4 * chunk
    for length in (*range(first + 2 * chunk, first + 2 * chunk + 20), first + 3 * chunk - 1):
        path.write_bytes(whole[:length])
        assert_holds(path, 500)
    for length in range(len(whole) - 54, len(whole) + 1, 3):
        path.write_bytes(whole[:length] + bytes(512))
        assert not assert_holds(path).gaps
    path.write_bytes(whole[: first + 3 * chunk + 16 + 100 * 25] + bytes(10_000))
    assert open_recording(path).spoilt_s == [(3.4, 4.0)]
    path.write_bytes(gzip.compress(whole)[:-2000])
    assert_holds(path, 750)


def test_damage_within_an_xdf_is_a_gap_and_all_that_pyxdf_reads_is_kept(tmp_path, caplog):
    path = write(tmp_path, "xdf")
    whole, chunk = path.read_bytes(), 5 + 6 + 5 + 250 * 25
    second = len(whole) - 2 * 27 - 3 * chunk
    path.write_bytes(whole[:second] + bytes(chunk) + BOUNDARY + whole[second + chunk :])
    recording = open_recording(path)
    np.testing.assert_array_equal(recording.read(0, recording.samples), pyxdf.load_xdf(path)[0][0]["time_series"])
    assert (recording.samples, recording.gaps, "after a crash" in caplog.text) == (750, [250], True)


@pytest.mark.parametrize(
    ("kind", "part", "samples"), [("vhdr", ".eeg", 749), ("set", ".fdt", 749), ("fif", ".fif", 750)]
)
def test_a_recording_that_is_cut_short_opens_as_far_as_it_goes(tmp_path, kind, part, samples):
    data = write(tmp_path, kind).with_suffix(part)
    os.truncate(data, data.stat().st_size - 4003)
    assert len(assert_holds(data, samples).markers) == (kind == "vhdr")


@pytest.mark.parametrize("records", [b"-1", b"0", b"4"])
def test_an_edf_whose_header_was_never_finished_opens(tmp_path, records):
    path = write(tmp_path, "edf")
    whole = path.read_bytes()
    path.write_bytes(whole[:236] + records.ljust(8) + whole[244:-500])
    assert_holds(path, 750)


def test_brainvision_files_may_end_in_half_a_line_or_in_zeros(tmp_path):
    path = write(tmp_path, "vhdr")
    marks, data = path.with_suffix(".vmrk"), path.with_suffix(".eeg")
    text = marks.read_bytes()
    for tail in (b"", bytes(300)):
        marks.write_bytes(text[: text.rindex(b",901") + 3] + tail)
        assert open_recording(path).markers == [(0.4, "Stimulus/S  1")]
    marks.write_bytes(b"")
    data.write_bytes(data.read_bytes() + bytes(16 * 250))
    assert open_recording(path).spoilt_s == [(4, 5)]


@pytest.mark.parametrize(
    ("name", "package"), [("a.cnt", "antio"), ("a.dap", "curryreader"), ("a.cdt", "curryreader"), ("a.mff", "mffpy")]
)
def test_a_missing_reader_is_named_with_its_install_command(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / "a.mff").mkdir()
    for own in ("a.cnt", "a.dap", "a.dat", "a.cdt"):
        (tmp_path / own).write_bytes(b"RIFF0000")
    with pytest.raises(InputError, match=f"pip install {package}$"):
        open_source(tmp_path / name)


@pytest.mark.slow
def test_the_pauses_of_an_egi_recording_are_gaps_and_bad(data):
    folder = data / "formats/egi/paused.mff"
    assert len(json.loads(cli("inspect", f"{folder}/", "--json").stdout)["gaps"]) == 2
    recording = open_recording(folder / "signal1.bin")
    recorded_ms = [(0, 1304), (1772, 8660), (12296, 18096)]  # from its epochs.xml
    assert recording.sound_stretches() == [(start // 4, stop // 4) for start, stop in recorded_ms]


def test_any_file_of_a_curry_set_opens_it(data, tmp_path):
    peer = 1e6 * mne.io.read_raw_curry(data / "formats/curry/curry7.dat", verbose="error").get_data()
    for file in (data / "formats/curry").iterdir():
        shutil.copyfile(file, tmp_path / file.name.upper())
    for file in (*(data / "formats/curry").iterdir(), *tmp_path.iterdir()):
        np.testing.assert_allclose(open_recording(file).read(0, 5000).T, peer, 1e-5)


def test_the_pauses_of_an_ant_recording_are_gaps(data):
    pytest.importorskip("antio", reason="antio is GPL, and so in none of our extras")
    assert open_recording(data / "formats/ant/start_stop.cnt").gaps == [3828, 7656]
    assert open_recording(data / "formats/ant/annotated.cnt").gaps == []
