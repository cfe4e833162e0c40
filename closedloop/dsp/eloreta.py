"""eLORETA for sources of fixed orientation."""

import numpy as np

from closedloop.core.arrays import Array

_ITERATIONS = 25


def eloreta(gain: Array, regularisation: float) -> Array:
    """Filters `(sources, channels)` for a gain `(channels, sources)`. They ignore the reference."""
    gain = gain - gain.mean(axis=0)
    variances = np.ones(gain.shape[1])
    for _ in range(_ITERATIONS):
        covariance = (gain * variances) @ gain.T
        covariance /= np.trace(covariance) / len(gain)
        whitened = np.linalg.solve(covariance + regularisation * np.eye(len(gain)), gain)
        variances = np.einsum("cs,cs->s", gain, whitened) ** -0.5
    return np.asarray(variances[:, None] * whitened.T)
