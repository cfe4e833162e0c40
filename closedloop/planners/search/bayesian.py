"""The search over any parameters, which stops on the posterior of its optimum."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.limits import DeviceInfo
from closedloop.core.records import Best, Trial
from closedloop.planners.base import Plan, next_ceiling
from closedloop.planners.search import acquisition
from closedloop.planners.search.belief import Belief, Observations, robust_belief
from closedloop.planners.search.bump import BumpBelief
from closedloop.planners.search.estimate import Estimate, silence
from closedloop.planners.search.hand import POSE, Hand, sweep_poses
from closedloop.planners.search.hot_spot import (
    OPENING_PULSES,
    HotSpotEstimate,
    by_expected_error,
    by_fresh_contrast,
    shorter_opening,
)
from closedloop.planners.search.kernels import shapes
from closedloop.planners.search.scale import modelled
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Space

_DRAWS = 500
_PLENTY = 2.0  # times the amplitude to reach
_DRIFT = 0.5  # its prior SD over the trials, in noise SDs
_FEWEST_TO_FIT = 3


class _Known(NamedTuple):
    """What either model is given, to estimate the optimum and to choose the next point."""

    space: Space
    accepted: Sequence[Trial]
    settings: SearchSettings
    within_reach: Array
    rng: np.random.Generator
    hand: Hand | None
    charges: Array | None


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


def fewest_by_hand(settings: SearchSettings, pulses_per_pose: int) -> int:
    """The pulses before which `BayesianSearch.plan` does not stop, if the operator moves the coil."""
    opening = acquisition.opening_pulses(len(settings.parameters))
    if "orientation_deg" in settings.parameters:
        sweep = sweep_poses(opening, pulses_per_pose) * pulses_per_pose
        fewest = sweep + max(0, settings.min_pulses - opening)
    else:
        poses = min(opening, OPENING_PULSES) if settings.models_hot_spot else opening
        fewest = max(settings.min_pulses, poses * (pulses_per_pose if set(settings.parameters) & set(POSE) else 1))
    return min(fewest, settings.max_pulses)


class BayesianSearch:
    """A Gaussian process over the space, with the knowledge gradient; or the model of a motor map."""

    def __init__(self, space: Space, device: DeviceInfo, settings: SearchSettings, rng: np.random.Generator) -> None:
        self._space, self._device = space, device
        self._shapes = shapes(space.axes, harmonic=settings.harmonic)
        self._opening, self._seed = acquisition.opening(space, rng), int(rng.integers(2**31))

    def plan(self, given: Sequence[Trial], settings: SearchSettings, hand: Hand | None = None) -> Plan:
        space = hand.space if hand else self._space
        accepted = [trial for trial in given if trial.accepted]
        count = len(accepted if settings.count == "accepted" else given)
        progress, spent = count / settings.max_pulses, "max_pulses" if count >= settings.max_pulses else ""
        within_reach = _up_to(space, min(next_ceiling(given, settings.max_rise), self._enough(accepted, settings)))
        within_reach = hand.narrow(within_reach) if hand else within_reach
        point, opened = self._open(accepted, settings, within_reach, hand)
        if len(accepted) < _FEWEST_TO_FIT:
            values = space.values(int(space.points(given[-1:])[0]) if given else point)
            guess = Best(
                **dict(space.target(values)), reliable=False, doubt="too few trials", searched=settings.parameters
            )
            return replace(self._pulse(point, progress, spent, guess), no_target=silence(accepted, settings))
        rng = np.random.default_rng([self._seed, len(given)])
        fit = self._fit_hot_spot if settings.models_hot_spot else self._fit_process
        estimate, chosen = fit(
            _Known(space, accepted, settings, within_reach, rng, hand, hand.charges() if hand else None)
        )
        may_settle = count >= settings.min_pulses + self._longer_by(hand) and (opened or not hand)
        stop_reason = estimate.stop_reason(may_settle=may_settle) or spent
        plan = self._pulse(chosen if opened else point, progress, stop_reason, estimate.best(self._device))
        no_target = estimate.no_target() or silence(accepted, settings)
        return replace(plan, curve=estimate.curve(), surface=estimate.surface(), no_target=no_target)

    def _longer_by(self, hand: Hand | None) -> int:
        """The pulses that a sweep adds to the opening. They must not take the place of those that the model chooses."""
        if hand is None or self._space.axis("orientation_deg") is None:
            return 0
        return len(hand.sweep(self._opening)) * hand.pulses_per_pose - len(self._opening)

    def _open(
        self, accepted: Sequence[Trial], settings: SearchSettings, within_reach: Array, hand: Hand | None
    ) -> tuple[int, bool]:
        """The opening's next point, and whether the opening is over."""
        space, opening = self._space, self._opening
        opening = shorter_opening(space, opening, by_hand=bool(hand)) if settings.models_hot_spot else opening
        wish, over = opening[min(len(accepted), len(opening) - 1)], len(accepted) >= len(opening)
        # The opening's ramp ends where the amplitude first shows.
        reached = [trial.intensity for trial in accepted if (trial.response or 0) >= (settings.amplitude or np.inf)]
        among = within_reach & _up_to(space, min(reached, default=np.inf))
        if hand:
            poses, done = hand.sweep(opening), len(accepted) // hand.pulses_per_pose
            among, over = hand.at(poses[min(done, len(poses) - 1)], among), done >= len(poses)
            wish = np.where([axis.periodic for axis in space.axes], opening[len(accepted) % len(opening)], wish)
        return acquisition.nearest_allowed(space, wish, among), over

    def _fit_process(self, known: _Known) -> tuple[Estimate, int]:
        space, accepted, settings, within_reach, rng, hand, charges = known
        fit, seen = robust_belief if settings.robust else Belief, observe(space, accepted, settings)
        seen = replace(seen, between=space.between(accepted)) if hand else seen
        belief = fit(self._shapes, seen)
        surfaces, tried = belief.draw(_DRAWS, rng), _up_to(space, max(trial.intensity for trial in accepted))
        estimate = Estimate(space, settings, belief, surfaces, tried, hand)
        if None not in (wholes := [trial.values.get("response_whole") for trial in accepted]):
            whole = fit(self._shapes, replace(seen, values=modelled(settings, np.array(wholes, float))))
            estimate.compare_with(Estimate(space, settings, whole, whole.draw(_DRAWS // 2, rng), tried))
        optima, among = estimate.prospects(within_reach)
        if estimate.needs_proof():
            point = acquisition.by_contrast(surfaces, belief.seen.points, among, charges)
        else:
            point = acquisition.by_knowledge_gradient(surfaces, optima, among, belief.noise_sd, rng, charges)
        if hand and settings.either_way:  # then it is not worth a half turn to learn which maximum is the higher
            point = hand.nearer_twin(point, surfaces.mean(axis=0), belief.noise_sd, among)
        return estimate, point

    def _fit_hot_spot(self, known: _Known) -> tuple[Estimate, int]:
        space, accepted, settings, within_reach, rng, hand, charges = known
        floor = float(modelled(settings, np.zeros(())))
        belief = BumpBelief(space, observe(space, accepted, settings), floor, rng, accepted if hand else ())
        surfaces = belief.draw(_DRAWS, rng)
        estimate = HotSpotEstimate(space, settings, belief, surfaces, hand)
        optima, among = estimate.prospects(within_reach)
        if hand and hand.stays:
            return estimate, int(among.argmax())
        if (unvisited := estimate.unvisited_point()) is not None:
            return estimate, unvisited
        if estimate.needs_proof():
            return estimate, by_fresh_contrast(space, belief, surfaces, among, charges)
        if (untested := estimate.untested_point()) is not None:
            return estimate, untested
        return estimate, by_expected_error(space, belief, surfaces, optima, among, rng, charges)

    def _enough(self, accepted: Sequence[Trial], settings: SearchSettings) -> float:
        """Whatever the model believes, no pulse goes further than a step beyond one that was clearly too strong."""
        plenty = [
            trial.intensity for trial in accepted if (trial.response or 0) >= _PLENTY * (settings.amplitude or np.inf)
        ]
        axis = self._space.axis("intensity")
        return min(plenty) + float(axis.values[1] - axis.values[0]) if plenty and axis else np.inf

    def _pulse(self, point: int, progress: float, stop_reason: str, best: Best) -> Plan:
        values = self._space.values(point)
        return Plan(self._space.target(values), progress, stop_reason, phase_deg=values.get("phase_deg"), best=best)


def _up_to(space: Space, intensity: float) -> Array:
    """The allowed points up to that intensity, and at least those at the lowest."""
    axis = space.axis("intensity")
    if axis is None:
        return space.allowed
    return np.asarray(space.allowed & (space.along(axis) <= max(intensity + 1e-9, axis.values[0])))
