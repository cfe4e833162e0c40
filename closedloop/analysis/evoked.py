"""Whether the pulses evoked anything. An average of noise has peaks and modules too, so this is asked first."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.inputs.person import Trials, Window
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import exceeded, ratio
from closedloop.core.arrays import Array

LEAST_RATIO = 1.4  # Amico et al. 2017 left out the people below it
_RATIO_S, _BASELINE_END_S, _SHORTEST_BASELINE_S = 0.3, -0.01, 0.05
_FEWEST_TRIALS = 8  # with fewer, there are too few ways to turn their signs
_PARTS = 8
_SHRINKAGE = 0.1
_DRAWS, _MOST_DRAWS = 999, 20_000


@dataclass(frozen=True)
class PersonResponse:
    """How clear one person's average response is."""

    person: str
    """The name of the person's source."""
    trials: int
    """The number of real trials."""
    ratio: float | None
    """The average's amplitude after the pulse divided by that before it, or `None` without a baseline."""
    p: float | None
    """The p-value of this person's response alone, or `None` with fewer than eight trials."""


@dataclass(frozen=True)
class ResponseTest:
    """Whether the pulses evoked a response in the people together."""

    found: bool | None
    """The verdict, or `None` if the data allow no test."""
    method: str
    """What the response was tested against, in words."""
    p: float | None
    """The p-value, or `None` if the method gives none."""
    ratio: float | None
    """The median of the people's amplitude ratios."""


@dataclass(frozen=True)
class Evidence:
    """What the test keeps of a person."""

    row: PersonResponse
    scores: Array | None
    """`(draws, parts)`: the average's power as a z-score. The first draw is the truth."""
    average: Array


def amplitude_ratio(name: str, trials: Trials, start_s: float, run: Run) -> float | None:
    """The average's RMS in the 0.3 s from `start_s` over that before the pulse. Warns if it is below Amico's."""
    average = trials.data.mean(axis=0, dtype=float)
    before = average[:, trials.span((_BASELINE_END_S - _RATIO_S, _BASELINE_END_S))]
    after = average[:, trials.span((start_s, start_s + _RATIO_S))]
    if before.shape[1] < max(2, _SHORTEST_BASELINE_S * trials.rate_hz) or not after.size:
        return None
    noise, size = (float(np.sqrt(own.var(axis=1).mean())) for own in (before, after))
    if noise <= 1e-9 * size or not noise:  # a baseline of zeros is padding, and says nothing of the noise
        return None
    if size / noise < LEAST_RATIO:
        run.warn(
            f"{name}: the average is {size / noise:.2f} times as large after the pulse as before it; "
            f"Amico et al. 2017 left out people below {LEAST_RATIO}"
        )
    return size / noise


def gather_evidence(name: str, trials: Trials, window_s: Window, run: Run) -> Evidence:
    """`trials` are the real pulses', with their baseline."""
    data = trials.data[..., trials.span(window_s)]
    data = data - data.mean(axis=-1, keepdims=True)  # an offset is no response
    scores = _flipped_scores(data, run) if len(data) >= _FEWEST_TRIALS and data.shape[-1] > 1 else None
    p = None if scores is None else _p_of_largest(scores)
    row = PersonResponse(name, len(data), amplitude_ratio(name, trials, window_s[0], run), p)
    return Evidence(row, scores, data.mean(axis=0, dtype=float))


def judge_response(people: list[Evidence], run: Run) -> ResponseTest:
    """By the trials if there are enough, and else by what averages can show."""
    ratios = [own.row.ratio for own in people if own.row.ratio is not None]
    usual = float(np.median(ratios)) if ratios else None
    if scores := [own.scores for own in people if own.scores is not None]:
        p = _p_of_largest(np.sum(scores, axis=0))
        return ResponseTest(p < run.settings.alpha, "trials with random signs", p, usual)
    large = usual is not None and usual >= LEAST_RATIO
    if len(people) > 1 and not large:
        p = _p_of_shared_course([own.average for own in people], run)
        return ResponseTest(p < run.settings.alpha, "averages shifted in time", p, usual)
    if usual is not None:
        return ResponseTest(large, f"an amplitude ratio of {LEAST_RATIO}", None, usual)
    run.warn("one average without a baseline cannot be tested for a response, so all that follows may be noise")
    return ResponseTest(None, "none", None, None)


def goes_on(test: ResponseTest, kind: str, claims: str, required: bool, run: Run) -> bool:
    """Whether the analysis may describe the response. Warns if there is none."""
    if test.found is not False:
        return True
    outcome = f"no {claims} are reported; {kind}.require_response=false computes them anyway"
    run.warn(
        f"no evoked response stands out from the noise ({described(test)}), so "
        + (outcome if required else f"the {claims} may be noise")
    )
    return not required


def described(test: ResponseTest) -> str:
    facts = [] if test.p is None else [f"p = {test.p:.3f} against {test.method}"]
    facts += [] if test.ratio is None else [f"{test.ratio:.2f} times the amplitude before the pulse"]
    return ", ".join(facts) or "not tested"


def random_signs(trials: int, run: Run) -> Array:
    """`(draws, trials)`. The first draw turns none."""
    signs = run.response_rng.choice(np.array([-1, 1], np.float32), (1 + _draws(run), trials))
    signs[0] = 1
    return signs


def _draws(run: Run) -> int:
    return int(np.clip(5 / run.settings.alpha, _DRAWS, _MOST_DRAWS))


def _flipped_scores(data: Array, run: Run) -> Array:
    """For each part of the window and for the whole, since a response may be brief or long."""
    covariance = sum(trial @ trial.T for trial in (own.astype(float) for own in data))
    variances, axes = np.linalg.eigh(covariance)
    # Whitened, or the few strongest rhythms would decide alone. The signs do not change this covariance.
    whitener = ratio(axes, np.sqrt(np.abs(variances) + _SHRINKAGE * variances.mean())).T
    white, signs = whitener.astype(np.float32) @ data.astype(np.float32), random_signs(len(data), run)
    parts = (own.reshape(len(data), -1) for own in np.array_split(white, _PARTS, axis=-1))
    powers = np.array([np.square(signs @ own).sum(axis=1, dtype=float) for own in parts]).T
    powers = np.c_[powers, powers.sum(axis=1)]
    return ratio(powers - powers.mean(axis=0), powers.std(axis=0))


def _p_of_largest(scores: Array) -> float:
    largest = scores.max(axis=1)
    return exceeded(largest[0], largest[1:])


def _p_of_shared_course(averages: list[Array], run: Run) -> float:
    """Whether people's averages are large in the same places at the same times. Their signs may differ."""
    times = max(2, min(own.shape[1] for own in averages))
    sizes = [np.abs(own[:, np.linspace(0, own.shape[1] - 1, times).round().astype(int)]) for own in averages]
    spectra = np.array([np.fft.rfft(ratio(own, own.std()))[:, 1:] for own in sizes])
    shifts = run.response_rng.integers(times, size=(1 + _draws(run), len(sizes), 1))
    shifts[0] = 0
    turns = np.exp(2j * np.pi * shifts * np.arange(1, spectra.shape[-1] + 1) / times)
    cross = np.einsum("pcf,qcf->pqf", spectra, spectra.conj())
    powers = np.einsum("dpf,pqf,dqf->d", turns, cross, turns.conj()).real
    return exceeded(powers[0], powers[1:])
