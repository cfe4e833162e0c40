"""A motor map as an elliptical bump in the MEP's log amplitude, sometimes with a second and lower one.

level = top - depth × (1 - aim), where aim falls from 1 with the distance and the turn from the hot spot. A trial is
the level plus logistic noise, and is absent below the floor. Levels are in natural logs above the floor.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.planners.search import particles
from closedloop.planners.search.belief import Observations
from closedloop.planners.search.space import Space

_PARTICLES = 500
_PLACE_SIZE, _TURN_SIZE = 12, 4  # how many numbers describe a map
# Each prior is a median and a log SD.
_TOP = (2.9, 0.33)
_DEPTH = (10.0, 0.4)
_WIDTH_MM = (8.4, 0.3)  # at which the MEP has fallen by e
_SCATTER = (0.85, 0.45)  # the logistic's scale, which is 0.55 SDs
_TURN_FALL = (3.0, 0.6)  # of the level, by each of the 360° and 180° harmonics
_STRETCH_SD = 0.4  # of the log ratio of the ellipse's axes
_CENTRE_SD, _LEAST_CENTRE_SD_MM = 0.135, 4.5  # the first as a share of the range
_CENTRE_TAIL = 0.15
_SECOND, _UNTUNED = 0.12, 0.1  # the probabilities of a second bump, and of a muscle that ignores the orientation
_ROUGHNESS = 0.13  # a real map's peak lies off its ellipse's centre, with this SD in widths
_POOL = 0.25  # responses at one point that are this close in their logs count as repeats
_LOGISTIC_SD = np.pi / np.sqrt(3)


def _log_normal(normal: Array, prior: tuple[float, float]) -> Array:
    return np.asarray(prior[0] * np.exp(prior[1] * normal))


class Maps:
    """The maps that columns of standard normal numbers stand for. Single precision makes them twice as fast."""

    def __init__(self, space: Space, normal: Array) -> None:
        own = normal.astype(np.float32)
        self.top, self.depth = _log_normal(own[0], _TOP), _log_normal(own[1], _DEPTH)
        self.width_mm, self.scatter = _log_normal(own[2], _WIDTH_MM), _log_normal(own[3], _SCATTER)
        self.centre_mm = _place(space, own[4:6], 1.0)
        self._second_mm = _place(space, own[6:8], 1.5)
        self._stretch = _STRETCH_SD * own[8:10]
        self._second = np.flatnonzero(ndtr(own[10]) < _SECOND)
        self._second_fall, self._turn = np.abs(own[11]), own[_PLACE_SIZE:]

    def elongation(self) -> Array:
        """The ellipse's long axis over its short one."""
        size = np.hypot(*self._stretch)
        return np.asarray(np.hypot(1, size) + size)

    def place_aim(self, x_mm: Array, y_mm: Array) -> Array:
        """`(places, maps)`."""
        x_mm, y_mm, second = x_mm[:, None], y_mm[:, None], self._second
        across, along, (plus, cross) = x_mm - self.centre_mm[0], y_mm - self.centre_mm[1], self._stretch
        round_part, steepness = np.sqrt(1 + plus**2 + cross**2), self.width_mm**-2
        fall = across * (steepness * (round_part + plus) * across + 2 * steepness * cross * along)
        fall += steepness * (round_part - plus) * along**2
        other = (x_mm - self._second_mm[0][second]) ** 2 + (y_mm - self._second_mm[1][second]) ** 2
        fall[:, second] = np.minimum(fall[:, second], steepness[second] * other + self._second_fall[second])
        return np.asarray(np.exp(-np.minimum(fall / self.depth, 30)))

    def turn_aim(self, angles_rad: Array) -> Array:
        """`(angles, maps)`. The best orientation is the direction of two of the numbers, so it has no seam."""
        east, north, single, double = self._turn
        cosine = np.cos(angles_rad[:, None] - np.arctan2(north, east))
        tuned = np.exp(-(east**2 + north**2) / 2) < 1 - _UNTUNED
        fall = _log_normal(single, _TURN_FALL) / 2 * (1 - cosine) + _log_normal(double, _TURN_FALL) * (1 - cosine**2)
        return np.asarray(np.exp(fall * (np.where(tuned, -1, -0.02).astype(np.float32) / self.depth)))


def _place(space: Space, normal: Array, spread: float) -> list[Array]:
    """Mostly near the middle of the range, where the operator put the coil, and sometimes far beyond it."""
    tailed, place_mm = normal * (1 + _CENTRE_TAIL * np.square(normal).sum(axis=0)), []
    for name, own in zip(("x_mm", "y_mm"), tailed, strict=True):
        if axis := space.axis(name):
            low, high = axis.values.item(0), axis.values.item(-1)
            place_mm.append((low + high) / 2 + spread * max(_CENTRE_SD * (high - low), _LEAST_CENTRE_SD_MM) * own)
        else:
            place_mm.append(np.zeros_like(own))
    return place_mm


def _coordinates(space: Space, points: Array) -> tuple[Array, Array, Array]:
    """Both places and the angle in radians; 0 for what is not searched."""
    indices = dict(zip((axis.name for axis in space.axes), np.unravel_index(points, space.shape), strict=True))
    x_mm, y_mm, angle_deg = (
        (axis.values[indices[name]] if (axis := space.axis(name)) else np.zeros(len(points))).astype(np.float32)
        for name in ("x_mm", "y_mm", "orientation_deg")
    )
    return x_mm, y_mm, np.radians(angle_deg)


def _exact_coordinates(space: Space, held: Sequence[Target]) -> Array:
    """The same of poses, `(poses, 3)`."""
    searched = [space.axis(name) is not None for name in ("x_mm", "y_mm", "orientation_deg")]
    poses = np.array([(pose.x_mm, pose.y_mm, np.radians(pose.orientation_deg)) for pose in held])
    return np.asarray(poses * searched, np.float32)


@dataclass(frozen=True)
class Pooled:
    """The trials, with like responses at one point counted together."""

    points: Array
    levels: Array
    counts: Array

    @classmethod
    def of(cls, points: Array, levels: Array) -> "Pooled":
        bins = np.ceil(np.clip(levels - 1e-9, 0, 100) / _POOL).astype(int)
        keys, group, counts = np.unique(1000 * points + bins, return_inverse=True, return_counts=True)
        means = np.bincount(group, levels) / counts * (keys % 1000 > 0)
        return cls(keys // 1000, means.astype(np.float32), counts.astype(np.float32))

    def log_likelihood(self, expected: Array, scatter: Array) -> Array:
        """`expected` is `(pools, maps)`. An absent MEP has the logistic's probability, and another its density."""
        present, excess = self.counts * (self.levels > 0), (self.levels[:, None] - expected) / scatter
        log_below = np.minimum(excess, 0) - np.log(1 + np.exp(-np.minimum(np.abs(excess), 30)))
        total = (self.counts + present) @ log_below - present @ excess - present.sum() * np.log(scatter)
        return np.asarray(total, float)

    def flat_evidence(self) -> float:
        """Its priors are wide, so that it also fits a muscle that twitches now and then wherever the coil is."""
        merged = Pooled.of(np.zeros(int(self.counts.sum()), int), np.repeat(self.levels, self.counts.astype(int)))
        level, normal = (each.ravel() for each in np.meshgrid(np.arange(-9, 9, 0.1), np.arange(-4, 3, 0.2)))
        prior = -(((level - 1) / 3) ** 2 + normal**2) / 2
        logs = merged.log_likelihood(level[None], _log_normal(normal, (0.75, 0.7)))
        return float(logsumexp(prior + logs) - logsumexp(prior))


class BumpBelief:
    """The posterior over motor maps. It offers what `Belief` does."""

    def __init__(
        self, space: Space, seen: Observations, floor: float, rng: np.random.Generator, held: Sequence[Target] = ()
    ) -> None:
        """`floor` is on the scale of `seen.values`. `held` are the trials' own poses, if they are off the grid."""
        self.seen, self.floor, self._space = seen, floor, space
        turns = space.axis("orientation_deg") is not None
        if held:
            poses, numbers = np.unique(_exact_coordinates(space, held), axis=0, return_inverse=True)
            pooled = Pooled.of(numbers.ravel(), seen.values - floor)
            x_mm, y_mm, angles_rad = poses[pooled.points].T
        else:
            pooled = Pooled.of(seen.points, seen.values - floor)
            x_mm, y_mm, angles_rad = _coordinates(space, pooled.points)

        def log_likelihood(normal: Array) -> Array:
            maps = Maps(space, normal)
            aim = maps.place_aim(x_mm, y_mm) * maps.turn_aim(angles_rad) if turns else maps.place_aim(x_mm, y_mm)
            return pooled.log_likelihood(maps.top - maps.depth + maps.depth * aim, maps.scatter)

        self._normal, evidence = particles.sample(log_likelihood, _PLACE_SIZE + turns * _TURN_SIZE, _PARTICLES, rng)
        self.log_odds = evidence - pooled.flat_evidence()
        """Of a hot spot against the same response everywhere."""
        self.maps = Maps(space, self._normal)

    @property
    def noise_sd(self) -> float:
        return float(_LOGISTIC_SD * self.maps.scatter.mean())

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Surfaces of the median log response, `(count, points)`."""
        space = self._space
        maps = Maps(space, self._normal[:, np.arange(count) * _PARTICLES // count])
        for name, centre_mm in zip(("x_mm", "y_mm"), maps.centre_mm, strict=True):
            centre_mm += bool(space.axis(name)) * _ROUGHNESS * maps.width_mm * rng.standard_normal(count)
        # The place and the turn are each worked out along their own axes only.
        grid = np.arange(len(space.allowed)).reshape(space.shape)
        places = grid[tuple(slice(1 if axis.periodic else None) for axis in space.axes)]
        angles = grid[tuple(slice(None if axis.periodic else 1) for axis in space.axes)]
        aim = (maps.depth * maps.place_aim(*_coordinates(space, places.ravel())[:2])).T.reshape(count, *places.shape)
        if angles.size > 1:
            turn = maps.turn_aim(_coordinates(space, angles.ravel())[2])
            aim = np.multiply(aim, turn.T.reshape(count, *angles.shape), order="C")
        surfaces = np.ascontiguousarray(aim).reshape(count, -1)
        surfaces += (self.floor + maps.top - maps.depth)[:, None]
        return surfaces

    def beyond_range(self) -> float:
        """The probability that the hot spot lies outside the places searched."""
        outside = np.zeros(_PARTICLES, bool)
        for name, centre_mm in zip(("x_mm", "y_mm"), self.maps.centre_mm, strict=True):
            if axis := self._space.axis(name):
                outside |= (centre_mm < axis.values[0]) | (centre_mm > axis.values[-1])
        return float(outside.mean())
