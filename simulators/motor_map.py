"""A recorded motor map: the places of the pulses on their plane, and the MEP that each gave."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from closedloop.core.arrays import Array

NEIGHBOURS = 10
FLOOR_UV = 20.0
_SMOOTHING_MM = 5.0
_MOST_SEEDS = 1500


@dataclass(frozen=True)
class MotorMap:
    """It answers a pulse with one of the MEPs that were recorded nearest to it."""

    places_mm: Array
    """`(pulses, 2)`."""
    amplitudes_uv: Array

    @classmethod
    def on_plane(cls, places_mm: Array, amplitudes_uv: Array) -> "MotorMap":
        """Places in three dimensions are projected on the plane that fits them best."""
        if places_mm.shape[1] == 3:
            places_mm = places_mm - places_mm.mean(axis=0)
            plane = np.linalg.svd(places_mm, full_matrices=False)[2][:2]
            # A direction's sign is arbitrary. Fixing it gives the same map on every machine.
            places_mm = places_mm @ (plane.T * np.sign(plane[[0, 1], np.abs(plane).argmax(axis=1)]))
        return cls(places_mm, amplitudes_uv)

    @cached_property
    def hot_spot_mm(self) -> Array:
        """The peak of the floored log amplitudes, smoothed with a Gaussian, within 5 mm of a pulse."""
        largest = np.argsort(-self.amplitudes_uv, kind="stable")[:_MOST_SEEDS]
        seeds = self.places_mm[largest]
        steps = np.arange(-3.5, 3.6, 0.25)
        around = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        near = seeds[self._smoothed(seeds).argmax()] + around
        return np.asarray(near[self._smoothed(near).argmax()])

    def _smoothed(self, at_mm: Array) -> Array:
        squares = sum(np.subtract.outer(at_mm[:, axis], self.places_mm[:, axis]) ** 2 for axis in (0, 1))
        weights = np.exp(-squares / (2 * _SMOOTHING_MM**2))
        return np.asarray(weights @ np.log(np.maximum(self.amplitudes_uv, FLOOR_UV)) / weights.sum(axis=1))

    def placed(self, hot_spot_mm: Array, turn_rad: float) -> "MotorMap":
        """Turned about its hot spot, and moved so that this lies there."""
        cosine, sine = np.cos(turn_rad), np.sin(turn_rad)
        turned = (self.places_mm - self.hot_spot_mm) @ np.array([[cosine, sine], [-sine, cosine]])
        return MotorMap(turned + hot_spot_mm, self.amplitudes_uv)

    def nearest_uv(self, x_mm: float, y_mm: float) -> Array:
        squares = np.square(self.places_mm - [x_mm, y_mm]).sum(axis=1)
        return np.asarray(self.amplitudes_uv[np.argsort(squares, kind="stable")[:NEIGHBOURS]])
