"""The orientation search of Tervo et al. 2022, section 2.4."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Best, Curve, Trial
from closedloop.core.target import Target, wrap_deg
from closedloop.planners.base import Plan
from closedloop.planners.search.belief import Belief, Observations
from closedloop.planners.search.estimate import FLAT, doubt_about, silence
from closedloop.planners.search.gp import Posterior, periodic_kernel
from closedloop.planners.search.gradient import first_best, log_knowledge_gradient
from closedloop.planners.search.hand import Hand
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.optimum import highest
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Axis

_ESTIMATE_GRID_DEG = np.arange(0, 360, 0.25)
_COARSE_GRID_DEG = np.arange(0, 360, 3.0)
_AXIS = Axis("orientation_deg", _COARSE_GRID_DEG)


def fit(angles_deg: Array, responses: Array, smoothness: float) -> Posterior:
    """The paper does not give its hyperparameters. These scale with the responses' variance."""
    variance = max(float(responses.var()), 1e-12)
    kernel = periodic_kernel(variance / 2, smoothness)
    return Posterior(kernel, angles_deg, responses, prior_mean=float(responses.mean()), noise=0.75 * variance)


class PublishedSearch:
    """A periodic Gaussian process over the orientation, with the knowledge gradient."""

    def __init__(self, base: Target, settings: SearchSettings, rng: np.random.Generator) -> None:
        self._base, self._rng = base, rng
        self._candidates_deg = np.arange(0, 360, settings.step_deg)
        self._start_deg = float(rng.choice(self._candidates_deg))
        self._estimates_deg: list[float] = []

    def plan(self, given: Sequence[Trial], settings: SearchSettings, hand: Hand | None = None) -> Plan:
        """A rejected trial leaves the model as it was, so its pulse is given again."""
        accepted = [trial for trial in given if trial.accepted]
        count = len(accepted if settings.count == "accepted" else given)
        progress, spent = count / settings.max_pulses, "max_pulses" if count >= settings.max_pulses else ""
        if len(accepted) < 2:
            guess = Best(**dict(self._at(self._start_deg)), reliable=False, doubt="too few trials")
            target = (
                self._by_hand(None, len(accepted), hand) if hand else self._at(self._start_deg + 180 * len(accepted))
            )
            return Plan(target, progress, spent, best=guess, no_target=silence(accepted, settings))
        responses = np.array([trial.response for trial in accepted])
        angles_deg = np.array([trial.orientation_deg for trial in accepted])
        model = fit(angles_deg, responses, settings.smoothness)
        # The operator's word changes the earlier estimates too.
        self._estimates_deg = [] if hand else self._estimates_deg
        best, curve = self._estimate(model, angles_deg, responses, hand)
        self._catch_up(angles_deg, responses, settings, hand)
        self._estimates_deg[len(accepted) - 2 :] = [best.orientation_deg]
        converged = count >= settings.min_pulses and settled(self._estimates_deg, settings)
        stop_reason = "converged" if converged else spent
        no_target = FLAT if np.ptp(responses) == 0 else ""
        target = self._by_hand(model, len(accepted), hand) if hand else self._next(model)
        return Plan(target, progress, stop_reason, best=best, curve=curve, no_target=no_target)

    def _catch_up(self, angles_deg: Array, responses: Array, settings: SearchSettings, hand: Hand | None) -> None:
        """A resumed search lacks its earlier estimates. Only those that the stopping rule reads are worked out."""
        for count in range(len(self._estimates_deg) + 2, len(responses)):
            peak_deg = np.nan
            if count > len(responses) - settings.settle_trials:
                model = fit(angles_deg[:count], responses[:count], settings.smoothness)
                peak_deg = _peak(model, hand)[0]
            self._estimates_deg.append(peak_deg)

    def _at(self, orientation_deg: float) -> Target:
        return self._base.replace(orientation_deg=float(orientation_deg % 360))

    def _next(self, model: Posterior) -> Target:
        at = self._candidates_deg
        return self._at(at[first_best(log_knowledge_gradient(model.mean(at), model.covariance(at), model.noise))])

    def _by_hand(self, model: Posterior | None, accepted: int, hand: Hand) -> Target:
        """A sweep takes the place of the two opposite pulses."""
        at, among = self._candidates_deg, hand.narrow(hand.space.allowed)
        poses, done = hand.sweep(np.zeros((1, 1))), accepted // hand.pulses_per_pose
        if model is None or done < len(poses):
            return self._at(at[hand.at(poses[done], among).argmax()])
        gains = log_knowledge_gradient(model.mean(at), model.covariance(at), model.noise)
        return self._at(at[among][first_best((np.maximum(gains, -1e30) - hand.charges())[among])])

    def _estimate(self, model: Posterior, angles_deg: Array, responses: Array, hand: Hand | None) -> tuple[Best, Curve]:
        peak_deg, response = _peak(model, hand)
        mean, covariance = model.mean(_COARSE_GRID_DEG), model.covariance(_COARSE_GRID_DEG)
        sd = np.sqrt(np.maximum(np.diag(covariance), 0))
        interval_deg, doubt = self._judge(angles_deg, responses, peak_deg, hand)
        best = Best(
            **dict(self._at(peak_deg)),
            reliable=not doubt,
            doubt=doubt,
            response=response,
            response_sd=float(np.interp(peak_deg, _COARSE_GRID_DEG, sd, period=360)),
            interval_deg=interval_deg,
            intervals={_AXIS.name: interval_deg},
        )
        return best, Curve(at=_COARSE_GRID_DEG.tolist(), mean=mean.tolist(), sd=sd.tolist())

    def _judge(
        self, angles_deg: Array, responses: Array, peak_deg: float, hand: Hand | None
    ) -> tuple[tuple[float, float], str]:
        """The paper states no uncertainty, and its kernel is too smooth to give one, so this asks the other model."""
        count = len(responses)
        seen = Observations(_AXIS.nearest(angles_deg.tolist()), responses, np.ones(count), np.empty((count, 0)))
        belief, offsets_deg = Belief(shapes((_AXIS,)), seen), _AXIS.offsets(_AXIS.values, peak_deg)
        near, rng = abs(offsets_deg) <= 90, self._rng
        if hand:
            rng = np.random.default_rng([round(100 * self._start_deg), count])
        surfaces = belief.draw(400, rng)
        optima = highest(surfaces, near)
        low, high = np.quantile(offsets_deg[optima], [0.05, 0.95]).tolist()
        interval_deg = peak_deg + min(low, -1.5), peak_deg + max(high, 1.5)
        doubt = doubt_about(belief, {_AXIS.name: interval_deg})
        if hand and not doubt:
            at, allowed = self._candidates_deg, hand.space.allowed
            apart_deg = np.abs(wrap_deg(at - peak_deg))
            among = allowed & (apart_deg <= max(90, apart_deg[allowed].min()))
            drawn = highest(surfaces[:, _AXIS.nearest(at.tolist())], among)
            doubt = hand.doubt(np.flatnonzero(allowed)[[apart_deg[allowed].argmin()]]) or hand.doubt(drawn)
        return interval_deg, doubt


def _peak(model: Posterior, hand: Hand | None) -> tuple[float, float]:
    """Where the mean is highest, and how high."""
    at = _ESTIMATE_GRID_DEG
    if hand:
        at = np.union1d(at, hand.space.axes[0].values)
        at = at[hand.permits_deg(at)]
    mean = model.mean(at)
    return float(at[first_best(mean)]), float(mean.max())


def settled(estimates_deg: Sequence[float], settings: SearchSettings) -> bool:
    """Whether the last `settle_trials` estimates all lie within `settle_deg` of the newest."""
    recent = np.array(estimates_deg[-settings.settle_trials :])
    return len(recent) == settings.settle_trials and bool(
        np.abs(wrap_deg(recent - recent[-1])).max() <= settings.settle_deg
    )
