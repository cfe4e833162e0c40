"""What a search for a motor hot spot adds to the others: its own doubts, and its choice of the next pulse."""

import numpy as np
from scipy.special import expit

from closedloop.core.arrays import Array
from closedloop.planners.search.acquisition import best_of, nearest_moves
from closedloop.planners.search.bump import BumpBelief
from closedloop.planners.search.estimate import Estimate
from closedloop.planners.search.hand import Hand
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Space

_NEAR_MM, _SURELY_NEAR = 8.0, 0.85
_RELIABLE_ODDS = 10.0
_MOST_BEYOND = 0.15
_TEST_MM, _TEST_DEG = 3.0, 30.0  # the SDs of the weight that makes a trial near
_TESTED, _RIDGE_TESTED = 1.5, 6.0  # trials that must lie near the estimate
_RIDGE = (1.8, 2.6)  # the elongations between which the one becomes the other
_MOST_SHORTFALL = 1.6
_FEWEST_FOR_FLAT = 20
_CANDIDATES = 300
_OUTCOMES = (0.0, 1.2, 2.4, 3.6)  # the edges between sizes of MEP, in logs above the floor
_MM_PER_RAD = 14.0  # 3 mm off costs as much as 12° off
_PULL = 0.8  # how much large MEPs are favoured
_LOCAL_MM = 6.5  # the SD of the weight that favours places near the peak
_CROWDING = 0.3  # how much each earlier pulse nearby counts against a place
OPENING_PULSES, _OPENING_SHRINK, _SWEEP_SHRINK = 3, 2 / 3, 0.4
_LAST_PULSES = 5  # which may go to checks although the estimate is not yet precise
_WIDEST_GAP = 0.38  # between any place and a pulse, as a share of the range


class HotSpotEstimate(Estimate):
    """It also doubts a hot spot at the range's edge, one that has a rival, and one that its own MEPs belie."""

    def __init__(
        self, space: Space, settings: SearchSettings, belief: BumpBelief, surfaces: Array, hand: Hand | None = None
    ) -> None:
        super().__init__(space, settings, belief, surfaces, space.allowed, hand)
        places = [axis for axis in space.axes if not axis.periodic]
        # A draw's optimum is known only to within its cell of the grid.
        near_mm = max(_NEAR_MM, *(axis.values[1] - axis.values[0] for axis in places))
        squares = sum((space.along(axis)[self._optima] - self._optimum.values[axis.name]) ** 2 for axis in places)
        self._tested, self._shortfall = _test(space, belief, self._mean, self._optimum.point)
        self._needed = float(np.interp(np.median(belief.maps.elongation()), _RIDGE, (_TESTED, _RIDGE_TESTED)))
        self._own_doubt = ""
        if belief.log_odds < np.log(_RELIABLE_ODDS):
            self._own_doubt = "the response may be the same everywhere"
        elif belief.beyond_range() > _MOST_BEYOND:
            self._own_doubt = "the hot spot may lie beyond the places searched"
        elif np.mean(squares <= near_mm**2) < _SURELY_NEAR:
            self._own_doubt = f"the hot spot may lie more than {near_mm:g} mm away"

    def stop_reason(self, *, may_settle: bool) -> str:
        reason = super().stop_reason(may_settle=may_settle)
        return "" if reason == "converged" and self.unvisited_point() is not None else reason

    def unvisited_point(self) -> int | None:
        """The place furthest from all pulses, if it is far. An MEP there shows that the peak may be a mere lump."""
        if not self._is_ending():
            return None
        space, among = self._space, self._space.allowed
        if turn := space.axis("orientation_deg"):
            among = among & (space.along(turn) == space.along(turn)[self._optimum.point])
        points, seen = np.flatnonzero(among), np.unique(self._belief.seen.points)
        shares = [space.along(axis) / np.ptp(axis.values) for axis in space.axes if not axis.periodic]
        gaps = np.sqrt(np.sum([np.subtract.outer(own[points], own[seen]) ** 2 for own in shares], axis=0).min(axis=1))
        far = gaps > _WIDEST_GAP
        return best_of(points[far], gaps[far], self._hand.charges() if self._hand else None) if far.any() else None

    def needs_proof(self) -> bool:
        """Pulses near the peak place it well, but look alike."""
        return self._is_ending() and self._belief.log_odds < np.log(_RELIABLE_ODDS)

    def untested_point(self) -> int | None:
        """The estimate's own, if it is otherwise reliable and has had few pulses."""
        wanted = self._is_ending() and self._tested < self._needed + 1 and not self._model_doubt()
        return self._optimum.point if wanted else None

    def _is_ending(self) -> bool:
        """Checks say little about the place, so they wait until that is known or the pulses run out."""
        spare = _LAST_PULSES * (self._hand.pulses_per_pose if self._hand else 1)
        last = max(self._settings.max_pulses - spare, self._settings.min_pulses)
        return self._is_precise() or len(self._belief.seen.values) >= last

    def _model_doubt(self) -> str:
        return super()._doubt() or self._own_doubt

    def _is_flat(self) -> bool:
        """A few large MEPs that are alike may all lie on one broad peak."""
        return len(self._belief.seen.values) >= _FEWEST_FOR_FLAT and super()._is_flat()

    def _doubt(self) -> str:
        """From its flanks, a pair of peaks looks like one long bump. Only pulses at its middle tell them apart."""
        if doubt := self._model_doubt():
            return doubt
        if self._shortfall > _MOST_SHORTFALL:
            return "the MEPs at the estimate are too small for a single hot spot"
        return "too few pulses fell near the estimate" if self._tested < self._needed else ""


def _test(space: Space, belief: BumpBelief, mean: Array, point: int) -> tuple[float, float]:
    """How many trials lie near that point, and by how many SDs they fall short of what the model expects."""
    seen = belief.seen
    weights = _nearness(space, np.array([point]), seen.points, _TEST_MM, _TEST_DEG)[0]
    shortfalls = np.maximum(mean[seen.points], belief.floor) - seen.values
    return float(weights.sum()), float(weights @ shortfalls / (belief.noise_sd * np.linalg.norm(weights) + 1e-9))


def _nearness(space: Space, points: Array, others: Array, sd_mm: float, sd_deg: float) -> Array:
    """A Gaussian weight, `(points, others)`."""
    squares = np.zeros((len(points), len(others)))
    for axis in space.axes:
        along = space.along(axis)
        squares += (axis.offsets(along[points, None], along[others]) / (sd_deg if axis.periodic else sd_mm)) ** 2
    return np.asarray(np.exp(-squares / 2))


def by_fresh_contrast(
    space: Space, belief: BumpBelief, surfaces: Array, among: Array, charges: Array | None = None
) -> int:
    """The point that best tells a hot spot from a flat map. Pulses crowded on one silent place would prove less."""
    points, seen = np.flatnonzero(among), belief.seen.points
    levels = np.maximum(surfaces[::5], belief.floor)
    contrast = np.square(levels[:, points] - levels[:, seen].mean(axis=1, keepdims=True)).mean(axis=0)
    return best_of(points, contrast * _freshness(space, points, seen), charges)


def _freshness(space: Space, points: Array, seen: Array) -> Array:
    tried, counts = np.unique(seen, return_counts=True)
    return np.asarray((1 + _CROWDING * _nearness(space, points, tried, _TEST_MM, _TEST_DEG) @ counts) ** -2)


def shorter_opening(space: Space, opening: Array, *, by_hand: bool = False) -> Array:
    """Over the place alone, the model's prior chooses better than an even spread, most of which gives no MEP.

    A hand's sweep has few poses, so they stay near the middle too.
    """
    middle = (np.array(space.shape) - 1) / 2
    if space.axis("orientation_deg"):
        return np.asarray(middle + _SWEEP_SHRINK * (opening - middle)) if by_hand else opening
    return np.asarray(middle + _OPENING_SHRINK * (opening[:OPENING_PULSES] - middle))


def by_expected_error(
    space: Space,
    belief: BumpBelief,
    surfaces: Array,
    optima: Array,
    among: Array,
    rng: np.random.Generator,
    charges: Array | None = None,
) -> int:
    """The point of `among` whose MEP, be it absent, small or large, is expected to take most off the optimum's error.

    That is on a flank. A real map's far flanks say little about its peak, so places near it with large MEPs are
    favoured. A real map also has lumps, which more pulses at one place do not average out, so new places are too.
    """
    points = np.flatnonzero(among)
    if len(points) > _CANDIDATES:
        points = points[np.argsort(-surfaces[::10].mean(axis=0)[points], kind="stable")]
        points = np.sort(rng.permutation(points[: max(len(points) // 3, _CANDIDATES)])[:_CANDIDATES])
        points = points if charges is None else np.union1d(points, nearest_moves(np.flatnonzero(among), charges))
    levels = surfaces[:, points] - belief.floor
    scatter = float(belief.maps.scatter.mean())
    weights = np.vstack([np.ones(len(optima)), _scaled_offsets(space, optima)]).astype(np.float32)
    # For each outcome, its probability and how far it moves the optimum's mean.
    total = np.broadcast_to(weights.sum(axis=1)[:, None], (len(weights), len(points)))
    below = [(total + weights @ np.tanh((edge - levels) / (2 * scatter))) / 2 for edge in _OUTCOMES]
    sums = np.diff([0 * total, *below, total], axis=0)
    gains = (np.square(sums[:, 1:]).sum(axis=1) / (sums[:, 0] + 0.1)).sum(axis=0)
    mean = levels.mean(axis=0)
    gains *= expit(mean - mean.max() + 1) ** _PULL
    gains *= _nearness(space, points, optima[::10], _LOCAL_MM, np.inf).mean(axis=1)
    return best_of(points, gains * _freshness(space, points, belief.seen.points), charges)


def _scaled_offsets(space: Space, optima: Array) -> Array:
    """`(coordinates, draws)`, scaled so that a loss of variance is in proportion to the loss of absolute error."""
    rows = []
    for axis in space.axes:
        along = space.along(axis)[optima]
        own = _MM_PER_RAD * np.array([np.cos(np.radians(along)), np.sin(np.radians(along))]) if axis.periodic else along
        own = np.atleast_2d(own - own.mean(axis=-1, keepdims=True))
        rows.append(own / (own.var(axis=1).sum() + 1e-6) ** 0.25)
    return np.concatenate(rows)
