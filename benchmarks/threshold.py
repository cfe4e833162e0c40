"""The staircase beside SAMT's rule (Wang et al. 2023), on the same simulated muscles and from the same start.

Intensities are in % of the stimulator's output. Errors are in % of the true threshold, where half the measured
responses reach `mep.present_uv`. Seeds below 1000 were used to develop the staircase.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import common
import numpy as np
from scipy.io import loadmat
from scipy.special import log_ndtr, ndtr
from scipy.stats import norm, qmc

from closedloop import Trial, load_config
from closedloop.core.target import Target
from closedloop.planners.threshold.staircase import Staircase

COUNTS = (15, 25)
LOWEST, HIGHEST = 30, 100
SETTINGS = load_config("mep-hotspot").threshold


@dataclass(frozen=True)
class Muscle:
    """`size_uv(intensity, noise)` takes three standard normal numbers for each pulse, so both rules meet the same."""

    size_uv: Callable
    present_uv: float = 50.0
    spurious: bool = False

    def intensity_for(self, size_uv: float) -> float:
        """Where half the responses reach this size."""
        low, high, noise = 0.0, 200.0, _even_noise()
        for _ in range(14):
            middle = (low + high) / 2
            low, high = (low, middle) if np.mean(self.size_uv(middle, noise) >= size_uv) >= 0.5 else (middle, high)
        return (low + high) / 2


@cache
def _even_noise() -> np.ndarray:
    return norm.ppf(qmc.Sobol(3, seed=0).random(2048)).T


def goetz(rng, stretch=1.0, floor_uv=0.0, present_uv=50.0, spurious=False) -> Muscle:
    """The population of Goetz et al. 2019. `stretch` widens the curve and its noise along the intensity."""
    covariance = [[7.202739, 0.569743, -0.197462], [0.569743, 0.047426, -0.015113], [-0.197462, -0.015113, 0.007107]]
    while True:
        floor, decades = 1e6 * 10 ** rng.normal(-5.0818, 0.0598), rng.normal(4.5323, 0.3552)
        scale, power, shift = 10 ** rng.multivariate_normal([3.64655, 0.42639, 1.66649], covariance, method="cholesky")
        size_sd, intensity_sd = 10 ** rng.normal([-0.9645, 0.6883], [0.0228, 0.0237])
        floor_sd, tail = 1.55 * 1.5 ** rng.normal(), 0.14 * 2 ** rng.normal()
        rise = lambda x: decades / (1 + scale / np.maximum(x - shift, 1e-9) ** power)  # noqa: E731, B023
        if 0.1 * 10 ** rise(120) > 1000 and decades < 5.3:  # as its authors: from no response to 1 mV, under 30 mV
            break
    pivot = shift + (scale / (decades / np.log10(500) - 1)) ** (1 / power)

    def size_uv(intensity, noise):
        effective = pivot + (intensity - pivot) / stretch + intensity_sd * noise[0]
        mep = 0.1 * 10 ** (rise(effective) + size_sd * noise[1])
        if floor_uv:
            return np.hypot(mep, floor_uv * np.exp(0.2 * noise[2]))
        return mep + floor + floor_sd * ((-log_ndtr(noise[2])) ** -tail - 1) / tail  # a generalised extreme value

    return Muscle(size_uv, present_uv, spurious)


def sigmoid(rng, plateau_uv=(1000, 5000), floor_uv=8.0, present_uv=50.0) -> Muscle:
    """A Boltzmann curve of the size itself, with most of its noise in the size."""
    middle, plateau = rng.uniform(45, 80), rng.uniform(*plateau_uv)
    width, size_sd = middle * rng.uniform(0.04, 0.09), rng.uniform(0.4, 0.8)

    def size_uv(intensity, noise):
        mep = plateau / (1 + np.exp((middle - intensity * (1 + 0.03 * noise[0])) / width))
        return np.hypot(mep * np.exp(size_sd * noise[1]), floor_uv * np.exp(0.25 * noise[2]))

    return Muscle(size_uv, present_uv)


def all_or_none(rng) -> Muscle:
    """One motor unit: the size says no more than the presence."""
    threshold, unit_uv = rng.uniform(40, 75), rng.uniform(80, 600)
    return Muscle(
        lambda intensity, noise: (
            8 * np.exp(0.25 * noise[2])
            + (intensity / threshold + 0.07 * noise[0] > 1) * unit_uv * np.exp(0.2 * noise[1])
        )
    )


@cache
def _recorded_log_uv() -> np.ndarray:
    """Ten sorted sizes at each of 7 intensities. The file has none, so each run of 7 pulses gets them by rank."""
    path = common.DATA / "mep/mepfeatx/ID10_1.mat"
    if not path.exists():
        raise SystemExit(f"no {path}; set CLOSEDLOOP_DATA")
    sizes = np.ptp(loadmat(path)["meps"][195:330], axis=0)  # 15 to 60 ms
    return np.log(np.sort(np.sort(sizes.reshape(10, 7), axis=1), axis=0).T)


def recorded(rng) -> Muscle:
    """One person's MEPs at 90 to 150% of a threshold, drawn by quantile and interpolated between the intensities."""
    table, nominal = _recorded_log_uv(), rng.uniform(40, 75)

    def size_uv(intensity, noise):
        at = [np.interp(100 * intensity / nominal, np.arange(90, 151, 10), column) for column in table.T]
        return np.exp(np.interp(ndtr(noise[0]), (np.arange(10) + 0.5) / 10, at))

    return Muscle(size_uv)


MUSCLES = {
    "Goetz": goetz,
    "steep": partial(goetz, stretch=0.4),
    "shallow": partial(goetz, stretch=2.0),
    "floor of 40 µV": partial(goetz, floor_uv=40.0),
    "one spurious response": partial(goetz, spurious=True),
    "present_uv = 100": partial(goetz, present_uv=100.0),
    "Boltzmann": sigmoid,
    "small plateau": partial(sigmoid, plateau_uv=(120, 300)),
    "active": partial(sigmoid, floor_uv=120.0, present_uv=200.0),
    "all or none": all_or_none,
    "recorded": recorded,
}


def samt(respond, start: float, present_uv: float) -> list[dict]:
    """A step of 4.2% against the response, divided by one more than the number of reversals so far."""
    estimate, reversals, before, doses, results = start, 0, None, [], []
    for pulse in range(max(COUNTS)):
        doses.append(float(np.clip(round(estimate), 1, 100)))
        present = bool(respond(doses[-1], pulse) >= present_uv)
        reversals += before is not None and present != before
        estimate = float(np.clip(estimate + (-4.2 if present else 4.2) / (1 + reversals), 0, 101))
        before = present
        results.append({"estimate": estimate, "dose": max(doses)})
    return [results[count - 1] for count in COUNTS]


def ours(respond, start: float, lowest: float, present_uv: float) -> list[dict]:
    """The results at each of `COUNTS`, and at the staircase's own stop."""
    staircase, trials, results, stop = Staircase(Target(), np.arange(lowest, HIGHEST + 1.0)), [], [], None
    intensity = start
    while len(trials) < max(COUNTS) or not stop:
        size_uv = float(respond(intensity, len(trials)))
        fields = {"attempt": len(trials) + 1, "stage": 1, "onset": 0, "status": "delivered", "accepted": True}
        trials.append(Trial(intensity=intensity, response=size_uv, **fields))
        plan = staircase.plan(trials, SETTINGS, present_uv)
        intensity, found = plan.target.intensity, plan.threshold
        results.append({"estimate": found.intensity, "dose": max(t.intensity for t in trials), "found": found})
        stop = stop or (plan.stop_reason and results[-1] | {"reason": plan.stop_reason})
    return [*(results[count - 1] for count in COUNTS), stop]


def responder(muscle: Muscle, noise: np.ndarray, spurious_at: int):
    """A spurious response of 1 mV comes at one pulse."""
    return lambda x, pulse: 1000.0 if muscle.spurious and pulse == spurious_at else muscle.size_uv(x, noise[pulse])


def run(make, start: str, seed: int) -> tuple[float, list[dict]]:
    rng, threshold = np.random.default_rng(seed), 0.0
    while not 40 <= threshold <= 90:
        muscle = make(rng)
        threshold = muscle.intensity_for(muscle.present_uv)
    noise = rng.standard_normal((SETTINGS.max_pulses, 3))
    first = lowest = LOWEST if start != "near" else round(threshold * rng.uniform(0.8, 0.9))
    if start == "above":  # SAMT's own: an MEP of 500 µV. No protocol makes the staircase start above its lower end.
        first = min(round(muscle.intensity_for(10 * muscle.present_uv)), round(1.3 * threshold), HIGHEST)
        muscle = replace(muscle, spurious=False)  # there is no climb for it to fall in
    respond = responder(muscle, noise, rng.integers(max(1, int((threshold - first) / SETTINGS.max_rise))))
    return threshold, ours(respond, first, lowest, muscle.present_uv) + samt(respond, first, muscle.present_uv)


def summary(thresholds: np.ndarray, results: list[dict]) -> dict[str, float]:
    error = 100 * (np.array([result["estimate"] for result in results]) / thresholds - 1)
    dose = 100 * np.array([result["dose"] for result in results]) / thresholds
    row = {"mean": abs(error).mean(), "median": np.median(abs(error)), "p95": np.percentile(abs(error), 95)}
    row |= {"bias": error.mean(), "5% too high": 100 * np.mean(error > 5), "top dose": dose.mean(), "max": dose.max()}
    if "found" in results[0]:
        low, high = np.array([result["found"].interval for result in results]).T
        reliable = np.array([result["found"].reliable for result in results])
        row["coverage"] = 100 * np.mean((low <= thresholds) & (thresholds <= high))
        row |= {"reliable": 100 * reliable.mean(), "and 5% off": 100 * np.mean(reliable & (abs(error) > 5))}
        row["pulses"] = np.mean([result["found"].pulses for result in results])
    return {name: float(value) for name, value in row.items()}


def summaries(name: str, runs: list) -> dict[str, dict[str, float]]:
    rules = [*(f"ours at {n}" for n in COUNTS), "ours at its stop", *(f"SAMT at {n}" for n in COUNTS)]
    thresholds = np.array([threshold for threshold, _ in runs])
    return {f"{name}: {rule}": summary(thresholds, [each[i] for _, each in runs]) for i, rule in enumerate(rules)}


def dead_lead(seed: int) -> dict:
    """Only noise, of 3 to 35 µV from peak to peak."""
    rng = np.random.default_rng(seed)
    sizes_uv = rng.uniform(3, 35) * rng.lognormal(0, 0.2, SETTINGS.max_pulses)
    return ours(lambda _, pulse: sizes_uv[pulse], LOWEST, LOWEST, 50.0)[-1]


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("--subjects", type=int, default=100, help="for each kind of muscle and each start")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--starts", nargs="+", choices=["far", "near", "above"], default=["far", "near", "above"])
    parser.add_argument("--muscles", nargs="+", choices=list(MUSCLES), default=list(MUSCLES))
    arguments, rows = parser.parse_args(), {}
    seeds = arguments.seed + np.arange(len(MUSCLES) * arguments.subjects).reshape(len(MUSCLES), -1)
    seeds_of = dict(zip(MUSCLES, seeds.tolist(), strict=True))
    for start in arguments.starts:
        runs = {name: [run(MUSCLES[name], start, seed) for seed in seeds_of[name]] for name in arguments.muscles}
        for name, each in (runs | {"all": [one for kind in runs.values() for one in kind]}).items():
            rows |= summaries(f"{start}, {name}", each)
    dead = [dead_lead(seed) for seed in seeds_of["Goetz"]]
    rows["dead lead"] = {
        "reliable": 100 * np.mean([result["found"].reliable for result in dead]),
        "pulses": np.mean([result["found"].pulses for result in dead]),
        "out of range": 100 * np.mean([result["reason"] == "out_of_range" for result in dead]),
    }
    common.report(rows, arguments.json)


if __name__ == "__main__":
    main()
