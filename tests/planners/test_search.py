"""The Bayesian search and the staircase, on responses drawn from known surfaces."""

from functools import cache, partial

import numpy as np
import pytest
from scipy.special import ndtr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import DotProduct

from closedloop import InputError, Trial, load_config, simulate, verify
from closedloop.planners.base import Rig
from closedloop.planners.search import belief
from closedloop.planners.search.bayesian import BayesianSearch
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.space import Axis, make_space
from closedloop.planners.threshold.staircase import Staircase
from closedloop.safety.guard import device_refusal
from closedloop.wording import describe_best
from simulators.coil import SimulatedCoil
from simulators.subject import VirtualSubject
from tests.chance import HALF_NORMAL_CV, RAYLEIGH_CV, Z, fewest, largest_mean, most, orientation_se_deg, sd_range
from tests.subjects import Rhythmic, axis_error, gated, wrapped


def play(planner, settings, respond):
    trials = []
    while not (plan := planner.plan(trials, *settings)).stop_reason:
        trial = Trial(**dict(plan.target), attempt=len(trials) + 1, stage=1, onset=0, status="delivered", accepted=True)
        trial = trial.replace(phase_deg=137.0 * len(trials) % 360)
        trials.append(trial.replace(response=float(respond(trial))))
    return plan, trials


def search(surface, settings=(), sd=1.0, seed=0, grid=()):
    config = load_config("tep-orientation", {f"search.{key}": value for key, value in dict(settings).items()})
    device, rng = SimulatedCoil({"grid": dict(grid)}).info, np.random.default_rng(seed)
    space = make_space(
        config.search, config.target.as_target(), Rig(device, config.safety, partial(device_refusal, device), None)
    )
    planner = BayesianSearch(space, device, config.search, rng)
    return play(planner, [config.search], lambda trial: surface(trial) + sd * rng.standard_normal())


def lobes(trial, best_deg=70):
    angle = np.radians(trial.orientation_deg - best_deg)
    return 5 + 2 * np.cos(2 * angle) + 0.4 * np.cos(angle)


def test_the_drawn_surfaces_have_the_posterior_that_scikit_learn_gives(monkeypatch):
    monkeypatch.setattr(belief, "_RATIOS", np.array([2.0]))
    monkeypatch.setattr(belief, "_noise_prior", lambda seen: (np.array([0.5]), np.zeros(1)))
    axes = (Axis("x_mm", np.arange(-9, 10, 3.0)), Axis("orientation_deg", np.arange(0, 360, 30.0)))
    shape, rng = shapes(axes)[0], np.random.default_rng(0)
    points, values, variances = rng.choice(84, 15), rng.normal(3, 1, 15), rng.uniform(1, 3, 15)
    seen = belief.Observations(points, values, variances, np.empty((15, 0)))
    surfaces = belief.Belief([shape], seen).draw(20_000, rng)
    features = 2.0 * 0.5 * np.kron(*shape.features)
    peer = GaussianProcessRegressor(DotProduct(50, "fixed"), alpha=0.25 * variances).fit(features[points], values)
    mean, sd = peer.predict(features, return_std=True)
    np.testing.assert_allclose(surfaces.mean(axis=0), mean, atol=1e-3)
    np.testing.assert_allclose(surfaces.std(axis=0), sd, rtol=0.04)


@pytest.mark.slow
def test_the_interval_covers_and_both_maxima_are_reported():
    covered = []
    for seed in range(40):
        plan = search(lobes, seed=seed)[0]
        best, other = plan.best, plan.best.opposite
        truth_deg = best.orientation_deg + wrapped(2 * (70 - best.orientation_deg)) / 2
        covered.append(best.interval_deg[0] <= truth_deg <= best.interval_deg[1])
        assert abs(wrapped(other.orientation_deg - best.orientation_deg)) > 140
        assert best.reliable == (plan.stop_reason == "converged")
    assert sum(covered) >= fewest(40, 0.9)


@pytest.mark.slow
def test_a_noisier_person_gets_more_pulses():
    quiet, noisy = (np.mean([len(search(lobes, sd=sd, seed=seed)[1]) for seed in range(6)]) for sd in (0.3, 1.6))
    assert quiet == 12
    assert noisy > 16


@pytest.mark.slow
def test_a_flat_curve_is_unreliable_and_says_so():
    bests = [search(lambda trial: 5, seed=seed)[0].best for seed in range(20)]
    assert sum(best.reliable for best in bests) <= most(20, 0.04)  # the benchmark's rate
    assert all(describe_best(best).startswith("UNRELIABLE (") for best in bests if not best.reliable)


@pytest.mark.slow
def test_one_outlier_cannot_drag_the_estimate():
    def spoilt(trial):
        return lobes(trial) + 40 * (trial.attempt == 7)

    errors = {
        robust: np.mean(
            [axis_error(search(spoilt, {"robust": robust}, 0.7, seed)[0].best.orientation_deg, 70) for seed in range(6)]
        )
        for robust in (True, False)
    }
    assert errors[True] < 6
    assert errors[False] > 2 * errors[True]


def test_minimising_finds_the_trough():
    assert axis_error(search(lobes, {"goal": "minimise"}, 0.5)[0].best.orientation_deg, 160) < 10


def test_place_and_orientation_on_the_drivers_grid():
    def hill(trial):
        return lobes(trial) * np.exp(-((trial.x_mm - 6) ** 2 + (trial.y_mm + 8) ** 2) / 400)

    settings = {"parameters": ["x_mm", "y_mm", "orientation_deg"], "min_pulses": 40, "max_pulses": 40}
    plan, trials = search(hill, settings, 0.3, grid={"x_mm": 2, "y_mm": 2, "orientation_deg": 5})
    assert all(each.x_mm % 2 == each.y_mm % 2 == each.orientation_deg % 5 == 0 for each in [*trials, plan.best])
    assert np.hypot(plan.best.x_mm - 6, plan.best.y_mm + 8) < 4
    assert axis_error(plan.best.orientation_deg, 70) <= 10


@pytest.mark.parametrize("amplitude", [None, 7.4, 100.0])
def test_intensity_starts_low_and_rises_in_bounded_steps(amplitude):
    settings = {"parameters": ["intensity", "orientation_deg"], "intensity": [30, 90], "max_pulses": 40}
    settings |= {"goal": "reach", "amplitude": amplitude} if amplitude else {}
    plan, trials = search(lambda trial: lobes(trial) * trial.intensity / 60, settings, 0.3)
    intensities = [trial.intensity for trial in trials]
    assert intensities[0] == 30
    assert np.diff(intensities).max() <= 5
    assert plan.best.intensity <= max(intensities) <= 90
    assert plan.best.reliable == (amplitude != 100)
    if amplitude == 7.4:
        assert plan.best.intensity == pytest.approx(62, abs=6)
        assert max(intensities) <= 75
    else:
        assert plan.best.intensity > 80


@pytest.mark.parametrize(("threshold", "highest", "stop_reason"), [(42, 52.5, None), (15, 32.5, "out_of_range")])
def test_reaching_never_goes_far_beyond_a_pulse_that_was_too_strong(threshold, highest, stop_reason):
    def mep(trial):
        drive = trial.intensity / threshold * np.exp(-(trial.x_mm**2 + trial.y_mm**2) / 1200)
        return 10 + 5000 / (1 + 24 * np.exp((1 - drive) / 0.05))

    settings = {"parameters": ["x_mm", "y_mm", "intensity"], "intensity": [30, 90], "max_pulses": 50}
    plan, trials = search(mep, {**settings, "goal": "reach", "amplitude": 200, "log_floor": 20})
    assert max(trial.intensity for trial in trials) <= highest
    assert plan.stop_reason == stop_reason if stop_reason else plan.best.intensity == pytest.approx(threshold, abs=3)


@pytest.mark.parametrize("where", ["threshold", "search"])
def test_rejected_trials_earn_no_rise(where):
    settings = {"stages": [{"kind": "stimulation", "where": where, "measure": ["mep"]}], "safety.max_pulses": 8}
    settings |= {"search.parameters": "intensity", "search.intensity": [30, 80], "mep.preactivation_uv": 0.01}
    result = simulate(load_config("mep-hotspot", {**settings, "simulation.channels": ["C3", "Cz"]}))
    assert [trial.intensity for trial in result.trials] == [30] * 8


@cache
def swayed_searches(sway, covariate):
    """Of five searches: the width of each interval, and the RMS error in units of the least that the noise allows."""

    def swayed(trial):
        return lobes(trial) + sway * np.cos(np.radians(trial.phase_deg))

    settings, widths_deg, scores = {"min_pulses": 20, "max_pulses": 20, "phase_covariate": covariate}, [], []
    for plan, trials in (search(swayed, settings, 0.3, seed) for seed in range(5)):
        se_deg = orientation_se_deg([trial.orientation_deg for trial in trials], 70, depth=2, sd=0.3)
        widths_deg.append(np.ptp(plan.best.interval_deg))
        scores.append(axis_error(plan.best.orientation_deg, 70) / se_deg)
    return np.array(widths_deg), np.sqrt(np.mean(np.square(scores)))


@pytest.mark.slow
def test_the_phase_as_a_covariate_takes_its_noise_away():
    (narrow, small), (wide, large) = swayed_searches(2, True), swayed_searches(2, False)
    assert small < sd_range(5)[1] < large
    assert (narrow < wide).all()  # by chance once in 32


@pytest.mark.slow
@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="the prior expects a sway of one noise SD, so a larger one is partly taken for noise",
)
def test_with_the_covariate_a_strong_sway_does_not_widen_the_interval():
    """But for chance in the ratio of two noise SDs, each from five searches with about 13 degrees of freedom."""
    assert swayed_searches(2, True)[0].mean() < swayed_searches(0, False)[0].mean() * (1 + Z / np.sqrt(5 * 13))


class Before:
    window_s = (-0.002, 0.0)

    def measure(self, window):
        return -window.channel("C3").mean()


def test_the_phase_can_be_searched_and_then_used():
    stage = {"kind": "stimulation", "when": ["phase"], "measure": [f"{__name__}:Before"]}
    stages = [{"kind": "calibration"}, {**stage, "where": "search"}, {**stage, "where": "best", "pulses": 4}]
    settings = {"search.method": "bayesian", "search.parameters": "phase_deg", "search.max_pulses": 20}
    config, subject = gated({**settings, "phase.target_deg": 0, "plugins.timeout_s": 10}), Rhythmic()
    best = simulate(config.replace(stages=load_config("mu-phase", {"stages": stages}).stages), subject=subject).best
    assert best.phase_deg == pytest.approx(180, abs=25)
    assert abs(subject.errors_deg(best.phase_deg)[-4:]).mean() < 15


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"search.parameters": "intensity"}, "needs its range"),
        ({"search.parameters": "intensity", "search.intensity": [40, 120]}, "exceeds max_intensity"),
        ({"search.parameters": "intensity", "search.intensity": [40, 80], "search.max_rise": 1}, "max_rise"),
        ({"search.parameters": "x_mm", "search.x_mm": [-30, 30]}, "beyond the coil's reach"),
        ({"search.parameters": "x_mm", "search.method": "published"}, "bayesian"),
        ({"search.goal": "reach", "search.amplitude": 5}, "needs intensity"),
        ({"search.parameters": "phase_deg"}, "when"),
        ({"simulation.grid": {"intensity": 7}}, "grid"),
    ],
)
def test_a_search_that_cannot_run_is_refused_at_the_start(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(load_config("tep-orientation", settings), subject=Rhythmic())


@pytest.mark.parametrize("threshold", [20, 38, 61, 110])
def test_the_staircase_finds_the_threshold_or_says_that_it_lies_outside(threshold):
    config, rng = load_config("mep-hotspot"), np.random.default_rng(threshold)
    planner = Staircase(config.target.as_target(), np.arange(30.0, 81))
    plan, trials = play(
        planner,
        [config.threshold, 50],
        lambda trial: 200 * (rng.random() < ndtr((trial.intensity / threshold - 1) / 0.07)),
    )
    assert trials[0].intensity == 30
    assert np.diff([trial.intensity for trial in trials]).max() <= 5
    assert plan.threshold.reliable == (30 < threshold < 80)
    assert not plan.threshold.reliable or plan.threshold.intensity == pytest.approx(threshold, rel=0.07)


@pytest.mark.slow
def test_mep_hotspot_finds_place_orientation_and_threshold(tmp_path):
    """The benchmark's mean errors on this subject are 1.6 mm, 2.5° and 1.9%."""
    quick = {"simulation.channels": ["C3", "Cz"], "simulation.block_s": 0.1, "simulation.rate_hz": 500}
    config, errors = load_config("mep-hotspot", quick), []
    for seed in range(3):
        subject = VirtualSubject(config, seed=seed)
        result, truth = simulate(config, subject=subject, seed=seed, out=tmp_path / str(seed)), subject.truth
        off_mm = np.hypot(result.best.x_mm - truth.x_mm, result.best.y_mm - truth.y_mm)
        off_deg = abs(wrapped(result.best.orientation_deg - truth.orientation_deg))
        errors.append([off_mm, off_deg, 100 * abs(result.summary.threshold.intensity / truth.intensity - 1)])
        assert result.trials[-1].x_mm == result.best.x_mm
    bounds = largest_mean(np.array([1.6, 2.5, 1.9]), 3, np.array([RAYLEIGH_CV, HALF_NORMAL_CV, HALF_NORMAL_CV]))
    np.testing.assert_array_less(np.mean(errors, axis=0), bounds)
    assert verify(result.folder).ok
