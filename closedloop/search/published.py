"""The orientation search of Tervo et al. 2022, section 2.4."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.protocol import Config
from closedloop.core.records import Best, Curve, Trial
from closedloop.core.settings.stimulation import SearchSettings
from closedloop.core.target import Target, wrap_deg
from closedloop.search.gp import Posterior, draw, periodic_kernel
from closedloop.search.gradient import first_best, log_knowledge_gradient
from closedloop.search.plan import Plan

_ESTIMATE_GRID_DEG = np.arange(0, 360, 0.25)
_COARSE_GRID_DEG = np.arange(0, 360, 3.0)
_RELIABLE_TRIALS = 10
_RELIABLE_WIDTH_DEG = 90.0
_RELIABLE_LOG_ODDS = 1.0


def fit(angles_deg: Array, responses: Array, smoothness: float) -> Posterior:
    """The paper does not give its hyperparameters. These scale with the responses' variance."""
    variance = max(float(responses.var()), 1e-12)
    kernel = periodic_kernel(variance / 2, smoothness)
    return Posterior(kernel, angles_deg, responses, prior_mean=float(responses.mean()), noise=0.75 * variance)


def _two_lobed(angles_deg: Array, responses: Array) -> Posterior:
    """A model for the estimate's uncertainty alone, which the paper does not state.

    The search's own kernel is too smooth for two maxima: it would call nearly every curve flat.
    """
    variance = max(float(responses.var()), 1e-12)
    lobes, tilt = periodic_kernel(variance, 0.25), periodic_kernel(variance / 4, 0.25)

    def kernel(a_deg: Array, b_deg: Array) -> Array:
        return np.asarray(lobes(2 * a_deg, 2 * b_deg) + tilt(a_deg, b_deg))

    options = [
        Posterior(kernel, angles_deg, responses, prior_mean=float(responses.mean()), noise=share * variance)
        for share in (0.1, 0.2, 0.4, 0.6, 0.8, 1.0)
    ]
    return max(options, key=Posterior.log_evidence)


class PublishedSearch:
    def __init__(self, base: Target, settings: SearchSettings, rng: np.random.Generator) -> None:
        self._base, self._rng = base, rng
        self._candidates_deg = np.arange(0, 360, settings.step_deg)
        self._start_deg = float(rng.choice(self._candidates_deg))
        self._estimates_deg: list[float] = []

    def plan(self, given: Sequence[Trial], config: Config) -> Plan:
        """A rejected trial leaves the model as it was, so its pulse is given again."""
        settings = config.search
        accepted = [trial for trial in given if trial.accepted]
        count = len(accepted if settings.count == "accepted" else given)
        progress, spent = count / settings.max_pulses, "max_pulses" if count >= settings.max_pulses else ""
        if len(accepted) < 2:
            guess = Best(**dict(self._at(self._start_deg)), reliable=False)
            return Plan(self._at(self._start_deg + 180 * len(accepted)), progress, spent, best=guess)
        responses = np.array([trial.response for trial in accepted])
        angles_deg = np.array([trial.orientation_deg for trial in accepted])
        model = fit(angles_deg, responses, settings.smoothness)
        best, curve = self._estimate(model, angles_deg, responses)
        self._estimates_deg[len(accepted) - 2 :] = [best.orientation_deg]
        converged = count >= settings.min_pulses and settled(self._estimates_deg, settings)
        return Plan(self._next(model), progress, "converged" if converged else spent, best=best, curve=curve)

    def _at(self, orientation_deg: float) -> Target:
        return self._base.replace(orientation_deg=float(orientation_deg % 360))

    def _next(self, model: Posterior) -> Target:
        at = self._candidates_deg
        return self._at(at[first_best(log_knowledge_gradient(model.mean(at), model.covariance(at), model.noise))])

    def _estimate(self, model: Posterior, angles_deg: Array, responses: Array) -> tuple[Best, Curve]:
        fine = model.mean(_ESTIMATE_GRID_DEG)
        peak_deg = float(_ESTIMATE_GRID_DEG[first_best(fine)])
        mean, covariance = model.mean(_COARSE_GRID_DEG), model.covariance(_COARSE_GRID_DEG)
        sd = np.sqrt(np.maximum(np.diag(covariance), 0))
        judge = _two_lobed(angles_deg, responses)
        low_deg, high_deg = self._interval(judge, peak_deg)
        reliable = (
            len(responses) >= _RELIABLE_TRIALS
            and high_deg - low_deg <= _RELIABLE_WIDTH_DEG
            and judge.log_evidence() - _flat_log_evidence(responses) > _RELIABLE_LOG_ODDS
            and bool(np.ptp(fine) > 1e-6)
        )
        best = Best(
            **dict(self._at(peak_deg)),
            reliable=reliable,
            response=float(fine.max()),
            response_sd=float(np.interp(peak_deg, _COARSE_GRID_DEG, sd, period=360)),
            interval_deg=(low_deg, high_deg),
        )
        return best, Curve(at=_COARSE_GRID_DEG.tolist(), mean=mean.tolist(), sd=sd.tolist())

    def _interval(self, judge: Posterior, peak_deg: float) -> tuple[float, float]:
        """Where the maximum lies within the estimate's half of the circle; the other half has its own."""
        offsets_deg = np.arange(-90, 91, 3.0)
        curves = draw(judge.mean(peak_deg + offsets_deg), judge.covariance(peak_deg + offsets_deg), 400, self._rng)
        low, high = np.quantile(offsets_deg[curves.argmax(axis=1)], [0.05, 0.95])
        return peak_deg + min(float(low), -1.5), peak_deg + max(float(high), 1.5)


def settled(estimates_deg: Sequence[float], settings: SearchSettings) -> bool:
    """Whether the last `settle_trials` estimates all lie within `settle_deg` of the newest."""
    recent = np.array(estimates_deg[-settings.settle_trials :])
    return len(recent) == settings.settle_trials and bool(
        np.abs(wrap_deg(recent - recent[-1])).max() <= settings.settle_deg
    )


def _flat_log_evidence(responses: Array) -> float:
    return float(-len(responses) / 2 * (1 + np.log(2 * np.pi * max(responses.var(), 1e-12))))
