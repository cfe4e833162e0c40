"""What resting EEG does in space and time, as a transform that turns it into white noise.

The channels are unmixed into components with different spectra. In each, the bins after the pulse lose what its
own past predicts.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, linalg

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.measures.tep.matched.bins import Bins

_SENSOR_FLOOR = 0.01  # of a typical channel's variance; without it the filter would bet on the quietest direction
_TIME_FLOOR = 0.05
_SLOW_LAG = 10
_PIECE = 64
_LOUDEST = 2.0


@dataclass(frozen=True)
class Noise:
    """The whitening transform of a person's resting EEG."""

    unmixing: Array
    """`(components, channels)`. It ignores the reference."""
    filters: Array
    """`(components, bins after, bins read)`. They ignore an offset."""
    covariance: Array
    """Of the channels' steps from bin to bin."""

    def whiten(self, read: Array) -> Array:
        """From `(..., channels, bins read)` to `(..., components, bins after)`."""
        return np.asarray(np.einsum("ktr,...kr->...kt", self.filters, self.unmixing @ read))

    def unwhiten(self, rows: Array) -> Array:
        """Whitened signals that begin after the pulse, back on the scalp as `(rows, channels, bins after)`."""
        after = self.filters.shape[1]
        components = np.linalg.solve(self.filters[..., -after:], rows.reshape(len(rows), -1, after, 1))
        return np.asarray(np.linalg.pinv(self.unmixing) @ components[..., 0])

    def whiten_evoked(self, topographies: Array, waveforms: Array) -> Array:
        """Each column of the first with each of the second, as `(components × bins, pairs)`."""
        in_time = self.filters[..., -len(waveforms) :] @ waveforms
        pairs = (self.unmixing @ topographies)[:, None, :, None] * in_time[:, :, None, :]
        return np.asarray(pairs.reshape(-1, topographies.shape[1] * waveforms.shape[1]))


def fit_noise(rest: Array, bins: Bins) -> Noise:
    """`rest` is `(bins, channels)`, with NaN for gaps."""
    steps = _tame(np.diff(rest - rest.mean(axis=1, keepdims=True), axis=0))
    if np.count_nonzero(steps.any(axis=1)) < 4 * (bins.history + bins.after):
        # Nothing to learn from, as in a simulation with no noise: take it to be white.
        if not np.isfinite(rest).all():
            raise InputError("the calibration holds too little EEG for the matched filter; raise its duration_s")
        steps = np.diff(np.random.default_rng(0).normal(0, 0.1, (4000, rest.shape[1])), axis=0)
    count, channels = np.count_nonzero(steps.any(axis=1)), steps.shape[1]
    covariance = steps.T @ steps / count
    floor = _SENSOR_FLOOR * np.median(np.diag(covariance)) * np.eye(channels)
    walk = np.cumsum(steps, axis=0)
    slow = walk[_SLOW_LAG:] - walk[:-_SLOW_LAG]
    basis = linalg.null_space(np.ones((1, channels)))
    vectors = linalg.eigh(*(basis.T @ each @ basis for each in (slow.T @ slow / count + floor, covariance + floor)))[1]
    unmixing = (basis @ vectors).T
    spectra = np.abs(fft.rfft(steps @ unmixing.T, fft.next_fast_len(len(steps) + 2 * bins.before), axis=0)) ** 2
    lags = fft.irfft(spectra, fft.next_fast_len(len(steps) + 2 * bins.before), axis=0)[: bins.before * 2].T / count
    white = np.einsum("kc,cd,kd->k", unmixing, floor, unmixing) + _TIME_FLOOR * lags[:, 0]
    filters = [_innovations(own, level / 2, bins) for own, level in zip(lags, white, strict=True)]
    return Noise(unmixing, np.array(filters), covariance + floor)


def _tame(steps: Array) -> Array:
    """Gaps become zeros, and loud pieces are turned down so that a few artefacts do not decide the fit."""
    steps = np.where(np.isfinite(steps).all(axis=1, keepdims=True), steps, 0.0)
    pieces = steps[: len(steps) // _PIECE * _PIECE].reshape(-1, _PIECE, steps.shape[1])
    level = np.sqrt(np.square(pieces).mean(axis=(1, 2)))
    if not level.any():
        return steps
    limit = _LOUDEST * np.median(level[level > 0])
    return np.asarray((pieces * (limit / np.maximum(level, limit))[:, None, None]).reshape(-1, steps.shape[1]))


def _innovations(step_lags: Array, white: float, bins: Bins) -> Array:
    """From the autocovariance of a component's steps, plus white noise of that variance."""
    at = bins.read - bins.read[0]
    differences = np.diff(np.eye(len(at)), axis=0)
    sums = differences @ np.tri(at[-1] + 1, at[-1], -1)[at]
    covariance = sums @ linalg.toeplitz(step_lags[: at[-1]]) @ sums.T + white * differences @ differences.T
    factor = linalg.cholesky(covariance, lower=True)
    return np.asarray(linalg.solve_triangular(factor, differences, lower=True)[-bins.after :])
