import numpy as np
import pytest
from scipy.io import loadmat
from scipy.optimize import curve_fit
from scipy.special import digamma, expit, ndtr

from closedloop import InputError, load_config, load_session, simulate, verify
from closedloop.planners.recruitment.fit import fit_recruitment
from closedloop.report.methods import methods
from closedloop.report.recruitment import curves
from closedloop.service.demo import shortcuts
from tests.measures.test_mep import measure
from tests.subjects import Muscle

LEVELS = np.arange(90.0, 161, 10)
FAMILIES = {
    "Boltzmann": lambda x: 10 + 2990 * expit((x - 125) / 6),
    "Gompertz": lambda x: 10 + 2990 * np.exp(-np.exp((116 - x) / 10)),
    "Hill": lambda x: 10 + 2990 * x**20 / (x**20 + 124.0**20),
    "normal": lambda x: 10 + 2990 * ndtr((x - 124) / 11),
}
# Each has a geometric mean of 1. The first is widest near the threshold, and the second's logarithm is skewed too.
NOISES = {
    "lognormal": lambda rng, x: rng.lognormal(0, 0.25 + 0.55 * np.exp(-(((x - 108) / 15) ** 2))),
    "gamma": lambda rng, x: rng.gamma(3, size=len(x)) / np.exp(digamma(3)),
}
QUICK = {"safety.min_interval_s": 1.3, "timing.jitter_s": 0, "simulation.block_s": 0.1}


def planted(family, noise, seed, levels=LEVELS, each=10):
    given = np.repeat(levels, each)
    return fit_recruitment(given, FAMILIES[family](given) * NOISES[noise](np.random.default_rng(seed), given))


def coverage(family, noise, seeds):
    """The shares of intervals that hold the true threshold, slope and plateau, and of fits called reliable."""
    x = np.linspace(60, 200, 14001)
    y = FAMILIES[family](x)
    truth = {"threshold": x[np.argmax(y >= 50)], "slope": np.gradient(y, x).max(), "plateau_uv": 3000}
    fits = [planted(family, noise, seed) for seed in range(seeds)]
    spans = {name: np.array([getattr(fit, name).interval for fit in fits]).T for name in truth}
    held = [np.mean((spans[name][0] <= value) & (value <= spans[name][1])) for name, value in truth.items()]
    return [*held, np.mean([fit.reliable for fit in fits])]


@pytest.mark.slow
@pytest.mark.parametrize(("family", "noise"), [("Boltzmann", "lognormal"), ("Hill", "gamma")])
def test_the_intervals_hold_a_planted_truth(family, noise):
    assert min(coverage(family, noise, 20)[:3]) >= 0.7  # a 90% interval does worse once in 400


def test_many_trials_give_narrow_intervals_on_the_truth():
    fit = planted("Boltzmann", "lognormal", 0, each=200)
    assert fit.reliable
    assert fit.threshold.interval == pytest.approx([125 + 6 * np.log(40 / 2950)] * 2, abs=1.5)
    assert fit.slope.interval == pytest.approx([2990 / 24] * 2, rel=0.2)
    assert fit.plateau_uv.interval == pytest.approx([3000] * 2, rel=0.1)
    assert fit.midpoint.value == pytest.approx(125, abs=1.5)


@pytest.mark.parametrize("seed", range(3))
def test_a_curve_that_stops_short_of_its_plateau_says_so(seed):
    fit = planted("Boltzmann", "lognormal", seed, np.arange(90.0, 121, 5))
    assert not fit.plateau_reached
    assert "UNRELIABLE (the plateau was not reached" in fit.describe()
    assert fit.threshold.value == pytest.approx(99, abs=3)


def test_a_curve_that_starts_above_its_threshold_says_so():
    assert "do not span the threshold" in planted("Boltzmann", "gamma", 0, np.arange(120.0, 181, 10)).doubt


@pytest.mark.parametrize(("size_uv", "spread"), [(0, 0), (10, 0.2), (800, 0), (800, 1.0)])
def test_flat_data_give_no_numbers(size_uv, spread):
    for seed in range(20):
        fit = fit_recruitment(np.repeat(LEVELS, 10), size_uv * np.random.default_rng(seed).lognormal(0, spread, 80))
        assert (fit.threshold, fit.slope, fit.plateau_uv, fit.reliable) == (None, None, None, False)
        assert "do not grow" in fit.doubt


def test_too_few_trials_give_no_numbers():
    assert "too few trials" in fit_recruitment([], []).describe()
    assert "too few trials" in planted("Boltzmann", "gamma", 0, each=1).doubt


def test_real_meps_agree_with_least_squares(data):
    """The file has no intensities. Its authors' script spans 90 to 150%, so each run of 7 gets them by rank."""
    sweeps = loadmat(data / "mep/mepfeatx/ID10_1.mat")["meps"].T
    sizes = [measure(sweep, 3000, 150, {"mep.baseline_s": [-0.05, -0.002]}).values["mep_uv"] for sweep in sweeps]
    sizes, given = np.sort(np.reshape(sizes, (10, 7))).ravel(), np.tile(np.arange(90.0, 151, 10), 10)
    fit = fit_recruitment(given, sizes)

    def boltzmann(x, floor, plateau, middle, width):
        return np.log(floor + (plateau - floor) * expit((x - middle) / width))

    theirs = curve_fit(boltzmann, given, np.log(sizes), [10, 2000, 125, 8], bounds=(0, np.inf))[0]
    x = np.array(fit.at)
    assert fit.threshold.value == pytest.approx(np.interp(np.log(50), boltzmann(x, *theirs), x), abs=3)
    assert np.interp([130, 140, 150], x, fit.curve_uv) == pytest.approx(
        np.exp(np.log(sizes).reshape(10, 7).mean(axis=0))[4:], rel=0.25
    )


@pytest.mark.slow
def test_the_preset_finds_the_virtual_subject_s_curve(tmp_path):
    result = simulate(load_config("mep-recruitment", QUICK | {"simulation.channels": ["C3", "Cz"]}), out=tmp_path)
    [curve], session = result.summary.recruitment, load_session(tmp_path)
    percents = [100 * trial.intensity / result.summary.threshold.intensity for trial in result.trials[-80:]]
    assert sorted(percents) == pytest.approx(np.repeat(LEVELS, 10))
    assert percents[:8] != sorted(percents[:8])
    assert curve.reliable
    assert curve.threshold.value == pytest.approx(result.truth.intensity, rel=0.08)
    assert curve.plateau_uv.value == pytest.approx(2500, rel=0.1)
    assert session.summary.recruitment == [curve]
    assert len(curves(session)["data"][0]["x"]) == 80
    assert "recruitment curve" in methods(session)[0]
    assert verify(tmp_path).ok


def test_the_demo_s_pace_allows_the_preset_s_doses():
    result = simulate(load_config("mep-recruitment", shortcuts("mep-recruitment", {}, None)), subject=Muscle())
    assert result.stop_reason == "completed"
    assert result.summary.recruitment[0].threshold.value == pytest.approx(45, rel=0.08)


@pytest.mark.parametrize("threshold", [35.0, 75.0])
def test_the_preset_runs_on_a_lab_s_subject(threshold):
    result = simulate(load_config("mep-recruitment", QUICK | {"stages.1.pulses": 32}), subject=Muscle(threshold))
    [curve] = result.summary.recruitment
    assert curve.threshold.value == pytest.approx(threshold, rel=0.05)
    assert curve.plateau_uv.value == pytest.approx(5000, rel=0.15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"stages.1.grid.percent_mt": [100, 120]}, "at least 4 intensities"),
        ({"stages.1.grid.turn_deg": [0, 90]}, "differ only in intensity"),
        ({"stages.1.pulses": 9}, "at least 16 pulses"),
        ({"stages.1.measure": ["tep"]}, "needs measure"),
        ({"safety.max_percent_mt": 130}, "above max_percent_mt"),
    ],
)
def test_a_stage_that_can_give_no_curve_is_refused(settings, message):
    with pytest.raises(InputError, match=f"stage 2.*{message}"):
        simulate(load_config("mep-recruitment", settings))
