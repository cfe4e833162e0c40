"""Rehearsal on a table of places and MEPs, and the virtual muscle beside recorded maps."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from closedloop import InputError, load_config, simulate
from closedloop.core.target import Target
from simulators.map_subject import MapSubject
from simulators.map_table import read_motor_map
from simulators.mep import MILD, RECORDED, Mep
from simulators.motor_map import MotorMap
from tests.recorded_maps import recorded_maps
from tests.subjects import mep_study

PLACES = np.array([(x_mm, y_mm) for x_mm in range(-30, 31, 3) for y_mm in range(-30, 31, 3)], float)
SIZES = np.round(1500 * np.exp(-np.square(PLACES - [6, -3]).sum(axis=1) / 64))
FLAT = np.c_[PLACES, SIZES]
TILTED = np.c_[0.8 * PLACES[:, 0] + 90, PLACES[:, 1] - 20, 0.6 * PLACES[:, 0] + 100, SIZES]
SEARCH = [{"kind": "stimulation", "where": "search", "measure": ["mep"]}]


def written(folder, header, rows, separator=",", decimal="."):
    lines = [separator.join(f"{value:.8g}".replace(".", decimal) for value in row) for row in rows]
    (path := folder / "map.csv").write_text("\n".join([header] * bool(header) + lines), "utf-8")
    return path


@pytest.mark.parametrize(
    ("header", "rows", "signs", "said"),
    [
        ("x_mm,y_mm,amplitude_uv", FLAT, ",.", "places in mm; amplitudes in µV"),
        ("", TILTED, ";,", "projected on their plane"),
        ("", np.c_[np.arange(len(FLAT)), FLAT], "\t.", "columns 2 to 4"),
        ("", np.c_[np.ones((len(FLAT), 2)), TILTED], ";.", "columns 3 to 6"),
        ("X\tY\tZ\tMEP", TILTED / [10, 10, 10, 1000], "\t.", "mV (assumed"),
        ("MEP (mV);MEP latency (ms);Loc. X (cm);Loc. Y (cm)", np.c_[SIZES / 1e3, SIZES, PLACES / 10], ";,", "in cm;"),
    ],
)
def test_a_table_gives_the_same_map_however_it_is_written(tmp_path, header, rows, signs, said):
    found, how = read_motor_map(written(tmp_path, header, rows, *signs))
    np.testing.assert_allclose(pdist(found.places_mm), pdist(PLACES), atol=1e-4)
    np.testing.assert_allclose(found.amplitudes_uv, SIZES)
    np.testing.assert_allclose(found.hot_spot_mm, found.places_mm[SIZES.argmax()], atol=0.3)
    assert said in how


@pytest.mark.parametrize(
    ("header", "rows", "message"),
    [
        ("x,y,mep", FLAT[:5], "has 5 pulses"),
        ("x,y,latency", FLAT, "no column for the amplitude"),
        ("x,y,MEP FDI,MEP APB", np.c_[FLAT, SIZES], "keep one"),
        ("day,x,y,mep", np.c_[np.arange(len(FLAT)) % 2, FLAT], "several maps"),
        ("x,y,mep", FLAT * [1, 1, -1], "negative"),
        ("x,y,mep", FLAT * [1, 1, 0], "no MEP"),
        ("x,y,mep", FLAT * [1, 0, 1], "on a line"),
        ("x_cm,y_cm,mep", FLAT, "span 60 cm"),
        ("x,y,mep_mv", FLAT, "too large"),
        ("", PLACES, "no header"),
    ],
)
def test_a_table_that_is_no_map_is_refused_with_the_cause(tmp_path, header, rows, message):
    with pytest.raises(InputError, match=message):
        read_motor_map(written(tmp_path, header, rows))


def test_a_search_on_a_table_finds_its_peak(tmp_path, caplog):
    config = mep_study(SEARCH, {"search.parameters": ["x_mm", "y_mm"], "search.max_pulses": 20})
    result = simulate(config, from_session=written(tmp_path, "", FLAT), seed=1)
    assert np.hypot(result.best.x_mm - result.truth.x_mm, result.best.y_mm - result.truth.y_mm) < 3
    assert "441 pulses" in caplog.text
    assert "simulated" not in caplog.text


def test_what_a_map_cannot_answer_is_named_or_refused(tmp_path, caplog):
    path, short = written(tmp_path, "", FLAT), {"search.max_pulses": 2, "simulation.block_s": 0.1}
    simulate(load_config("mep-hotspot", short), from_session=path)
    assert "the orientation and of the intensity is simulated" in caplog.text
    with pytest.raises(InputError, match="has no EEG"):
        simulate("tep-orientation", from_session=path)


def test_the_stand_in_gives_half_the_meps_at_its_threshold():
    sizes = SIZES * np.random.default_rng(0).lognormal(size=len(SIZES))
    subject = MapSubject(load_config("mep-hotspot"), MotorMap(PLACES, sizes))
    assert np.mean([subject.amplitude_uv(subject.truth) > 50 for _ in range(400)]) == pytest.approx(0.5, abs=0.11)


def statistics(places_mm, sizes_uv):
    """The share of MEPs in three rings and of absent ones; and at the hot spot their median, scatter and skew."""
    radii = np.hypot(*places_mm.T)
    near = sizes_uv[radii < 8]
    rings = [np.mean(sizes_uv[(radii >= inner) & (radii < inner + 8)] > 50) for inner in (0, 8, 16)]
    scatter = np.log(np.maximum(near, 20)).std(), near.std() / near.mean()
    return [*rings, np.mean(sizes_uv <= 20), np.median(near), *scatter, near.mean() / np.median(near)]


def test_the_recorded_muscle_lies_within_the_quartiles_of_recorded_maps_and_the_mild_one_does_not(data):
    maps = [statistics(own.places_mm - own.hot_spot_mm, own.amplitudes_uv) for own in recorded_maps(data).values()]
    low, high = np.quantile(maps, [0.25, 0.75], axis=0)
    rng, best = np.random.default_rng(0), Target(orientation_deg=30, intensity=1)
    places, within = rng.uniform(-27, 27, (6000, 2)), []
    for muscle in RECORDED, MILD:
        mep = Mep(best, rng, muscle)
        targets = [
            Target(x_mm=x, y_mm=y, orientation_deg=30, intensity=1.2 * mep.threshold) for x, y in places.tolist()
        ]
        own = statistics(places, np.array([mep.amplitude_uv(target, 0, rng) for target in targets]))
        within.append((low <= own) & (own <= high))
    assert within[0].all()
    assert not within[1].all()


@pytest.mark.parametrize("muscle", [MILD, RECORDED])
def test_half_the_meps_exceed_50_uv_at_the_threshold(muscle):
    rng, best = np.random.default_rng(1), Target(x_mm=3, orientation_deg=70, intensity=1)
    mep = Mep(best, rng, muscle)
    target = best.replace(intensity=mep.threshold)
    assert np.mean([mep.amplitude_uv(target, 0, rng) > 50 for _ in range(2000)]) == pytest.approx(0.5, abs=0.04)
