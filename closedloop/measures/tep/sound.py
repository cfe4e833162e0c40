"""SOUND (Mutanen et al. 2018): an electrode's noise is what brain sources fitted to the others do not explain."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp import head

_REGULARISATION = 0.1
_ROUNDS = 6
_LEAST = 0.01


def field_covariance(labels: Sequence[str]) -> Array:
    """Of the channels, if every source in the head model were equally active."""
    gain = head.lead_field(labels, head.cortex_mm(head.spread_directions(300))).reshape(len(labels), -1)
    gain -= gain.mean(axis=0)
    return np.asarray(gain @ gain.T / np.square(gain).sum() * len(labels))


def sensor_noise(covariance: Array, fields: Array) -> Array:
    """Each channel's noise variance, from the data's `covariance` under any reference."""
    noise = np.ones(len(fields))
    for _ in range(_ROUNDS):
        scale = _REGULARISATION * np.mean(np.diag(fields) / noise)
        # The constant stands for the reference. A row of the inverse is one channel against all the others.
        inverse = np.linalg.inv(fields + 1e4 + np.diag(scale * noise))
        residuals = inverse / np.diag(inverse)[:, None]
        noise = np.einsum("cd,cd->c", residuals @ covariance, residuals)
        noise = np.maximum(noise, _LEAST * np.median(noise) + 1e-12)
    return noise


def correction(signal: Array, noise: Array) -> Array:
    """The Wiener filter that takes sensor noise of those variances out of EEG with the covariance `signal`."""
    total = signal + 1e4 * np.trace(signal) / len(signal) + np.diag(noise)
    return np.asarray(np.eye(len(noise)) - noise[:, None] * np.linalg.inv(total))
