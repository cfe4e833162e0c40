"""`flow` claims nothing where no pulse acted, and says what its values mean."""

import json

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import closedloop
from closedloop import analysis
from closedloop.analysis.directed_flow.kalman import track
from closedloop.analysis.directed_flow.structure import keeping_distance
from closedloop.core.errors import InputError
from closedloop.report.analyses import flow as report
from tests.planted import autoregress, coupled

ALPHA = {"bands_hz": {"alpha": (8, 12)}, "permutations": 40}
CAP = ["F3", "Fz", "F4", "C3", "Cz", "C4", "P3", "P4"]
RING = np.roll(np.eye(8), 1, axis=0)
LINKS = [(at, (at + 1) % 8, 0.08) for at in range(8)]


def people(models, count=4, trials=12, seed=0):
    rng = np.random.default_rng(seed)
    return [autoregress(models, trials, rng) for _ in range(count)]


@pytest.fixture(scope="module")
def steady():
    """A ring in which nothing changes, from -1 s at 250 Hz."""
    return analysis.flow(people([coupled(8, LINKS)] * 420, 8), 250, -1.0, connectome=RING, **ALPHA)


def test_a_steady_network_follows_its_connectome_alike_before_and_after(steady):
    [row] = steady.structure
    assert row.baseline > row.chance_high
    assert max(abs(row.after - row.baseline), abs(row.control - row.baseline)) < 0.1 * row.baseline
    assert row.significant is False
    assert steady.control_s[1] == pytest.approx(steady.windows_s["baseline"][0])
    errors = np.hypot(steady.structure_course_sem, steady.structure_control_sem)
    assert np.mean(np.abs(steady.structure_course - steady.structure_control) < 3 * errors) > 0.9


def test_the_summary_and_the_courses_hold_the_tested_values(steady):
    [row] = steady.structure
    [test] = [own for own in steady.graph if (own.measure, own.window) == ("structure", "post")]
    post = (steady.times_s >= 0) & (steady.times_s < steady.windows_s["post"][1] - 1e-9)
    assert (row.baseline, row.after, row.p_fdr) == (test.baseline, test.value, test.p_fdr)
    assert steady.structure_course[0, post].mean() == pytest.approx(test.value, rel=1e-4)
    for rows, course in (
        (steady.out_degree, steady.out_degree_course),
        (steady.structure_by_region, steady.region_structure_course),
    ):
        tested = [own.value for own in rows if own.window == "post"]
        assert course[0, post].mean(axis=0) == pytest.approx(tested, rel=1e-4)
    assert f"{test.value:.3f} ± {test.value_sem:.3f} after (no significant change" in report.summary(steady)[-1]


def test_the_errors_are_those_across_people():
    group = people([coupled(3)] * 320, 3, 1)
    alone = np.array([[row.value for row in analysis.flow(own, 250, -0.62, **ALPHA).out_degree] for own in group])
    together = analysis.flow(group, 250, -0.62, **ALPHA).out_degree
    assert [row.value_sem for row in together] == pytest.approx(stats.sem(alone), rel=1e-3)


@pytest.mark.parametrize(("rate_hz", "names"), [(250, "regions"), (250, "channels"), (1000, "channels")])
def test_nothing_from_the_pulse_on_reaches_the_baseline_or_the_control(rate_hz, names):
    group, options = people([coupled(8)] * round(1.7 * rate_hz), 3, 4), {names: CAP, **ALPHA}
    quiet = analysis.flow(group, rate_hz, -1.0, **options)
    for own in group:
        own[:, 0, rate_hz:] += 0.5 * own[:, 1, rate_hz - 2 : -2]
    driven = analysis.flow(group, rate_hz, -1.0, **options)
    np.testing.assert_array_equal(driven.flows[:, 0], quiet.flows[:, 0])
    np.testing.assert_array_equal(driven.out_degree_control, quiet.out_degree_control)
    assert not np.allclose(driven.flows[:, 1], quiet.flows[:, 1], rtol=0.05)


def test_the_filter_learns_nothing_from_bridged_samples_and_starts_from_before_the_pulse():
    [trials] = people([coupled(3)] * 100, 1)
    bridged, spoilt, reordered = np.isin(np.arange(100), range(50, 55)), trials.copy(), trials.copy()
    spoilt[..., bridged], reordered[..., 55:] = 1e4, trials[..., :54:-1]
    clean, *others = (
        np.array([own.copy() for own in track(series, 5, 0.013, bridged, lead=50)])
        for series in (trials, spoilt, reordered)
    )
    np.testing.assert_array_equal(others[0], clean)
    np.testing.assert_array_equal(clean[59], clean[49])
    np.testing.assert_allclose(others[1][0], clean[0])


@pytest.mark.parametrize("window_s", [0.11, 0.308])
def test_windows_that_hold_the_same_eeg_get_the_same_flow_in_spite_of_the_bridge(window_s):
    """At 500 Hz, these windows start a whole number of 11 samples apart."""
    trials = np.tile(np.random.default_rng(1).standard_normal((2, 8, 11)), 64)
    [[baseline, *later]] = analysis.flow(trials, 500, -0.7, channels=CAP, window_s=window_s, **ALPHA).flows
    np.testing.assert_allclose(later, [baseline] * 2, rtol=1e-5)


def test_people_at_different_rates_share_one_axis(tmp_path):
    for rate_hz, seed in ((250, 0), (300, 1), (1000, 2)):
        [series] = people([coupled(3)] * round(1.3 * rate_hz), 1, 3, seed)
        np.savez(tmp_path / f"{rate_hz}.npz", data=series, times=np.arange(series.shape[-1]) / rate_hz - 0.62)
    result = closedloop.analyse("flow", sorted(tmp_path.iterdir()))
    assert (result.units, result.windows_s["late"]) == (3, pytest.approx((0.32, 0.62)))


def test_the_distance_null_keeps_the_weights_and_their_fall_with_distance():
    rng = np.random.default_rng(0)
    places_mm = rng.uniform(-60, 60, (30, 3))
    apart, links = cdist(places_mm, places_mm), ~np.eye(30, dtype=bool)
    scatter = rng.standard_normal((30, 30))
    connectome = np.exp(scatter - apart / 20) * links
    other = next(keeping_distance(connectome, places_mm, rng))
    np.testing.assert_array_equal(np.sort(other, None), np.sort(connectome, None))
    before, after = (stats.spearmanr(own[links], apart[links])[0] for own in (connectome, other))
    assert after == pytest.approx(before, abs=0.02)
    assert np.corrcoef(np.log(other[links]) + apart[links] / 20, scatter[links])[0, 1] < 0.35


@pytest.mark.parametrize("follows", ["distance", "connectome"])
def test_only_flow_along_the_connectome_itself_is_beyond_distance(follows):
    rng = np.random.default_rng(0)
    places_mm = rng.uniform(-60, 60, (16, 3))
    near = np.exp(-cdist(places_mm, places_mm) / 25) * (1 - np.eye(16))
    connectome, model = near * np.exp(rng.standard_normal((16, 16))), coupled(16)
    weights = near if follows == "distance" else connectome
    model[1] += 0.08 * weights / np.abs(np.linalg.eigvals(weights)).max()
    result = analysis.flow(
        people([model] * 320, 3, 40), 250, -0.62, connectome=connectome, centroids_mm=places_mm, **ALPHA
    )
    [row] = result.structure
    assert row.after > row.chance_high
    assert (row.beyond_distance, row.share_beyond_chance > 0.5) == (follows == "connectome",) * 2
    assert result.structural_degree == pytest.approx(connectome.sum(axis=0))


def test_leakage_and_one_average_are_warned_of(steady):
    [trials] = people([coupled(8)] * 320, 1, 3)
    average, single = (
        " ".join(analysis.flow(own, 250, -0.62, connectome=RING, channels=CAP, **ALPHA).warnings)
        for own in (trials.mean(axis=0), trials)
    )
    assert ("one average cannot show" in average, "one average" in single, "leakage" in single) == (True, False, True)
    assert any("no null that keeps distance" in warning for warning in steady.warnings)


def test_a_region_that_starts_to_follow_its_connections_is_named():
    group = people([coupled(8)] * 155 + [coupled(8, [(2, 3, 0.3)])] * 165, 16, 20)
    rows = analysis.flow(group, 250, -0.62, connectome=RING, regions=CAP, **ALPHA).structure_by_region
    rise = max(rows, key=lambda row: row.value - row.baseline)
    assert (rise.region, rise.significant) == ("C3", True)


def test_sites_are_compared_and_drawn_with_their_errors(tmp_path):
    for at, source in enumerate([0] * 4 + [1] * 4):
        [series] = people([coupled(4)] * 155 + [coupled(4, [(source, 3, 0.3)])] * 165, 1, 20, at)
        np.savez(tmp_path / f"{at}.npz", data=series, labels=CAP[:4], times=np.arange(320) / 250 - 0.62)
    settings = {"flow.sites": ["f3"] * 4 + ["Fz"] * 4, "flow.bands_hz": {"alpha": [8, 12]}}
    result = closedloop.analyse("flow", sorted(tmp_path.iterdir()), settings, out=tmp_path / "out")
    found = {row.region: row.first_change > row.second_change for row in result.site_differences if row.significant}
    assert found == {"F3": True, "Fz": False}
    assert [(row.site, row.low_hz) for row in result.site_spectra] == [("F3", 8), ("F3", 10), ("Fz", 8), ("Fz", 10)]
    assert min(row.value - row.baseline - 3 * row.change_sem for row in result.site_spectra) > 0
    assert len(json.loads((tmp_path / "out/result.json").read_text("utf-8"))["site_differences"]) == 6
    drawn = {own.title: [figure["data"][0] for figure in own.drawn.values()] for own in report.sections(result)}
    assert drawn["Sites"][0]["error_y"]["array"] == [row.change_sem for row in result.site_spectra[:2]]
    assert drawn["Flow"][0]["zmax"] == drawn["Flow"][1]["zmax"]


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"sites": ["C3", "C4"]}, "2 sites for 3 sources"),
        ({"sites": "C33"}, "did you mean 'C3'"),
        ({"centroids_mm": np.ones((7, 3))}, "for each region"),
    ],
)
def test_sites_and_places_that_do_not_fit_are_refused(options, said):
    with pytest.raises(InputError, match=said):
        analysis.flow(people([coupled(8)] * 320, 3, 1), 250, -0.62, regions=CAP, **options)
