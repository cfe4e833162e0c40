"""The six measures of an MVAR model, as sizes from 0 to 1."""

import numpy as np

from closedloop.analysis.checks import check_band, numbers
from closedloop.analysis.statistics import ratio
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

MEASURES = ("dc", "dtf", "pdc", "gpdc", "coherence", "partial_coherence")


def polynomial(coefficients: Array, frequencies_hz: Array, rate_hz: float) -> Array:
    """`(frequencies, to, from)`: the inverse of the transfer function."""
    order, count, _ = coefficients.shape
    angles = 2 * np.pi / rate_hz * np.outer(frequencies_hz, np.arange(1, order + 1))
    flat, values = coefficients.reshape(order, -1), np.empty((len(angles), count * count), complex)
    values.real, values.imag = np.eye(count).ravel() - np.cos(angles) @ flat, np.sin(angles) @ flat
    return values.reshape(-1, count, count)


def mvar_measures(coefficients: Array, noise: Array, frequencies_hz: Array, rate_hz: float) -> dict[str, Array]:
    """Compute six measures of connectivity from an MVAR model.

    Args:
        coefficients: The model's coefficients, of shape `(lags, to, from)`, as `fit_mvar` gives them.
        noise: The covariance of its residuals, of shape `(channels, channels)`.
        frequencies_hz: The frequencies at which the measures are wanted.
        rate_hz: The sampling rate at which the model was fitted.

    Returns:
        An array of shape `(frequencies, to, from)` for each of `dc`, `dtf`, `pdc`, `gpdc`, `coherence` and
        `partial_coherence`. The values are magnitudes from 0 to 1, and are not squared.
    """
    coefficients, noise = numbers(coefficients, "coefficients", "lags, to, from"), numbers(noise, "noise", "to, from")
    frequencies_hz = numbers(frequencies_hz, "frequencies_hz", "frequencies")
    if not coefficients.shape[1:] == noise.shape == noise.shape[::-1]:
        raise InputError(f"coefficients {coefficients.shape} and noise {noise.shape} are not of one square size")
    check_band((frequencies_hz.min(), frequencies_hz.max()), rate_hz)
    inverse = polynomial(coefficients, frequencies_hz, rate_hz)
    try:
        transfer = np.linalg.inv(inverse)
    except np.linalg.LinAlgError:
        raise InputError("the model is unstable: it has a root on the unit circle") from None
    sd = np.sqrt(np.maximum(noise.diagonal(), 0))
    variances, axes = np.linalg.eigh(noise)
    spanned = variances > 1e-11 * variances[-1]
    roots, axes, gain, size = np.sqrt(variances[spanned]), axes[:, spanned], np.abs(transfer), np.abs(inverse)
    values = (
        _unit(gain * sd, axis=2),
        _unit(gain, axis=2),
        _unit(size, axis=1),
        _unit(ratio(size, sd[:, None]), axis=1),
        _coherence(transfer, axes * roots),
        _coherence(inverse.swapaxes(1, 2), axes / roots),
    )
    return dict(zip(MEASURES, values, strict=True))


def _unit(sizes: Array, axis: int) -> Array:
    return np.asarray(sizes * ratio(np.ones(1), np.sqrt(np.square(sizes).sum(axis=axis, keepdims=True))))


def _coherence(filters: Array, root: Array) -> Array:
    """Of the spectrum that they make of noise whose covariance is `root @ root.T`."""
    shaped = (filters.reshape(-1, len(root)) @ root).reshape(*filters.shape[:2], -1)
    shaped *= ratio(np.ones(1), np.linalg.norm(shaped, axis=2, keepdims=True))
    return np.asarray(np.abs(shaped @ shaped.conj().swapaxes(1, 2)))
