"""Each kind of source gives the same trials."""

import json

import mne
import nibabel
import numpy as np
import pandas as pd
import pybv
import pytest
from scipy.io import savemat

import closedloop
from closedloop import InputError, analysis
from closedloop.analysis.inputs.atlas import read_atlas
from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.analysis.state_dependence.responses import responses_of
from closedloop.protocol.loading import load_table
from closedloop.session.table import cell
from simulators.background import CAP
from tests.planted import SITES, bump, places_mm, session_of
from tests.processes import cli

QUICK = {"pathways.ranks": 3, "pathways.sparsities": 0.3}


def load(source, **settings):
    run = Run(AnalysisSettings(**load_table(None, settings)))
    return load_people([source], run)[0], run


def samples(person):
    return np.array([person.read(at, -20, 40)[:32] for at in range(len(person.reach))])


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    stages = [{"kind": "rest", "duration_s": 2}, {"pulses": 24, "measure": ["mep"]}]
    settings = {"simulation.channels": CAP[::2], "simulation.orientation_deg": 0, "simulation.rate_hz": 500}
    return closedloop.load_session(session_of(tmp_path_factory.mktemp("one") / "session", None, stages, **settings))


def test_every_form_of_one_session_gives_its_trials_and_its_meps(session, tmp_path):
    raw, epochs = session.raw().load_data(verbose="error"), session.epochs()
    epochs.save(tmp_path / "a-epo.fif", verbose="error")
    bare = raw.copy().set_annotations(None)
    bare.save(tmp_path / "trigger_raw.fif", verbose="error")
    picks = bare.drop_channels(["Trigger"])
    pybv.write_brainvision(
        data=picks.get_data(), sfreq=500, ch_names=picks.ch_names, fname_base="bare", folder_out=tmp_path
    )
    pd.DataFrame({"sample": epochs.events[:, 0]}).to_csv(tmp_path / "events.csv", index=False)
    sources = {
        "markers": (session.folder / "eeg.vhdr", {}),
        "named marker": (session.folder / "eeg.vhdr", {"events.marker": 1}),
        "BIDS": (closedloop.export_bids(session.folder, tmp_path / "bids"), {}),
        "trigger": (tmp_path / "trigger_raw.fif", {}),
        "artefacts": (tmp_path / "bare.vhdr", {}),
        "table": (tmp_path / "bare.vhdr", {"events.files": str(tmp_path / "events.csv")}),
        "raw": (raw, {}),
        "epochs": (epochs, {}),
        "saved epochs": (tmp_path / "a-epo.fif", {}),
    }
    truth, meps_uv = samples(load(session)[0]), [trial.values["mep_uv"] for trial in session.trials]
    for name, (source, settings) in sources.items():
        person, run = load(source, **settings)
        count = len(person.reach)
        assert count >= 23, name  # MNE drops the last epoch, which the session's end cuts short
        np.testing.assert_allclose(samples(person)[:23], truth[:23], rtol=1e-5, atol=1e-2, err_msg=name)
        np.testing.assert_allclose(responses_of(person, run).values[:23], meps_uv[:23], rtol=1e-4, err_msg=name)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["states", "effective", "flow", "pathways"])
def test_each_analysis_takes_epochs_with_a_flat_channel_and_a_spoilt_trial(session, tmp_path, kind):
    epochs = session.epochs((-0.8, 0.4)).load_data()
    data = epochs.get_data(copy=False)
    data[:, 3], data[5, 7, 300] = 0, np.nan
    settings = QUICK | {"flow.bands_hz": {"alpha": [8, 12]}, "effective.permutations": 50, "states.ica": False}
    result = closedloop.analyse(kind, epochs, settings, out=tmp_path)
    assert any("flat, noisy or not numbers: AF4" in warning for warning in result.warnings)
    assert any("hold values that are not numbers" in warning for warning in result.warnings)
    assert json.loads((tmp_path / "result.json").read_text("utf-8"))["warnings"] == result.warnings
    with pytest.raises(InputError, match="already holds a result"):
        closedloop.analyse(kind, epochs, settings, out=tmp_path)


@pytest.mark.slow
def test_every_form_of_region_series_gives_what_the_array_gives(tmp_path):
    times_s, names = np.arange(-50, 150) / 500, [f"=r{number}" for number in range(9)]
    series = bump(times_s, np.repeat([0.05, 0.12, 0.2], 3)[:, None]) + np.random.default_rng(0).normal(
        0, 0.02, (9, 200)
    )
    np.save(tmp_path / "a.npy", series.T)
    np.savez(tmp_path / "a.npz", data=series, times=times_s, labels=names)
    savemat(tmp_path / "a.mat", {"tep": {"avg": series, "time": 1e3 * times_s, "label": np.array(names, object)}})
    pd.DataFrame(series.T, pd.Index(times_s, name="time"), names).to_csv(tmp_path / "a.csv", sep=";", decimal=",")
    mne.EvokedArray(series, mne.create_info(names, 500.0), -0.1).save(tmp_path / "a-ave.fif", verbose="error")
    truth = analysis.pathways(series, 500, -0.1, ranks=3, sparsities=0.4)
    for path in sorted(tmp_path.iterdir()):
        axis = {"series.rate_hz": 500, "series.start_s": -0.1} if path.suffix == ".npy" else {}
        result = closedloop.analyse(
            "pathways", path, QUICK | axis | {"pathways.sparsities": 0.4}, out=tmp_path / path.suffix[1:]
        )
        np.testing.assert_allclose(result.weights, truth.weights, atol=1e-4, err_msg=path.name)
        assert result.regions == names or path.suffix == ".npy"
    assert "\t'=r" in (tmp_path / "npz" / "modules.tsv").read_text("utf-8")
    assert cell("=1\t2\n3") == "'=1 2 3"
    done = cli("analyse", "pathways", tmp_path / "a.npy", "--out", tmp_path / "none")
    assert (done.returncode, "--rate" in done.stderr, (tmp_path / "none").exists()) == (2, True, False)


def test_a_volume_is_an_atlas(tmp_path):
    volume, affine = np.zeros((60, 70, 60), np.int16), np.c_[3 * np.eye(4, 3), [-90, -120, -60, 1]]
    for number, voxel in enumerate(np.round((places_mm() - affine[:3, 3]) / 3).astype(int), 1):
        volume[*(slice(at - 1, at + 2) for at in voxel)] = 10 * number
    nibabel.save(nibabel.Nifti1Image(volume, affine), tmp_path / "atlas.nii.gz")
    (tmp_path / "names.txt").write_text("\n".join(SITES))
    atlas = read_atlas(
        AnalysisSettings(
            regions={"atlas": str(tmp_path / "atlas.nii.gz"), "labels": str(tmp_path / "names.txt")}
        ).regions
    )
    assert (atlas.labels, np.abs(atlas.centroids_mm - places_mm()).max() < 3) == (SITES, True)


def test_the_aal_files_fit_a_session_and_their_ambiguities_are_named(data, session):
    folder = data / "anatomy/aal90"
    settings = {
        "regions.atlas": folder / "aal_cog.txt",
        "regions.labels": folder / "AAL_labels.mat",
        "connectome.file": folder / "AAL_matrices.mat",
    }
    for more, said in (({}, r"C \(90, 90\), D"), ({"connectome.variable": "D"}, "hold lengths")):
        with pytest.raises(InputError, match=said):
            closedloop.analyse("flow", session, settings | more)
    average = session.epochs((-0.4, 0.4)).average()
    result = closedloop.analyse(
        "flow", average, settings | {"connectome.variable": "C", "flow.bands_hz": {"a": [8, 12]}}
    )
    assert (result.regions[0], result.flows.shape[-2:], len(result.structure)) == ("L Precentral", (90, 90), 1)


def test_markers_that_could_each_be_the_pulse_are_listed(tmp_path):
    raw = mne.io.RawArray(
        np.random.default_rng(0).normal(0, 1e-5, (32, 5000)), mne.create_info(CAP[::2], 250.0, "eeg"), verbose="error"
    )
    raw.set_annotations(mne.Annotations(np.add.outer(np.arange(1, 18, 2), [0, 0.3]).ravel(), 0, ["cue", "S 24"] * 9))
    with pytest.raises(InputError, match=r"'S 24' \(9\), 'cue' \(9\)"):
        load(raw)
    assert len(load(raw, **{"events.marker": 24})[0].reach) == 9
    with pytest.raises(InputError, match="no pulses were found"):
        closedloop.analyse("flow", raw.set_annotations(None))


@pytest.fixture
def raw():
    data = np.random.default_rng(0).normal(0, 1e-5, (32, 250 * 64))
    return mne.io.RawArray(data, mne.create_info(CAP[::2], 250.0, "eeg"), verbose="error")


@pytest.mark.parametrize(
    ("header", "cells", "pulses", "shams"),
    [
        ("trial_type", ["active", "sham"], 30, 15),
        ("trial_type", ["TMS", "cue", "TMS_sham"], 20, 10),
        ("trial_type", ["TMS_block_start"] + ["stim"] * 29, 29, 0),
        ("Condition", ["real", "Sham"], 30, 15),
        ("Sham", ["y", "n", "n"], 30, 10),
    ],
)
def test_pulses_and_shams_are_told_from_a_table(raw, tmp_path, header, cells, pulses, shams):
    lines = [f"{2 + 2 * at}\t{cells[at % len(cells)]}" for at in range(30)]
    (tmp_path / "events.tsv").write_text("\n".join([f"Onset\t{header}", *lines]))
    person = load(raw, **{"events.files": str(tmp_path / "events.tsv")})[0]
    assert (len(person.reach), person.sham.sum()) == (pulses, shams)


def test_what_a_file_marks_as_bad_is_left_out_and_the_unit_of_an_mep_does_not_matter(raw, tmp_path):
    raw.info["bads"] = ["C4"]
    raw.set_annotations(mne.Annotations([9.5], [10], ["BAD_movement"])).save(tmp_path / "a_raw.fif", verbose="error")
    sizes_mv, splits = np.random.default_rng(0).lognormal(-1, 0.5, 30), []
    for scale in (1, 1e3):
        pd.DataFrame({"onset": 2 + 2 * np.arange(30), "MEP": scale * sizes_mv}).to_csv(tmp_path / "e.csv", index=False)
        settings = {"events.files": tmp_path / "e.csv", "states.ica": False, "states.permutations": 20}
        result = closedloop.analyse("states", tmp_path / "a_raw.fif", settings)
        splits.append([row.t for row in result.splits])
    assert (result.response, result.people[0].trials, splits[0]) == ("mep", 24, pytest.approx(splits[1]))
    assert load(tmp_path / "a_raw.fif")[0].bad == {raw.ch_names.index("C4")}


def test_an_artefact_at_the_start_of_the_trials_is_removed_too():
    trials = np.random.default_rng(0).normal(0, 5, (10, 32, 100))
    trials[..., :3] += 5000 * np.linspace(-1, 1, 32)[:, None]
    assert analysis.pathways(trials, 250, channels=CAP[::2], ranks=3, sparsities=0.3).weights.max() < 20


def test_series_in_eeglabs_order_are_turned_and_times_that_fit_nothing_are_refused(tmp_path):
    data, names = np.random.default_rng(0).normal(size=(6, 50, 9)), list("abcdef")
    np.savez(tmp_path / "a.npz", data=data, times=np.arange(50) / 250, labels=names, sham=np.arange(9)[:, None] < 2)
    person = load(tmp_path / "a.npz")[0]
    assert (person.read(4, 0, 50).tolist(), person.sham.sum()) == (data[..., 4].tolist(), 2)
    np.savez(tmp_path / "b.npz", data=data, times=np.arange(51) / 250)
    with pytest.raises(InputError, match="51 times fit no axis"):
        load(tmp_path / "b.npz")
