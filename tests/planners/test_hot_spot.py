"""The model of a motor map, against closed forms and on planted maps."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from closedloop import Trial, load_config
from closedloop.planners.base import Rig
from closedloop.planners.search import particles
from closedloop.planners.search.bayesian import BayesianSearch
from closedloop.planners.search.bump import Pooled
from closedloop.planners.search.space import make_space
from closedloop.safety.guard import device_refusal
from simulators.coil import SimulatedCoil
from tests.chance import Z, fewest, sd_range

GRID = [(x_mm, y_mm) for x_mm in range(-18, 19, 6) for y_mm in range(-18, 19, 6)]


def planner(**settings):
    settings = {"parameters": ["x_mm", "y_mm"], "max_pulses": 200} | settings
    config = load_config("mep-hotspot", {f"search.{key}": value for key, value in settings.items()})
    device = SimulatedCoil({}).info
    rig = Rig(device, config.safety, partial(device_refusal, device), None)
    space = make_space(config.search, config.target.as_target(), rig)
    return partial(BayesianSearch(space, device, config.search, np.random.default_rng(0)).plan, settings=config.search)


def trials_on(level, places=2 * GRID, seed=0):
    """`level` is the log of the median MEP over 20 µV. Below that, the MEP is 0."""
    rng = np.random.default_rng(seed)
    common = {"orientation_deg": 0, "intensity": 60, "stage": 1, "onset": 0, "status": "delivered", "accepted": True}
    logs = [level(x_mm, y_mm) + rng.standard_normal() for x_mm, y_mm in places]
    return [
        Trial(x_mm=x_mm, y_mm=y_mm, attempt=number, response=float(20 * np.exp(log) * (log > 0)), **common)
        for number, ((x_mm, y_mm), log) in enumerate(zip(places, logs, strict=True), 1)
    ]


def bump(at_x, at_y, top=3.5, width_mm=8.0):
    return lambda x_mm, y_mm: top - ((x_mm - at_x) ** 2 + (y_mm - at_y) ** 2) / width_mm**2


def least_se_mm(places, at_x, at_y, width_mm=8.0):
    """Cramér and Rao's, of a `bump`'s x and y, with its top and width unknown too. An absent MEP tells less."""
    offsets, level = np.subtract(places, (at_x, at_y)), bump(at_x, at_y)(*np.transpose(places))
    level = np.maximum(level, -8)
    worth = stats.norm.cdf(level) - level * stats.norm.pdf(level) + stats.norm.pdf(level) ** 2 / stats.norm.sf(level)
    varied = np.ptp(offsets, axis=0) > 0
    slopes = np.c_[2 * offsets[:, varied] / width_mm**2, np.ones(len(places)), np.square(offsets).sum(axis=1)]
    return np.sqrt(np.diag(np.linalg.inv(slopes.T * worth @ slopes)))[:-2]


def test_the_particles_have_the_posterior_and_the_evidence_of_a_normal_model():
    seen, sd = np.array([1.0, -0.5, 2.0]), 0.1
    drawn, evidence = particles.sample(
        lambda own: stats.norm.logpdf(seen[:, None], own, sd).sum(axis=0), 3, 2000, np.random.default_rng(0)
    )
    effective = 2000 / 2  # the sampler keeps half of its particles effective
    np.testing.assert_allclose(drawn.mean(axis=1), seen / (1 + sd**2), atol=Z * sd / np.sqrt(effective))
    np.testing.assert_allclose(drawn.std(axis=1), sd / np.hypot(1, sd), rtol=Z / np.sqrt(2 * effective))
    # Each step of the temperature gains about one of the posterior's 8 nats, and adds 1 / effective to the variance.
    truth = stats.norm.logpdf(seen, 0, np.hypot(1, sd)).sum()
    assert evidence == pytest.approx(truth, abs=Z * np.sqrt(8 / effective))


def test_pooled_trials_have_the_censored_logistic_likelihood():
    points, levels, means = np.array([0, 0, 0, 1, 1]), np.array([0, 0, 1.5, 3.0, 3.0]), np.array([-0.5, 2.0])
    pooled, each = Pooled.of(points, levels), stats.logistic(means[points], 0.6)
    expected = np.where(levels > 0, each.logpdf(levels), each.logcdf(0)).sum()
    assert len(pooled.points) == 3
    assert pooled.log_likelihood(means[pooled.points, None], np.array([0.6])) == pytest.approx([expected])


@pytest.mark.parametrize(
    "settings",
    [{}, {"parameters": ["y_mm", "x_mm"]}, {"x_mm": [-3, 18], "y_mm": [-12, 6], "step_mm": 1}, {"parameters": "x_mm"}],
)
def test_a_planted_hot_spot_is_found_whatever_the_grid(settings):
    places = [(x, y) for x, y in 3 * GRID if (x >= 0 and -12 <= y <= 6) or "x_mm" not in settings]
    if settings.get("parameters") == "x_mm":
        places = [(x_mm, 0) for x_mm, _ in GRID]
    bests = [planner(**settings)(trials_on(bump(7, -4), places, seed)).best for seed in range(8)]
    errors_mm = np.array([(best.x_mm - 7, best.y_mm + 4) for best in bests])[:, : len(bests[0].searched)]
    scores = errors_mm / least_se_mm(places, 7, -4)[: errors_mm.shape[1]]
    assert np.sqrt(np.mean(scores**2)) < sd_range(scores.size)[1]
    assert sum(best.reliable for best in bests) >= fewest(8, 0.95)  # the aim


def test_a_plan_depends_only_on_the_trials():
    trials, used = trials_on(bump(3, 3), GRID), planner()
    used(trials[:20])
    assert used(trials) == planner()(trials)


@pytest.mark.parametrize("level", [-9.0, -0.8, 2.5])
def test_a_muscle_that_responds_alike_everywhere_has_no_hot_spot(level):
    plans = [planner()(trials_on(lambda x_mm, y_mm: level, seed=seed)) for seed in range(3)]
    assert not any(plan.best.reliable for plan in plans)


def test_a_hot_spot_beyond_the_reach_is_doubted():
    best = planner()(trials_on(bump(25, 0, width_mm=10))).best
    assert best.x_mm >= 18 - 3  # within search.step_mm of the edge
    assert "beyond the places searched" in best.doubt


def test_the_corners_get_a_pulse_before_the_search_stops():
    middle = [(x_mm, y_mm) for x_mm in range(-6, 7, 3) for y_mm in range(-6, 7, 3)] * 3 + 6 * [(0, 0)]
    plan, level, added = planner(), bump(0, 0, top=4.5, width_mm=4.5), []
    while not (last := plan(trials_on(level, middle + added))).stop_reason:
        added.append((last.target.x_mm, last.target.y_mm))
        assert len(added) <= 4
    assert last.stop_reason == "converged"
    assert set(added) == {(-18, -18), (-18, 18), (18, -18), (18, 18)}


def test_the_trough_between_two_peaks_is_never_reliable():
    def two(x_mm, y_mm):
        return max(bump(-11, 0, width_mm=6)(x_mm, y_mm), bump(11, 0, width_mm=6)(x_mm, y_mm))

    for seed in range(5):
        best = planner()(trials_on(two, seed=seed)).best
        assert not best.reliable or two(best.x_mm, best.y_mm) > two(11, 0) - np.log(2)  # half a peak's MEP


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, True),
        ({"parameters": ["x_mm", "y_mm"]}, True),
        ({"parameters": ["orientation_deg"]}, False),
        ({"parameters": ["x_mm", "intensity"], "intensity": [30, 60]}, False),
        ({"goal": "minimise"}, False),
        ({"phase_covariate": True}, False),
        ({"hot_spot": False}, False),
    ],
)
def test_the_gaussian_process_serves_where_a_map_does_not(settings, expected):
    assert load_config("mep-hotspot").search.replace(**settings).models_hot_spot == expected
