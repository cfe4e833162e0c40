"""Which stream is read, which of its channels are EEG and what its markers say, in XDF files and live."""

import json
import secrets
import shutil
import struct
import threading
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from xml.sax.saxutils import escape

import numpy as np
import pylsl
import pytest
from scipy import signal

import closedloop
from closedloop import InputError
from closedloop.core.channels import kind_of, standard_name
from closedloop.rig.drafting import draft
from closedloop.rig.looking import look
from closedloop.service.readers import Reader
from closedloop.session.resume import restore
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.files import open_recording
from closedloop.sources.labelling import with_montage
from closedloop.sources.lsl import MarkerInlet, SampleInlet, find
from simulators.background import recorded_loop
from tests.processes import cli, wait_for
from tests.recordings import _chunk, write_edf, write_xdf
from tests.session.test_record import edit_header

RATE_HZ, COUNT = 250, 1500
SITES = ["Fz", "C3", "Cz", "C4", "Pz", "PO7", "Oz", "PO8"]
FORMATS = {"float32": "<f4", "double64": "<f8", "int16": "<i2", "int32": "<i4"}
FIELDS = ("label", "type", "unit", "scaling_factor")


def eeg(channels=8):
    return signal.lfilter([4], [1, -0.9], np.random.default_rng(0).standard_normal((COUNT, channels)), axis=0)


def sensors():
    """Motion, a battery, a counter that wraps, a link's quality and a clock."""
    rng, index = np.random.default_rng(1), np.arange(COUNT)
    link = np.repeat(rng.integers(60, 101, COUNT // 25), 25)
    return np.c_[1 + rng.normal(0, 0.01, COUNT), np.full(COUNT, 93), index % 128, link, 1000 + 4.0 * index]


def stream(name, rows, channels=(), kind="EEG", rate_hz=RATE_HZ, form="float32", source=""):
    """`channels` are labels, or tuples in the order of FIELDS."""
    channels = [own if isinstance(own, tuple) else (own, "EEG", "microvolts") for own in channels]
    return {
        "name": name,
        "rows": rows,
        "channels": channels,
        "kind": kind,
        "rate_hz": rate_hz,
        "form": form,
        "source": source,
    }


def xdf(folder, *streams):
    chunks = []
    for number, own in enumerate(streams, 1):
        listed = "".join(
            "<channel>"
            + "".join(f"<{key}>{escape(text)}</{key}>" for key, text in zip(FIELDS, each, strict=False))
            + "</channel>"
            for each in own["channels"]
        )
        header = (
            f"<info><name>{own['name']}</name><type>{own['kind']}</type><source_id>{own['source']}</source_id>"
            f"<channel_count>{len(own['rows'][0])}</channel_count><nominal_srate>{own['rate_hz']}</nominal_srate>"
            f"<channel_format>{own['form']}</channel_format><desc><channels>{listed}</channels></desc></info>"
        )
        body = b"\x04" + struct.pack("<I", len(own["rows"]))
        for index, row in enumerate(own["rows"]):
            body += b"\x08" + struct.pack("<d", 100 + index / (own["rate_hz"] or 1))
            if own["form"] == "string":
                body += b"".join(bytes([1, len(text)]) + text.encode() for text in row)
            else:
                body += np.asarray(row).astype(FORMATS[own["form"]]).tobytes()
        chunks += [_chunk(2, number, header.encode()), _chunk(3, number, body)]
    return write_xdf(folder / f"{secrets.token_hex(4)}.xdf", *chunks)


def opened(path, **settings):
    return open_recording(path, AmplifierSettings(**settings))


def outlet(own):
    info = pylsl.StreamInfo(own["name"], own["kind"], len(own["rows"][0]), own["rate_hz"], own["form"], own["source"])
    channels = info.desc().append_child("channels")
    for each in own["channels"]:
        channel = channels.append_child("channel")
        for key, text in zip(FIELDS, each, strict=False):
            channel.append_child_value(key, text)
    return pylsl.StreamOutlet(info)


@contextmanager
def sending(*streams):
    """Those with a rate send their rows over and over."""
    outlets, stop = list(map(outlet, streams)), threading.Event()

    def send():
        first = 0
        while not stop.wait(10 / RATE_HZ):
            for own, each in zip(streams, outlets, strict=True):
                if own["rate_hz"]:
                    each.push_chunk(np.ascontiguousarray(own["rows"][first : first + 10], FORMATS[own["form"]]))
            first = (first + 10) % COUNT

    thread = threading.Thread(target=send)
    thread.start()
    try:
        yield outlets
    finally:
        stop.set()
        thread.join()
        outlets.clear()


def connected(name, **settings):
    return wait_for(Reader(name, "eeg.stream", partial(SampleInlet, settings=AmplifierSettings(**settings))).connect)


@pytest.mark.parametrize(
    "label",
    [
        "Link Quality",
        "CQ_AF3",
        "Battery Level",
        "Validation Indicator",
        "Gyroscope X",
        "Head Accel Y",
        "x_dir",
        "MagZ",
        "Packet Counter",
        "Sample Index",
        "Timestamp",
        "Interpolated",
        "RSSI",
        "Right AUX",
        "C3 impedance",
        "EEG A2-A1",
        "TRG",
    ],
)
def test_a_sensor_is_known_by_its_label(label):
    assert kind_of(label, "EEG") != "eeg"


@pytest.mark.parametrize("label", ["C3-A1-A2", "EEG C3-A1A2", "C3-M1+M2", "C3:Ref", "C3_AVG", "C3-LM", "C3-FCz"])
def test_an_electrode_counts_against_any_reference(label):
    assert (standard_name(label), kind_of(label)) == ("C3", "eeg")


@pytest.mark.parametrize(
    ("channel", "is_named"),
    [
        (("S9", "Strain", "microvolts"), True),
        (("S9", "EEG", "lumen"), True),
        (("S9", "EEG", "deg/s"), False),
        ("S9", True),
    ],
)
def test_a_sensor_that_looks_like_eeg_is_known_by_its_type_unit_or_company(tmp_path, caplog, channel, is_named):
    path = xdf(tmp_path, stream("amp", eeg(11), [*SITES[:6], "CP 6", "O1A2", "M1", "Fp1-F7", channel]))
    assert (opened(path).stream.of_kind("eeg"), "S9" in caplog.text) == ([*range(10)], is_named)
    caplog.clear()
    assert (opened(path, kinds={"S9": "eeg", "M1": "other"}).stream.kinds[8:], caplog.text) == (
        ("other", "eeg", "eeg"),
        "",
    )
    with pytest.raises(InputError, match=r"eeg\.kinds: no channel 'S10'"):
        opened(path, kinds={"S10": "eeg"})


@pytest.mark.paired
@pytest.mark.live
def test_unlabelled_sensors_are_known_by_their_samples_in_files_and_live(tmp_path, caplog):
    own = stream(secrets.token_hex(4), np.c_[eeg() + np.linspace(-2e4, 2e4, 8), sensors()])
    numbered = [f"Ch{number}" for number in range(1, 14)]
    edf = write_edf(tmp_path / "a.edf", np.c_[eeg(), sensors()].T, RATE_HZ, numbered, full=8000)
    assert opened(xdf(tmp_path, own)).stream.of_kind("eeg") == opened(edf).stream.of_kind("eeg") == [*range(8)]
    assert all(label in caplog.text for label in numbered[8:])
    with sending(own):
        assert connected(own["name"]).stream.of_kind("eeg") == [*range(8)]


def test_unreferenced_coarse_or_quiet_electrodes_and_the_reference_itself_all_count(tmp_path, caplog):
    rows = np.c_[np.round(eeg() * [1, 1, 1, 1, 0.2, 1, 1, 30]) + np.linspace(-2e4, 2e4, 8), np.zeros(COUNT)]
    path = xdf(tmp_path, stream("amp", rows, [f"E{number}" for number in range(1, 10)]))
    assert (opened(path).stream.of_kind("eeg"), caplog.text) == ([*range(9)], "")


def test_a_montage_leaves_a_recorded_kind_alone(tmp_path):
    recorded = opened(xdf(tmp_path, stream("amp", eeg(3), ["Ch1", "Ch2", "Battery"])), kinds={"Battery": "eeg"}).stream
    (tmp_path / "cap.csv").write_text("Ch1,C3\nCh2,C4\n")
    assert with_montage(recorded, str(tmp_path / "cap.csv")).kinds == ("eeg",) * 3


def test_an_xdf_gives_the_stream_that_was_meant_or_lists_them(tmp_path):
    motion = stream("amp", eeg(3), kind="ACC")
    first, second = stream("amp", eeg(4), source="a"), stream("amp", eeg(5), source="b")
    assert len(opened(xdf(tmp_path, motion, first), stream="amp").stream.channels) == 4
    both = xdf(tmp_path, motion, first, second)
    assert len(opened(both, stream="amp@b").stream.channels) == 5
    for path, name, listed in [
        (both, "amp", "'amp@a'.*'amp@b'"),
        (xdf(tmp_path, first, first), "", "'amp@1'.*'amp@2'"),
        (xdf(tmp_path, first), "RoomA", "no stream 'RoomA', but 'amp'"),
        (xdf(tmp_path, motion), "", "no stream of type EEG.*ACC"),
        (xdf(tmp_path, motion, first | {"rate_hz": 0}), "", "not a stream of regularly.*ACC"),
        (xdf(tmp_path, motion, first | {"rate_hz": 0}), "amp", "not a stream of regularly.*ACC"),
    ]:
        with pytest.raises(InputError, match=listed):
            opened(path, stream=name)


def test_a_background_need_not_have_the_rigs_stream_or_sensors(tmp_path, caplog):
    path = xdf(tmp_path, stream("elsewhere", np.tile(eeg(), (4, 1)), SITES))
    assert len(recorded_loop(path, (), AmplifierSettings(stream="rig", kinds={"Ch9": "other"})).channels) == 8
    assert "'rig'" in caplog.text and "'elsewhere'" in caplog.text


@pytest.mark.paired
@pytest.mark.live
def test_what_init_writes_means_one_stream_even_if_all_share_a_name(tmp_path):
    name = secrets.token_hex(4)
    amplifier = stream(name, np.c_[eeg(), sensors()], source="a")
    cues = [stream(name, [["go"]], kind="Markers", rate_hz=0, form="string", source=source) for source in "cd"]
    with sending(amplifier, stream(name, eeg(3), kind="ACC", source="m"), *cues):
        config = closedloop.load_config("tep-map", {"eeg.stream": name, "eeg.kinds": {"Ch8": "eog"}})
        rig = look(config)
        (tmp_path / "rig.toml").write_text(draft("tep-map", config, rig, {"target.intensity": 30}), "utf-8")
        written = closedloop.load_config(tmp_path / "rig.toml").eeg
        assert connected(written.stream, kinds=written.kinds).stream.kinds == ("eeg",) * 7 + ("eog",) + ("other",) * 5
        assert [find(own, "eeg.marker_stream")[0].source_id() for own in rig.marker_streams] == ["c", "d"]
        with sending(stream(name, eeg(4), SITES[:4], source="b")):
            with pytest.raises(InputError, match=f"{name}@b"):
                find(name, "eeg.stream", 1.0)
            assert connected(f"{name}@b").stream.channels == tuple(SITES[:4])


@pytest.mark.paired
@pytest.mark.live
@pytest.mark.parametrize(
    ("kind", "form", "labels", "rows", "channel", "texts", "warns"),
    [
        ("Markers", "double64", ["MarkerTime", "MarkerValue", "CurrentTime"], [[1.7e9, 5, 1.7e9]], "", ["5"], False),
        ("Markers", "double64", [], [[1.7e9, 5, 1.7e9]], "", ["5"], True),
        ("Markers", "int32", ["trial", "code"], [[31, 8], [32, 8]], "", ["8", "8"], False),
        ("Markers", "string", [], [["", "TMS"], ["cue", ""]], "", ["TMS", "cue"], False),
        ("Markers", "string", [], [["stim", "TMS"]], "", ["stim"], True),
        ("Markers", "string", [], [["stim", "TMS"]], "2", ["TMS"], False),
        ("annotations", "double64", ["cue", "TMS"], [[0, -1], [0.5, 0]], "", ["TMS", "cue"], False),
        ("Markers", "string", [], [["mk1=S  8"], ["mk2=S  8"]], "", ["S  8", "S  8"], False),
    ],
)
def test_markers_are_the_same_in_a_file_and_live(tmp_path, caplog, kind, form, labels, rows, channel, texts, warns):
    own = stream(secrets.token_hex(4), rows, [(label,) for label in labels], kind, 0, form)
    recording = opened(xdf(tmp_path, stream("amp", eeg(), SITES), own), marker_channel=channel)
    assert (recording.markers, own["name"] in caplog.text) == (
        [(pytest.approx(at, abs=1e-6), text) for at, text in enumerate(texts)],
        warns,
    )
    with sending(own) as outlets:
        inlet, got = MarkerInlet(wait_for(lambda: find(own["name"], "eeg.marker_stream")[0]), channel=channel), []
        inlet.open()
        for row in rows:
            outlets[0].push_sample(row)
        wait_for(lambda: got.extend(marker.text for marker in inlet.read()) or len(got) >= len(texts))
    assert got == texts


def test_an_irregular_stream_that_is_not_read_is_named(tmp_path, caplog):
    path = xdf(tmp_path, stream("amp", eeg(), SITES), stream("keys", [[1, 2]], kind="Keyboard", rate_hz=0))
    assert (opened(path).markers, "'keys'" in caplog.text) == ([], True)


@pytest.mark.paired
@pytest.mark.live
@pytest.mark.parametrize(
    ("form", "factor", "step_uv"), [("int16", "0.100000", 0.1), ("int16", "0,5", 0.5), ("float32", "0.1", 1)]
)
def test_brainamp_raw_integers_are_scaled_and_its_floats_are_not(tmp_path, form, factor, step_uv):
    channels = [*((label, "EEG", "microvolts", factor) for label in SITES), ("triggerStream", "EEG", "code")]
    own = stream(f"BrainAmpSeries-{secrets.token_hex(4)}", np.tile([120] * 8 + [-1], (COUNT, 1)), channels, form=form)
    right = pytest.approx([120 * step_uv] * 8 + [-1])
    assert opened(xdf(tmp_path, own)).read(0, 1)[0].tolist() == right
    with sending(own):
        inlet = connected(own["name"])
        inlet.open()
        assert wait_for(inlet.read)[0].samples[0].tolist() == right


@pytest.mark.slow
def test_a_negative_delay_changes_no_pulse_of_a_simulation_or_a_replay(tmp_path):
    def config(delay_s):
        settings = {"eeg.delay_s": delay_s, "stages.1.pulses": 3, "calibration.duration_s": 20}
        return closedloop.load_config("mu-phase", settings)

    def onsets(result):
        return [trial.onset for trial in result.trials]

    plain, early = (closedloop.simulate(config(own), seed=1, out=tmp_path / str(own)) for own in (0, -0.02))
    assert len(onsets(plain)) == 3
    assert onsets(early) == pytest.approx(onsets(plain), abs=0.001)
    plain, early = (closedloop.replay(tmp_path / "0", config(own), seed=1) for own in (0, -0.02))
    assert onsets(plain) and onsets(early) == pytest.approx(onsets(plain), abs=0.001)
    with pytest.raises(InputError, match=r"raise eeg\.stale_s"):
        closedloop.simulate(config(-0.3))


@pytest.mark.paired
@pytest.mark.may_stall
def test_doctor_measures_a_negative_delay(processes):
    settings = processes.settings({"eeg.delay_s": -0.025, "calibration.duration_s": 5})
    lab = processes.start("lab", "mu-phase", "--device", "magventure", *settings)
    wait_for(lambda: "virtual subject" in lab.log.read_text())
    arguments = ["doctor", "--seconds=3", "--pulses=3", "--json", "--out", processes.out, *processes.settings()]
    done = cli(*arguments, "--set=target.intensity=60", input="fire\n")
    assert done.stdout, done.stderr
    (delay,) = (finding for finding in json.loads(done.stdout) if finding["check"] == "delay")
    assert delay["values"]["delay_s"] == pytest.approx(-0.025, abs=0.004)
    assert "set eeg.delay_s = -0.02" in delay["text"]


def test_a_resumed_session_keeps_its_kinds_but_not_across_other_labels(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "released/killed", tmp_path / "killed")
    edit_header(folder, "settings.safety.max_percent_mt", 130.0)
    restored = restore(folder)
    header = restored.header
    restored.check_nothing_changed(header.replace(stream=header.stream.with_kinds({0: "other"})))
    with pytest.raises(InputError, match="channels"):
        restored.check_nothing_changed(
            header.replace(stream=header.stream.replace(channels=header.stream.channels[::-1]))
        )
