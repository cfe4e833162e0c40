import numpy as np
import pytest
from scipy import signal

from closedloop import Target, simulate
from simulators.background import Loop, Player, recorded_loop
from simulators.subject import VirtualSubject
from tests.subjects import axis_error, config

SMALL_CAP = ["Fp1", "F3", "Fz", "F4", "FC1", "T7", "C3", "Cz", "C4", "P3", "Pz", "O2"]


def evoked(overrides=(), **changes):
    """What a pulse adds, as the difference between two subjects that are alike."""
    silent = {"simulation.artefact_uv": 0, "simulation.decay_uv": 0, "simulation.muscle_uv": 0}
    settings = config(
        {
            "simulation.channels": SMALL_CAP,
            "simulation.variability": 0,
            "simulation.muscle_turn_deg": 0,
            **silent,
            **dict(overrides),
        }
    )
    pulsed, resting = VirtualSubject(settings), VirtualSubject(settings)
    turn = changes.pop("turn_deg", 0)
    pulsed.stimulate(
        0.1, Target(**{"orientation_deg": pulsed.truth.orientation_deg + turn, "intensity": 60, **changes})
    )
    eeg = (pulsed.read(500) - resting.read(500))[100:, : len(SMALL_CAP)]
    return eeg - eeg.mean(axis=1, keepdims=True)


def size(**changes):
    return np.ptp(evoked(**changes)[10:50, SMALL_CAP.index("FC1")])


@pytest.mark.slow
def test_the_tep_depends_on_orientation_place_and_intensity():
    best = size()
    assert best == pytest.approx(8, rel=0.03)
    assert size(turn_deg=90) < 0.5 * best < size(turn_deg=180) <= best
    assert size(x_mm=18, y_mm=18) < 0.6 * best
    assert size(intensity=40) < 0.5 * best < 1.3 * best < size(intensity=80)


def test_the_tep_peaks_near_the_coil():
    assert SMALL_CAP[evoked()[20].argmax()] == "FC1"
    assert SMALL_CAP[evoked({"target.site": "P3"})[20].argmax()] == "P3"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "size_uv", "during", "gone"), [("artefact", 5000, 0, 8), ("muscle", 200, 4, 50), ("decay", 100, 12, 340)]
)
def test_each_artefact_comes_and_goes(name, size_uv, during, gone):
    added = np.abs(evoked({f"simulation.{name}_uv": size_uv}) - evoked()).max(axis=1)
    assert added[during] > size_uv / 10
    assert added[gone:].max() < size_uv / 100


def test_mains_and_blinks_are_there():
    subject = VirtualSubject(config({"simulation.channels": SMALL_CAP, "simulation.blinks_per_min": 30}))
    eeg = subject.read(20_000)
    frequency_hz, power = signal.welch(eeg[:, 7], 1000, nperseg=2000)
    assert frequency_hz[frequency_hz > 30][power[frequency_hz > 30].argmax()] == 50
    assert eeg[:, 0].max() > 80 > eeg[:, 11].max()


@pytest.mark.parametrize("rate_hz", [160, 250, 1000, 5000])
def test_the_player_resamples_without_seams(rate_hz):
    player = Player(Loop(np.sin(2 * np.pi * 10 * np.arange(160) / 160)[None], 160, ("Cz",)), rate_hz)
    played = np.concatenate([player.next_piece() for _ in range(12)])[:, 0]
    np.testing.assert_allclose(played, np.sin(2 * np.pi * 10 * np.arange(len(played)) / rate_hz), atol=0.002)


@pytest.mark.parametrize("name", ["eegmmidb/S001R01.edf", "eegmat/Subject05_1.edf"])
def test_a_recording_loops_without_a_step_or_its_flat_end(data, name):
    loop = recorded_loop(data / "rest" / name)
    steps = np.linalg.norm(np.diff(loop.cut(-200, 200), axis=1), axis=0)
    usual = np.linalg.norm(np.diff(loop.data, axis=1), axis=0)
    assert steps[199] < np.quantile(usual, 0.99)
    assert steps.min() > np.median(usual) / 10
    assert {"Fp1", "T7"} <= set(loop.channels)


@pytest.mark.slow
def test_a_map_on_real_eeg_measures_the_snr_that_was_set(data):
    overrides = {"map.blocks": 1, "map.repeats": 100, "map.step_deg": 90, "map.smooth_deg": 0, "simulation.snr": 2}
    overrides |= {"simulation.orientation_deg": 90, "simulation.channels": SMALL_CAP, "safety.min_interval_s": 1.1}
    result = simulate(config(overrides, "tep-map"), background=data / "rest/eegmmidb/S001R01.edf")
    assert result.summary.map.snr == pytest.approx(2, rel=0.2)
    assert axis_error(result.summary.map.maxima_deg[0], 90) < 10
