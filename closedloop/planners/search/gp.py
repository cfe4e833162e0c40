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
    """The mean and covariance of the response, given the trials."""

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
