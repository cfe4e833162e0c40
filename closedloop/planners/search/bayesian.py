"""The search over any parameters, which stops on the posterior of its optimum."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.limits import DeviceInfo
from closedloop.core.records import Best, Trial
from closedloop.planners.base import Plan, next_ceiling
from closedloop.planners.search import acquisition
from closedloop.planners.search.belief import Belief, Observations, robust_belief
from closedloop.planners.search.bump import BumpBelief
from closedloop.planners.search.estimate import Estimate, silence
from closedloop.planners.search.hot_spot import HotSpotEstimate, by_expected_error, by_fresh_contrast, shorter_opening
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.scale import modelled
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Space

_DRAWS = 500
_PLENTY = 2.0  # times the amplitude to reach
_DRIFT = 0.5  # its prior SD over the trials, in noise SDs
_FEWEST_TO_FIT = 3


def observe(space: Space, trials: Sequence[Trial], settings: SearchSettings) -> Observations:
    """On the scale on which the search looks for a maximum."""
    values = modelled(settings, np.array([trial.response for trial in trials], float))
    sds = np.array([trial.values.get("response_sd") or 0.0 for trial in trials], float)
    known = bool(sds.all()) and settings.log_floor is None
    phases = np.radians([np.nan if trial.phase_deg is None else trial.phase_deg for trial in trials])
    covariates = np.nan_to_num(np.c_[np.cos(phases), np.sin(phases)])[:, : 2 * settings.phase_covariate]
    if space.axis("intensity") is None:  # which rises with time, and would be taken for drift
        covariates = np.c_[covariates, _DRIFT * np.sqrt(3) * np.linspace(-1, 1, len(trials))]
    usual = float(np.median(sds)) if known else None
    variances = (sds / usual) ** 2 if usual else np.ones(len(trials))
    return Observations(space.points(trials), values, variances, covariates, usual)


class BayesianSearch:
    """A Gaussian process over the space, with the knowledge gradient; or the model of a motor map."""

    def __init__(self, space: Space, device: DeviceInfo, settings: SearchSettings, rng: np.random.Generator) -> None:
        self._space, self._device = space, device
        self._shapes = shapes(space.axes, harmonic=settings.harmonic)
        self._opening, self._seed = acquisition.opening(space, rng), int(rng.integers(2**31))

    def plan(self, given: Sequence[Trial], settings: SearchSettings) -> Plan:
        space = self._space
        accepted = [trial for trial in given if trial.accepted]
        count = len(accepted if settings.count == "accepted" else given)
        progress, spent = count / settings.max_pulses, "max_pulses" if count >= settings.max_pulses else ""
        within_reach = self._up_to(min(next_ceiling(given, settings.max_rise), self._enough(accepted, settings)))
        opening = shorter_opening(space, self._opening) if settings.models_hot_spot else self._opening
        wish = opening[min(len(accepted), len(opening) - 1)]
        # The opening's ramp ends where the amplitude first shows.
        reached = [trial.intensity for trial in accepted if (trial.response or 0) >= (settings.amplitude or np.inf)]
        point = acquisition.nearest_allowed(space, wish, within_reach & self._up_to(min(reached, default=np.inf)))
        if len(accepted) < _FEWEST_TO_FIT:
            values = space.values(int(space.points(given[-1:])[0]) if given else point)
            guess = Best(
                **dict(space.target(values)), reliable=False, doubt="too few trials", searched=settings.parameters
            )
            return replace(self._pulse(point, progress, spent, guess), no_target=silence(accepted, settings))
        rng = np.random.default_rng([self._seed, len(given)])
        fit = self._fit_hot_spot if settings.models_hot_spot else self._fit_process
        estimate, chosen = fit(accepted, settings, within_reach, rng)
        point = chosen if len(accepted) >= len(opening) else point
        stop_reason = estimate.stop_reason(may_settle=count >= settings.min_pulses) or spent
        plan = self._pulse(point, progress, stop_reason, estimate.best(self._device))
        no_target = estimate.no_target() or silence(accepted, settings)
        return replace(plan, curve=estimate.curve(), surface=estimate.surface(), no_target=no_target)

    def _fit_process(
        self, accepted: Sequence[Trial], settings: SearchSettings, within_reach: Array, rng: np.random.Generator
    ) -> tuple[Estimate, int]:
        space = self._space
        fit, seen = robust_belief if settings.robust else Belief, observe(space, accepted, settings)
        belief = fit(self._shapes, seen)
        surfaces, tried = belief.draw(_DRAWS, rng), self._up_to(max(trial.intensity for trial in accepted))
        estimate = Estimate(space, settings, belief, surfaces, tried)
        if None not in (wholes := [trial.values.get("response_whole") for trial in accepted]):
            whole = fit(self._shapes, replace(seen, values=modelled(settings, np.array(wholes, float))))
            estimate.compare_with(Estimate(space, settings, whole, whole.draw(_DRAWS // 2, rng), tried))
        optima, among = estimate.prospects(within_reach)
        if estimate.needs_proof():
            return estimate, acquisition.by_contrast(surfaces, belief.seen.points, among)
        return estimate, acquisition.by_knowledge_gradient(surfaces, optima, among, belief.noise_sd, rng)

    def _fit_hot_spot(
        self, accepted: Sequence[Trial], settings: SearchSettings, within_reach: Array, rng: np.random.Generator
    ) -> tuple[Estimate, int]:
        space, floor = self._space, float(modelled(settings, np.zeros(())))
        belief = BumpBelief(space, observe(space, accepted, settings), floor, rng)
        surfaces = belief.draw(_DRAWS, rng)
        estimate = HotSpotEstimate(space, settings, belief, surfaces)
        optima, among = estimate.prospects(within_reach)
        if (unvisited := estimate.unvisited_point()) is not None:
            return estimate, unvisited
        if estimate.needs_proof():
            return estimate, by_fresh_contrast(space, belief, surfaces, among)
        if (untested := estimate.untested_point()) is not None:
            return estimate, untested
        return estimate, by_expected_error(space, belief, surfaces, optima, among, rng)

    def _enough(self, accepted: Sequence[Trial], settings: SearchSettings) -> float:
        """Whatever the model believes, no pulse goes further than a step beyond one that was clearly too strong."""
        plenty = [
            trial.intensity for trial in accepted if (trial.response or 0) >= _PLENTY * (settings.amplitude or np.inf)
        ]
        axis = self._space.axis("intensity")
        return min(plenty) + float(axis.values[1] - axis.values[0]) if plenty and axis else np.inf

    def _up_to(self, intensity: float) -> Array:
        """The allowed points up to that intensity, and at least those at the lowest."""
        space, axis = self._space, self._space.axis("intensity")
        if axis is None:
            return space.allowed
        return np.asarray(space.allowed & (space.along(axis) <= max(intensity + 1e-9, axis.values[0])))

    def _pulse(self, point: int, progress: float, stop_reason: str, best: Best) -> Plan:
        values = self._space.values(point)
        return Plan(self._space.target(values), progress, stop_reason, phase_deg=values.get("phase_deg"), best=best)
