"""The report, MNE's objects and the BIDS export, for a session of each preset."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import mne
import mne_bids
import numpy as np
import pandas as pd
import plotly.graph_objects as go
import pytest
from scipy import signal

import closedloop
from closedloop.report import responses
from closedloop.report.evoked import Evoked
from tests.browsers import open_page
from tests.processes import cli

HOSTILE = '</script><img src=x onerror="window.ran=1">'
QUICK = {"simulation.block_s": 0.05, "simulation.rate_hz": 500, "calibration.duration_s": 10}
PRESETS = {
    "tep-orientation": ({"search.max_pulses": 8}, "Mutanen", ["The estimate after each pulse", "TEPs by condition"]),
    "tep-orientation-tervo": ({"search.max_pulses": 5, "tep.reject_uv": 28, "safety.max_pulses": 12}, "Frazier", []),
    "tep-map": ({"map.blocks": 1, "map.repeats": 2, "map.step_deg": 90}, "Tervo", ["against the parameter"]),
    "mep-hotspot": ({"search.max_pulses": 11, "threshold.max_pulses": 12}, "staircase", ["the place", "staircase"]),
    "mu-phase": ({"stages.1.pulses": 4, "emg.stream": "EMG", "eeg.bad_channels": ["Oz"]}, "180°", ["phases", "MEPs"]),
    "motor-network": ({"stages.1.pulses": 3}, "Marzetti", ["phases", "gated values"]),
    "erd": ({"stages.1.pulses": 3}, "Daly", ["gated values"]),
}


@pytest.fixture(scope="module")
def sessions(tmp_path_factory):
    folder = tmp_path_factory.mktemp("séances de test")
    for preset, (settings, _, _) in PRESETS.items():
        named = {"stages.1.name": HOSTILE, "name": f"{preset} {HOSTILE}"}
        closedloop.simulate(closedloop.load_config(preset, QUICK | settings | named), out=folder / preset)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_the_report_draws_every_figure_offline_and_keeps_text_as_text(sessions, browser, preset):
    page = open_page(browser, closedloop.write_report(sessions / preset).as_uri())
    session, (_, cited, captions) = closedloop.load_session(sessions / preset), PRESETS[preset]
    text, figures = page.inner_text("body"), page.locator("figure")
    assert page.locator("figure .plot-container").count() == figures.count() > 2
    for figure in page.locator("figure script").all_text_contents():
        go.Figure(json.loads(figure))  # Plotly's own schema
    assert all(caption in " ".join(page.locator("figcaption").all_inner_texts()) for caption in captions)
    assert cited in page.inner_text("section:has(h2:text('Methods'))")
    assert f"{session.summary.pulses} pulses, {session.summary.accepted} trials accepted" in text
    assert all(trial.reason in page.text_content("body") for trial in session.trials)
    assert session.summary.best is None or f"{session.summary.best.orientation_deg:.1f}°" in text
    assert (HOSTILE in text, page.evaluate("window.ran"), page.errors) == (True, None, [])
    assert [url for url in page.requests if not url.startswith(("data:", "blob:"))] == [page.url]


@pytest.mark.parametrize("share", [0, 0.1, 0.62, 0.9])
@pytest.mark.parametrize("preset", ["tep-orientation", "mu-phase", "tep-map"])
def test_a_session_cut_anywhere_has_a_report(sessions, tmp_path, preset, share):
    folder = shutil.copytree(sessions / preset, tmp_path / "cut")
    (folder / "summary.json").unlink()
    for path in (folder / "events.jsonl", folder / "eeg.eeg"):
        path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    text = closedloop.write_report(folder).read_text("utf-8")
    assert "it was interrupted" in text
    assert f"{closedloop.load_session(folder).summary.pulses} pulses," in text


def test_the_average_tep_is_what_mne_and_scipy_make_of_the_epochs(sessions):
    session = closedloop.load_session(sessions / "tep-map")
    epochs = session.epochs((-0.6, 0.6), accepted_only=True).load_data().pick("eeg")
    mne.preprocessing.fix_stim_artifact(epochs, tmin=-0.004, tmax=0.01)
    data = signal.sosfiltfilt(signal.butter(3, (1, 45), "bandpass", fs=500, output="sos"), epochs.get_data(units="uV"))
    data = mne.baseline.rescale(data, epochs.times, (-0.2, -0.01), verbose="error").mean(axis=0)
    evoked = Evoked(session)
    evoked.catch_up(session, ended=True)
    drawn = responses.all_channels(session, evoked)["data"][1]
    expected = np.interp(drawn["x"], 1e3 * epochs.times, (data - data.mean(axis=0))[epochs.ch_names.index("FC1")])
    assert np.abs(drawn["y"] - expected).max() < 0.1 * np.ptp(expected)


def test_the_mep_that_is_drawn_is_the_one_measured_in_the_second_stream(sessions):
    session = closedloop.load_session(sessions / "mu-phase")
    evoked = Evoked(session)
    evoked.catch_up(session, ended=True)
    assert len(evoked.meps) == 4
    for trial, times_ms, trace in evoked.meps:
        assert np.ptp(trace[(times_ms >= 15) & (times_ms <= 60)]) == pytest.approx(trial.values["mep_uv"], rel=0.02)


def test_a_session_opens_as_raw_and_epochs(sessions):
    session = closedloop.load_session(sessions / "mu-phase")
    raw, epochs = session.raw(), session.epochs((-0.1, 0.1))
    assert (raw.info["bads"], raw.get_channel_types()[-1]) == (["Oz"], "stim")
    assert np.isfinite(raw.get_montage().get_positions()["ch_pos"]["C3"]).all()
    np.testing.assert_allclose(raw.get_data("C3", units="uV")[0], session.read()[:, raw.ch_names.index("C3")], 1e-5)
    assert list(raw.annotations.description).count("pulse/delivered") == 4
    assert (epochs.get_data("stim", verbose="error")[:, 0].argmax(axis=1) == 50).all()
    table = pd.read_csv(session.folder / "trials.tsv", sep="\t")
    assert set(epochs.metadata.columns) == set(table.columns)
    np.testing.assert_allclose(epochs.metadata[["phase_deg", "mep_uv"]], table[["phase_deg", "mep_uv"]])
    assert len(epochs["phase_condition == 180"]) == 4


@pytest.mark.slow
def test_the_bids_export_is_valid_and_reads_back(sessions, tmp_path):
    root = tmp_path / "data set"
    for preset in PRESETS:
        closedloop.export_bids(sessions / preset, root, subject="sub-07", task="tms")
    validator = Path(sys.executable).with_name("bids-validator-deno")
    report = json.loads(subprocess.run([validator, root, "--json"], capture_output=True, timeout=240).stdout)
    issues = report["issues"]["issues"]
    assert report["summary"]["totalFiles"] > 40
    assert [each for each in issues if each["severity"] == "error" or "UNDEFINED" in each["code"]] == []

    session = closedloop.load_session(sessions / "mu-phase")
    path = mne_bids.BIDSPath(subject="07", task="tms", run=5, datatype="eeg", root=root)
    raw = mne_bids.read_raw_bids(path, verbose="error")
    np.testing.assert_array_equal(raw.get_data("C3"), session.raw().get_data("C3"))
    assert raw.info["bads"] == ["Oz"]
    events = pd.read_csv(path.copy().update(suffix="events", extension=".tsv").fpath, sep="\t")
    pulses = events[events.trial_type == "pulse"]
    assert (raw.get_data("stim")[0, pulses["sample"]] > 0).all()
    np.testing.assert_allclose(pulses.phase_deg, [trial.phase_deg for trial in session.trials])
    assert next(root.glob("sourcedata/*run-5/emg.eeg")).read_bytes() == (session.folder / "emg.eeg").read_bytes()


@pytest.mark.slow
def test_the_commands_name_what_is_wrong(sessions, tmp_path):
    done = cli("export", sessions / "erd", "--bids", tmp_path, "--session", "pre")
    assert (done.returncode, Path(done.stdout.strip()).is_file()) == (0, True)
    for arguments, said in (
        (("export", sessions / "erd", "--bids", tmp_path, "--session", "pre"), "in this data set already"),
        (("export", sessions / "erd", "--bids", tmp_path, "--subject", "../x"), "only letters and digits"),
        (("report", tmp_path), "not a session folder"),
        (("report", sessions / "erd", "--out", sessions / "erd" / "trials.tsv"), ".html"),
    ):
        done = cli(*arguments)
        assert (done.returncode, said in done.stderr) == (2, True)
