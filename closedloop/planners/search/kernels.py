"""The shapes that a response surface may have. Each is a product of one kernel per parameter."""

import math
from dataclasses import dataclass
from functools import reduce
from itertools import product

import numpy as np

from closedloop.core.arrays import Array
from closedloop.planners.search.space import Axis

# Prior probability, and the variance of the 360°, 180°, 120° and 90° harmonics.
_ORIENTATION = (
    (0.65, (0.03, 1.0, 0.002, 0.002)),
    (0.22, (0.1, 1.0, 0.008, 0.012)),
    (0.09, (1.0, 1.0, 0.05, 0.03)),
    (0.04, (1.0, 0.15, 0.02, 0.005)),
)
_PHASE = (1.0, 0.1)
_LENGTHS_MM = ((0.3, 9.0), (0.7, 16.0))
_INTENSITY_LENGTH = 0.6  # of its range
_SHARED = 1.5  # how much more of one parameter's effect is the same at all values of the others


@dataclass(frozen=True)
class Shape:
    """One prior over response surfaces."""

    prior: float
    features: tuple[Array, ...]
    """Per axis `(values, features)`, whose Gram matrix is that axis's kernel."""

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(len(each) for each in self.features)

    @property
    def points(self) -> int:
        return math.prod(self.grid)

    def kernel(self, points: Array, between: Array | None = None) -> Array:
        """Between those points and all points. `between` gives their indices with fractions, if off the grid."""
        rows = [own @ each.T for each, own in zip(self.features, self._at(points, between), strict=True)]
        return np.asarray(reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1), rows))

    def gram(self, points: Array, between: Array | None = None) -> Array:
        return np.asarray(np.prod([own @ own.T for own in self._at(points, between)], axis=0))

    def read(self, surfaces: Array, points: Array, between: Array | None = None) -> Array:
        """Those surfaces' values there, `(count, points)`."""
        if between is None:
            return surfaces[:, points]
        low, shares = np.floor(between).astype(int), between % 1
        total = np.zeros((len(surfaces), len(points)))
        for corner in product((0, 1), repeat=len(self.grid)):
            corners = np.ravel_multi_index(tuple((low + corner).T), self.grid, mode="wrap")
            total += surfaces[:, corners] * np.where(corner, shares, 1 - shares).prod(axis=1)
        return total

    def _at(self, points: Array, between: Array | None) -> list[Array]:
        """Each axis's features there. Off the grid a surface is linear between its neighbours, and so are they."""
        if between is None:
            return [each[index] for each, index in zip(self.features, np.unravel_index(points, self.grid), strict=True)]
        rows = []
        for each, index in zip(self.features, between.T, strict=True):
            low, share = np.floor(index).astype(int), index[:, None] % 1
            rows.append((1 - share) * each[low % len(each)] + share * each[(low + 1) % len(each)])
        return rows

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Surfaces from the prior, `(count, points)`."""
        surfaces = rng.standard_normal((count, *(each.shape[1] for each in self.features)))
        for each in self.features:
            surfaces = np.tensordot(surfaces, each, axes=(1, 1))
        return surfaces.reshape(count, -1)


def shapes(axes: tuple[Axis, ...], *, harmonic: bool = True) -> list[Shape]:
    """Without `harmonic`, the orientation gets only the smooth kernel, which favours a single maximum."""
    names = [axis.name for axis in axes]
    turns = _ORIENTATION if "orientation_deg" in names and harmonic else ((1.0, _ORIENTATION[-1][1]),)
    lengths = _LENGTHS_MM if {"x_mm", "y_mm"} & set(names) else ((1.0, 0.0),)
    # Scaled so that the part which varies has unit variance.
    scale = ((1 + _SHARED) ** len(axes) - _SHARED ** len(axes)) ** (-0.5 / len(axes))
    return [
        Shape(first * second, tuple(scale * _features(axis, harmonics, length_mm) for axis in axes))
        for (first, harmonics), (second, length_mm) in product(turns, lengths)
    ]


def _features(axis: Axis, harmonics: tuple[float, ...], length_mm: float) -> Array:
    if axis.periodic:
        variances = np.array(_PHASE if axis.name == "phase_deg" else harmonics)
        angles = np.outer(np.radians(axis.values), 1 + np.arange(len(variances)))
        varying = np.c_[np.cos(angles), np.sin(angles)] * np.tile(np.sqrt(variances / variances.sum()), 2)
        return np.column_stack([np.full(len(axis.values), np.sqrt(_SHARED)), varying])
    length = _INTENSITY_LENGTH * np.ptp(axis.values) if axis.name == "intensity" else length_mm
    kernel = _SHARED - 1 + 2 * np.exp(-((np.subtract.outer(axis.values, axis.values) / length) ** 2) / 2)
    variances, vectors = np.linalg.eigh(kernel)
    kept = variances > 1e-5 * variances[-1]
    # An eigenvector's sign is arbitrary. Fixing it lets another machine draw the same surfaces.
    return np.asarray(vectors[:, kept] * np.sign(vectors[0, kept]) * np.sqrt(variances[kept]))
