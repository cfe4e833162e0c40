"""What a search must mind when the operator moves the coil: where it may go, when it stays, and what a move costs."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.limits import DeviceInfo
from closedloop.core.records import Best, Trial
from closedloop.core.target import Target, wrap_deg
from closedloop.planners.search.gradient import first_best
from closedloop.planners.search.space import Space
from closedloop.settings.coil import CoilSettings, width_deg

POSE = ("x_mm", "y_mm", "orientation_deg")
BEYOND_RANGE = "the best orientation may lie beyond the range that the operator allowed"
AT_DECLINED = "the best target may be one that the operator declined"
_AVOID_MM, _AVOID_DEG = 5.0, 15.0  # the half axes of a declined pose's neighbourhood
_ANY_MOVE, _COSTLY_MM, _COSTLY_DEG = 0.1, 50.0, 120.0  # a move this far must teach e times as much
_SWEEP_POSES = 5  # the fewest that tell the 360° and the 180° harmonic from each other and from the mean
_MOST_AT_EDGE = 0.25  # of the posterior of a reliable optimum
_SAME = 1e-6


def _poses(targets: Sequence[Target]) -> Array:
    return np.array([[getattr(target, name) for name in POSE] for target in targets], float).reshape(-1, len(POSE))


def _apart(poses: Array, pose: Array) -> Array:
    """In sizes of a declined pose's neighbourhood."""
    x_mm, y_mm, turn_deg = (poses - pose).T
    return np.asarray(np.hypot(np.hypot(x_mm, y_mm) / _AVOID_MM, wrap_deg(turn_deg) / _AVOID_DEG))


def sweep_poses(opening_pulses: int, pulses_per_pose: int) -> int:
    """How many poses take the place of an opening, if the coil is turned."""
    return max(_SWEEP_POSES, math.ceil(opening_pulses / pulses_per_pose))


class Hand:
    """The operator's coil, as one plan finds it."""

    def __init__(
        self, space: Space, device: DeviceInfo, coil: CoilSettings, declined: Sequence[Target], given: Sequence[Trial]
    ) -> None:
        self.whole, self._device, self._declined = space, device, _poses(declined)
        range_deg = coil.range_deg or (0.0, 360.0)
        self._from_deg, self._width_deg = range_deg[0], width_deg(range_deg)
        self._poses = np.tile(_poses([space.base]), (len(space.allowed), 1))
        moved = [axis for axis in space.axes if axis.name in POSE]
        for axis in moved:
            self._poses[:, POSE.index(axis.name)] = space.along(axis)
        self._in_range, self._not_declined = self._within_range(self._poses), self._clear(self._poses)
        self.space = replace(space, allowed=space.allowed & self._in_range & self._not_declined)
        """With only those points allowed that the operator will take."""
        self.pulses_per_pose = coil.pulses_per_pose if moved else 1
        recent = _poses([trial.as_asked() for trial in given[-self.pulses_per_pose :]] or [space.base])
        self._present, self._here = recent[-1], _apart(self._poses, recent[-1]) < _SAME
        had_all = len(recent) == self.pulses_per_pose and (_apart(recent, self._present) < _SAME).all()
        self.stays = bool(given) and not had_all and bool((self._here & self.space.allowed).any())

    def narrow(self, among: Array) -> Array:
        """To the present pose, until that has had its pulses."""
        return among & self._here if self.stays and (among & self._here).any() else among

    def charges(self) -> Array:
        """For each point, what the move there takes off the log of a pulse's worth."""
        turn_deg = np.abs(wrap_deg(self._poses[:, 2] - self._present[2]))
        if self._width_deg < 360 and self._within_range(self._present[None])[0]:  # the coil cannot take the short cut
            turn_deg = np.abs(self._into_range(self._poses[:, 2]) - self._into_range(self._present[2]))
        distance_mm = np.hypot(*(self._poses - self._present)[:, :2].T)
        return np.asarray(_ANY_MOVE * ~self._here + distance_mm / _COSTLY_MM + turn_deg / _COSTLY_DEG)

    def nearer_twin(self, point: int, mean: Array, noise_sd: float, among: Array) -> int:
        """That point, or the opposite orientation if it is nearer and is expected to give the same response."""
        space = self.whole
        if (axis := space.axis("orientation_deg")) is None:
            return point
        indices = [int(index) for index in np.unravel_index(point, space.shape)]
        place = [each.name for each in space.axes].index(axis.name)
        indices[place] = int(axis.nearest([axis.values[indices[place]] + 180])[0])
        twin, charges = int(np.ravel_multi_index(indices, space.shape)), self.charges()
        alike = among[twin] and abs(mean[twin] - mean[point]) < noise_sd
        return twin if alike and charges[twin] < charges[point] else point

    def sweep(self, wishes: Array) -> Array:
        """An opening's poses: its places by the shortest steps, while the coil turns once through the range.

        `wishes` are indices into the grid, `(pulses, axes)`.
        """
        space, count = self.whole, len(wishes)
        if turns := space.axis("orientation_deg") is not None:
            count = sweep_poses(count, self.pulses_per_pose)
        left = np.tile(_poses([space.base]), (count, 1))
        for axis, indices in zip(space.axes, wishes.T, strict=True):
            if axis.name in POSE[:2]:
                places = np.interp(indices, np.arange(len(axis.values)), axis.values)
                left[:, POSE.index(axis.name)] = np.resize(places, count)
        path = _poses([space.base])
        while len(left):
            nearest = first_best(-_apart(left, path[-1]))
            path, left = np.vstack([path, left[nearest]]), np.delete(left, nearest, axis=0)
        if turns:
            path[1:, 2] = self._sweep_deg(count)
        return path[1:]

    def at(self, pose: Array, among: Array) -> Array:
        """Those points of `among` that share the pose nearest to that one."""
        nearest = np.flatnonzero(among)[first_best(-_apart(self._poses[among], pose))]
        return np.asarray(among & (_apart(self._poses, self._poses[nearest]) < _SAME))

    def permits_deg(self, angles_deg: Array) -> Array:
        """At the base's place."""
        poses = np.tile(_poses([self.whole.base]), (len(angles_deg), 1))
        poses[:, 2] = angles_deg
        return self._permits(poses)

    def bind(self, best: Best) -> Best:
        """An estimate lies between the points, and a later stage rounds it. The operator must be able to take both."""
        if self._permits(_poses([best, self._device.on_grid(best)])).all() or not self.space.allowed.any():
            return best
        pose = self._poses[self.at(_poses([best])[0], self.space.allowed)][0]
        return best.replace(**dict(zip(POSE, pose.tolist(), strict=True)))

    def doubt(self, optima: Array) -> str:
        """`optima` are points drawn from the posterior. One that borders on a forbidden pose may be no maximum."""
        for free, doubt in (self._in_range, BEYOND_RANGE), (self._not_declined, AT_DECLINED):
            if not free.all() and self._borders(~free)[optima].mean() > _MOST_AT_EDGE:
                return doubt
        return ""

    def _borders(self, marked: Array) -> Array:
        grid = marked.reshape(self.whole.shape)
        beside = grid.copy()
        for place, axis in enumerate(self.whole.axes):
            for step in -1, 1:
                beside |= grid.take(np.arange(len(axis.values)) + step, place, mode="wrap" if axis.periodic else "clip")
        return beside.ravel()

    def _sweep_deg(self, count: int) -> Array:
        start_deg, step_deg = self.whole.base.orientation_deg, min(360 / count, self._width_deg / (count - 1))
        if self._width_deg == 360:
            return np.asarray(start_deg + step_deg * np.arange(count))
        angles_deg = self._from_deg + self._width_deg / 2 + step_deg * (np.arange(count) - (count - 1) / 2)
        first, last = np.abs(wrap_deg(angles_deg[[0, -1]] - start_deg))
        return np.asarray(angles_deg if first <= last + _SAME else angles_deg[::-1])

    def _into_range(self, angles_deg: Array) -> Array:
        return np.asarray((angles_deg - self._from_deg + _SAME) % 360 - _SAME)

    def _within_range(self, poses: Array) -> Array:
        return np.asarray(self._into_range(poses[:, 2]) <= self._width_deg + _SAME)

    def _clear(self, poses: Array) -> Array:
        clear = np.ones(len(poses), bool)
        for pose in self._declined:
            clear &= _apart(poses, pose) >= 1 - _SAME
        return clear

    def _permits(self, poses: Array) -> Array:
        return np.asarray(self._within_range(poses) & self._clear(poses))
