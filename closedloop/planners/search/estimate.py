"""What a search has found so far, whether to trust it, and whether more pulses are worth giving."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.limits import DeviceInfo
from closedloop.core.records import Best, Curve, Opposite, Surface, Trial
from closedloop.planners.search import optimum
from closedloop.planners.search.belief import Observations
from closedloop.planners.search.hand import Hand
from closedloop.planners.search.scale import measured, modelled
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Axis, Space

_RELIABLE_TRIALS = 6
_RELIABLE_ODDS, _EARLY_ODDS, _EARLY_TRIALS = 8.0, 6.0, 30
_FLAT_ODDS = 20.0
_RELIABLE_WIDTH = {"orientation_deg": 90.0, "phase_deg": 180.0, "x_mm": 20.0, "y_mm": 20.0, "intensity": np.inf}
_SURE = 0.9
_AGREE_WITHIN = {"orientation_deg": 20.0, "x_mm": 5.0, "y_mm": 5.0}
DISPUTED = "the response's pattern changes with the target, and the best target depends on how its size is defined"
FLAT = "the response is the same everywhere"


class Fitted(Protocol):
    """What an estimate needs to know of a model, besides its surfaces."""

    seen: Observations
    log_odds: float


def _is_curved(belief: Fitted) -> bool:
    """A longer search gives chance more tries, so it needs higher odds for the same share of false claims."""
    return bool(belief.log_odds >= np.log(_EARLY_ODDS if len(belief.seen.values) < _EARLY_TRIALS else _RELIABLE_ODDS))


def doubt_about(belief: Fitted, intervals: dict[str, tuple[float, float]]) -> str:
    """Why an estimate is not reliable, or an empty string."""
    if len(belief.seen.values) < _RELIABLE_TRIALS:
        return "too few trials"
    if not _is_curved(belief):
        return "the response may be the same everywhere"
    wide = [name for name, (low, high) in intervals.items() if high - low > _RELIABLE_WIDTH[name]]
    return f"the interval of {wide[0]} is too wide" if wide else ""


class Estimate:
    """The optimum under a belief, with its doubts."""

    def __init__(
        self,
        space: Space,
        settings: SearchSettings,
        belief: Fitted,
        surfaces: Array,
        tried: Array,
        hand: Hand | None = None,
    ) -> None:
        """`tried` leaves out intensities above the highest given, which the estimate must never name."""
        self._space, self._settings, self._belief = space, settings, belief
        self._surfaces, self._mean, self._tried = surfaces, surfaces.mean(axis=0), tried
        self._intensity = space.axis("intensity")
        guess = optimum.peak(self._mean, tried)
        self._half = optimum.near_half(space, guess)
        self._sides = self._half if settings.either_way else np.ones_like(tried)
        self._optima, self._reached = self._solve(tried & self._sides)
        self._optimum = optimum.summarise(space, self._optima, guess, tried)
        self._disputed, self._hand = False, hand
        self._hemmed_in = hand.doubt(self._optima) if hand else ""

    def compare_with(self, other: "Estimate") -> None:
        """`other` is by a second definition of the response's size. If they part, neither is the best target."""
        for axis in self._space.axes:
            apart = abs(
                float(axis.offsets(np.array(other._optimum.values[axis.name]), self._optimum.values[axis.name]))
            )
            if axis.name == "orientation_deg" and self._settings.either_way:
                apart = min(apart, 180 - apart)
            self._disputed |= apart > _AGREE_WITHIN.get(axis.name, np.inf)

    def prospects(self, within_reach: Array) -> tuple[Array, Array]:
        """The draws' optima once the next pulse's intensities count too, and the points worth that pulse."""
        space, axis = self._space, self._intensity
        if axis is None:
            return self._optima, within_reach
        optima = self._solve((self._tried | within_reach) & self._sides)[0]
        if self._settings.goal != "reach":
            return optima, within_reach
        # Stronger pulses would teach more, but the aim is to need none.
        along = space.along(axis)
        level = min(np.quantile(along[optima], 0.5, method="higher"), along[within_reach].max())
        among = within_reach & (along == level)
        return optimum.highest(self._surfaces, among), among

    def stop_reason(self, *, may_settle: bool) -> str:
        if self._outside():
            return "out_of_range"
        if not may_settle or self._held_back():
            return ""
        if self._is_flat():
            return "flat"
        return "converged" if self._is_precise() and not self._doubt() else ""

    def no_target(self) -> str:
        """Why the estimate is no place to stimulate, or an empty string."""
        if unreached := self._unreached():
            return unreached
        # A search that has raised the intensity with no sign of a response has only found the ceiling.
        flat = self._belief.log_odds < np.log(_RELIABLE_ODDS) if self._intensity else self._is_flat()
        return FLAT if flat else ""

    def _is_flat(self) -> bool:
        return bool(self._belief.log_odds < -np.log(_FLAT_ODDS))

    def needs_proof(self) -> bool:
        """The knowledge gradient dwells on a maximum's flanks, which place it well but look alike."""
        return self._is_precise() and not _is_curved(self._belief)

    def best(self, device: DeviceInfo) -> Best:
        found, space = self._optimum, self._space
        # Between two allowed points lies an allowed one, unless the coil's highest intensity falls with the place.
        allowed = (self._hand.whole if self._hand else space).allowed
        values = found.values if allowed.all() else found.values | _linear_values(space, found.point)
        target = device.on_grid(space.target(values))
        if self._hand:  # the marks on a cap limit where the coil can be put, and not what is known
            target = space.target(values).replace(intensity=target.intensity)
        response, response_sd = self._response(found.point)
        return Best(
            **dict(target),
            reliable=not self._doubt(),
            doubt=self._doubt(),
            searched=self._settings.parameters,
            phase_deg=found.values.get("phase_deg"),
            response=response,
            response_sd=response_sd,
            interval_deg=found.intervals.get("orientation_deg"),
            intervals=found.intervals,
            opposite=self._opposite(),
        )

    def curve(self) -> Curve:
        """Along the orientation, or else the first parameter, through the estimate."""
        space = self._space
        axis = space.axis("orientation_deg") or space.axes[0]
        curves = measured(self._settings, self._surfaces[:, self._through(axis)])
        low, middle, high = np.quantile(curves, [0.16, 0.5, 0.84], axis=0)
        return Curve(parameter=axis.name, at=axis.values.tolist(), mean=middle.tolist(), sd=((high - low) / 2).tolist())

    def surface(self) -> Surface | None:
        """Over the places, through the estimate."""
        across, along = self._space.axis("x_mm"), self._space.axis("y_mm")
        if across is None or along is None:
            return None
        points = self._through(along)[:, None] + self._through(across) - self._optimum.point
        mean = measured(self._settings, self._mean[points])
        return Surface(x_mm=across.values.tolist(), y_mm=along.values.tolist(), mean=mean.tolist())

    def _through(self, axis: Axis) -> Array:
        """The points that differ from the estimate's only on that axis."""
        space = self._space
        indices = np.unravel_index(self._optimum.point, space.shape)
        line = tuple(slice(None) if each is axis else index for each, index in zip(space.axes, indices, strict=True))
        return np.asarray(np.arange(len(self._mean)).reshape(space.shape)[line])

    def _is_precise(self) -> bool:
        """An error falls as 1/√n, so one more pulse takes a share of 1/2n from it."""
        settings, trials = self._settings, len(self._belief.seen.values)
        worth = {"deg": settings.worth_deg, "mm": settings.worth_mm, "intensity": settings.worth_intensity}
        gains = [error / (2 * trials) / worth[name.split("_")[-1]] for name, error in self._optimum.errors.items()]
        return max(gains) < 1

    def _solve(self, among: Array) -> tuple[Array, Array]:
        settings = self._settings
        if settings.amplitude is None or self._intensity is None:
            return optimum.highest(self._surfaces, among), np.ones(1, bool)
        level = float(modelled(settings, np.array(settings.amplitude)))
        return optimum.lowest_reaching(self._space, self._intensity, self._surfaces, among, level)

    def _held_back(self) -> bool:
        """Whether a higher intensity, which `max_rise` has not allowed yet, may well be better."""
        if self._tried.sum() == self._space.allowed.sum():
            return False
        if self._settings.goal == "reach":
            return bool(self._reached.mean() < _SURE)
        return bool(self._tried[optimum.highest(self._surfaces, self._space.allowed)].mean() < _SURE)

    def _outside(self) -> str:
        """Why more pulses would not find an intensity that just reaches the amplitude."""
        axis, amplitude, seen = self._intensity, self._settings.amplitude, self._belief.seen
        if axis is None or amplitude is None:
            return ""
        given, along = self._space.along(axis)[seen.points], self._space.along(axis)
        lowest = measured(self._settings, seen.values[given == axis.values[0]])
        if (
            len(lowest) >= _RELIABLE_TRIALS
            and np.median(lowest) > amplitude
            and np.mean(along[self._optima] == axis.values[0]) > _SURE
        ):
            return "the lowest intensity already gives more than the amplitude"
        highest = np.count_nonzero(given == along[self._space.allowed].max())
        return (
            "the highest intensity does not give the amplitude"
            if highest >= 3 * len(self._space.axes) and self._reached.mean() < 0.02
            else ""
        )

    def _unreached(self) -> str:
        return self._outside() or ("the amplitude may not have been reached" if self._reached.mean() < _SURE else "")

    def _doubt(self) -> str:
        doubt = self._unreached() or DISPUTED * self._disputed or doubt_about(self._belief, self._optimum.intervals)
        return doubt or self._hemmed_in

    def _response(self, point: int) -> tuple[float, float]:
        low, middle, high = np.quantile(measured(self._settings, self._surfaces[:, point]), [0.16, 0.5, 0.84]).tolist()
        return middle, (high - low) / 2

    def _opposite(self) -> Opposite | None:
        space, axis, level = self._space, self._space.axis("orientation_deg"), self._tried
        if self._intensity:
            level = level & (space.along(self._intensity) == space.along(self._intensity)[self._optimum.point])
        among = level & ~self._half
        if axis is None or not among.any():
            return None
        guess, optima = optimum.peak(self._mean, among), optimum.highest(self._surfaces, among)
        if _at_the_edge(axis, space.along(axis)[guess], space.along(axis)[among]):
            return None
        found = optimum.summarise(space, optima, guess, among)
        return Opposite(
            orientation_deg=found.values[axis.name],
            interval_deg=found.intervals[axis.name],
            response=self._response(found.point)[0],
            probability=float(among[optimum.highest(self._surfaces, level)].mean()),
        )


def _at_the_edge(axis: Axis, value_deg: float, half_deg: Array) -> bool:
    """Then that half has no maximum of its own."""
    offsets = axis.offsets(half_deg, value_deg)
    return bool(offsets.min() >= 0 or offsets.max() <= 0)


def _linear_values(space: Space, point: int) -> dict[str, float]:
    return {name: value for name, value in space.values(point).items() if not name.endswith("_deg")}


def silence(accepted: Sequence[Trial], settings: SearchSettings) -> str:
    """Why these trials name no target whatever a model makes of them, or an empty string."""
    if not accepted:
        return "no trial was accepted"
    largest = max(trial.response or 0.0 for trial in accepted)
    if settings.amplitude and largest < settings.amplitude:
        return "no response reached the amplitude"
    return "no response rose above search.log_floor" if settings.log_floor and largest <= settings.log_floor else ""
