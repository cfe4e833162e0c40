"""Gaussian-process regression with a constant prior mean."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cholesky, solve_triangular

from closedloop.core.arrays import Array

Kernel = Callable[[Array, Array], Array]


def periodic_kernel(variance: float, smoothness: float) -> Kernel:
    """a0 exp(-4 a1 sin²(d / 2)) of Tervo et al. 2022, for angles in degrees."""

    def kernel(a_deg: Array, b_deg: Array) -> Array:
        a, b = np.radians(a_deg), np.radians(b_deg)
        cosine = np.outer(np.cos(a), np.cos(b)) + np.outer(np.sin(a), np.sin(b))
        return np.asarray(variance * np.exp(2 * smoothness * (cosine - 1)))

    return kernel


class Posterior:
    def __init__(self, kernel: Kernel, points: Array, values: Array, *, prior_mean: float, noise: float) -> None:
        """`noise` is the variance of one observation."""
        self._kernel, self._points, self._prior_mean = kernel, points, prior_mean
        self.noise = noise
        self._factor = cholesky(kernel(points, points) + noise * np.eye(len(points)), lower=True)
        self._whitened = solve_triangular(self._factor, values - prior_mean, lower=True)
        self._weights = solve_triangular(self._factor.T, self._whitened)

    def mean(self, at: Array) -> Array:
        return np.asarray(self._prior_mean + self._kernel(at, self._points) @ self._weights)

    def covariance(self, at: Array) -> Array:
        explained = solve_triangular(self._factor, self._kernel(self._points, at), lower=True)
        return np.asarray(self._kernel(at, at) - explained.T @ explained)

    def log_evidence(self) -> float:
        misfit = self._whitened @ self._whitened + len(self._points) * np.log(2 * np.pi)
        return float(-misfit / 2 - np.log(np.diag(self._factor)).sum())


def draw(mean: Array, covariance: Array, count: int, rng: np.random.Generator) -> Array:
    """Curves from a Gaussian, `(count, points)`.

    Cholesky's factor is unique where eigenvectors are not, so another machine draws the same curves.
    """
    jitter = 1e-6 * np.trace(covariance) / len(mean) + 1e-12
    factor = cholesky(covariance + jitter * np.eye(len(mean)), lower=True)
    return np.asarray(mean + rng.standard_normal((count, len(mean))) @ factor.T)
