import json

import mne
import numpy as np
import pytest

from closedloop import InputError, load_session, replay, simulate, verify
from closedloop.dsp import head
from closedloop.dsp.eloreta import eloreta
from simulators.background import CAP
from simulators.subject import VirtualSubject
from tests.chance import Z, assert_locked, largest_mean
from tests.subjects import Rhythmic, gated, wrapped

SPARSE = {"C3": 1.0, "F3": -0.25, "P3": -0.25, "T7": -0.25, "Cz": -0.25}


def assert_at_the_trough(subject, neighbours=4):
    """The aim is the error of a steady sinusoid that is fitted to the last 0.5 s of a `Rhythmic`'s Hjorth signal.

    At its end, a line through n phases has twice the SE of their mean, and misses a bend by its curvature × T² / 12.
    """
    noise_deg = np.degrees(2 * np.sqrt(2 / 250) * 3 * np.sqrt(1 + 1 / neighbours) / 7)
    bend_deg = np.hypot(150 * 0.9**2, 60 * 2.3**2) / np.sqrt(2) * 0.5**2 / 12
    expected_deg = np.sqrt(2 / np.pi) * np.hypot(noise_deg, bend_deg)
    assert abs(subject.errors_deg(180)).mean() < largest_mean(expected_deg, len(subject.pulses))


@pytest.mark.parametrize(
    ("name", "present"),
    [
        ("eegmmidb/S001R01", True),
        ("eegmmidb/S002R02", True),
        ("eegmat/Subject22_1", True),
        ("eegmmidb/S003R01", False),
        ("eegmmidb/S004R01", False),
        ("eegmat/Subject11_1", False),
    ],
)
def test_it_warns_of_real_people_with_no_rhythm(data, name, present):
    settings = {"calibration.duration_s": 30, **({"phase.weights": SPARSE} if "eegmat" in name else {})}
    said = []
    replay(data / f"rest/{name}.edf", gated(settings, pulses=1), watch=said.append)
    assert any("no rhythm" in getattr(event, "text", "") for event in said) != present


@pytest.mark.slow
@pytest.mark.parametrize("noise_uv", [3, 25])
def test_it_finds_the_peak_and_foretells_the_error(tmp_path, noise_uv):
    subject = Rhythmic(noise_uv=noise_uv)
    simulate(gated({"calibration.duration_s": 40}, pulses=40), subject=subject, out=tmp_path)
    report = load_session(tmp_path).calibration
    assert report.rhythm.peak_hz == pytest.approx(10.3, abs=1 / 2)  # the spectrum's windows last 2 s
    errors_deg = abs(subject.errors_deg(180))
    # The foretold error is a mean over 40 s as well, and so about as uncertain as that of the 40 pulses.
    assert report.phase_error_deg == pytest.approx(errors_deg.mean(), abs=Z * errors_deg.std() * np.sqrt(2 / 40))
    threshold_uv = json.loads((tmp_path / "calibration.json").read_text())["thresholds"]["amplitude_uv"]
    assert threshold_uv == pytest.approx(7, rel=0.4)  # the planted rhythm's range in the Hjorth signal


def test_a_stored_calibration_is_reused(tmp_path):
    simulate(gated(pulses=1), subject=Rhythmic(), out=tmp_path / "first")
    config, subject = gated({"calibration.file": str(tmp_path / "first")}), Rhythmic()
    simulate(config, subject=subject, out=tmp_path / "second")
    assert subject.pulses[0][0] < 5
    assert_at_the_trough(subject)
    first, second = (load_session(tmp_path / name).calibration for name in ("first", "second"))
    assert second == first.replace(age_s=None)  # which is the rig's, and no block had come yet
    with pytest.raises(InputError, match="other channels or another rate"):
        simulate(config, subject=Rhythmic(rate_hz=400.0))
    (tmp_path / "first/calibration.npz").write_bytes(b"damaged")
    assert verify(tmp_path / "second").ok
    with pytest.raises(InputError, match=r"calibration\.file"):
        simulate(config, subject=Rhythmic())


def test_bad_channels_are_left_out_also_when_they_fail_later(tmp_path):
    def damage(data, time_s):
        data[:, 1] = 7.0
        data[:, 5] *= 60
        data[time_s > 20, 6] = np.nan

    subject = Rhythmic(edit=damage)
    simulate(gated(), subject=subject, out=tmp_path)
    report = load_session(tmp_path).calibration
    assert set(report.bad_channels) == {"FC1", "Fp1", "Cz"}
    assert report.signals["phase.weights"] == pytest.approx({"C3": 1, "FC5": -1 / 3, "CP1": -1 / 3, "CP5": -1 / 3})
    assert len(subject.pulses) == 15
    assert_at_the_trough(subject, neighbours=3)


def test_eloreta_places_every_single_source_exactly():
    gain = head.radial_field(CAP, head.source_grid_mm()[::4])
    found = np.abs(eloreta(gain, 0.05) @ gain).argmax(axis=0)
    np.testing.assert_array_equal(found, np.arange(gain.shape[1]))


def write_forward(path):
    info = mne.create_info(CAP, 1000.0, "eeg")
    places_m = head.cortex_mm(head.spread_directions(400)) / 1e3
    centre_mm, radius_mm = head.sphere_mm()
    with mne.use_log_level("error"):
        scalp_m = dict(zip(CAP, (centre_mm + radius_mm * head.directions(CAP)) / 1e3, strict=True))
        info.set_montage(mne.channels.make_dig_montage(scalp_m, coord_frame="head"))
        space = mne.setup_volume_source_space(pos={"rr": places_m, "nn": head.spread_directions(400)})
        sphere = mne.make_sphere_model(centre_mm / 1e3, radius_mm / 1e3, sigmas=(0.33, 1.0, 0.01, 0.33))
        mne.write_forward_solution(path, mne.make_forward_solution(info, None, space, sphere, meg=False))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["built-in", "forward", "ica"])
def test_a_source_signal_follows_the_planted_source(tmp_path, kind):
    settings = {"stages.1.when": ["phase"], "calibration.duration_s": 30, "simulation.rate_hz": 250}
    settings["simulation.block_s"] = 0.02
    if kind == "forward":
        write_forward(tmp_path / "own-fwd.fif")
        settings["sources.forward"] = str(tmp_path / "own-fwd.fif")
    if kind == "ica":
        settings |= {"signals.left_m1.ica": True, "simulation.mu": 3, "sources.ica_components": 12}
    config = gated(settings, "motor-network")
    subject = VirtualSubject(config)
    result = simulate(config, subject=subject, out=tmp_path / "session")
    assert_locked(wrapped([subject.network.phase_deg(trial.onset) - 180 for trial in result.trials]))
    assert bool(load_session(result.folder).calibration.ica_components) == (kind == "ica")
    (tmp_path / "own-fwd.fif").unlink(missing_ok=True)
    assert verify(result.folder).ok
