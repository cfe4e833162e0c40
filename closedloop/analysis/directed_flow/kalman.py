"""A time-varying MVAR model by a Kalman filter, and the spectrum-weighted adaptive directed transfer function."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from closedloop.analysis.checks import as_trials, check_band
from closedloop.analysis.effective_connectivity.measures import polynomial
from closedloop.analysis.settings import FlowSettings
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.validation import validate

_BLOCK = 32  # trials in one update, which costs their number cubed
_NOISE_SAMPLES = 50
_DOUBT = 10.0  # of the starting coefficients
_PULSE_DOUBT = 0.3  # added at a pulse, so that a change there is followed in spite of the bridged samples
_RIDGE = 2.0  # against a mean variance of 1
_LEAST_NOISE = 1e-6
_MOST_REGRESSORS = 6000
_FEWEST_PER_LAG = 4  # samples for the starting model
_DEFAULTS = FlowSettings()


def swadtf(
    series: Array,
    rate_hz: float,
    band_hz: tuple[float, float],
    *,
    order: int = _DEFAULTS.order,
    update: float = _DEFAULTS.update,
) -> Array:
    """Compute the spectrum-weighted adaptive directed transfer function, from a time-varying MVAR model.

    Args:
        series: Trials of shape `(trials, regions, times)`, or one trial of shape `(regions, times)`.
        rate_hz: The sampling rate.
        band_hz: The lowest and the highest frequency.
        order: The model's order, in samples.
        update: About one over the number of samples that the model remembers. A larger value follows a change sooner,
            and is noisier.

    Returns:
        The flow, of shape `(to, from, times)`. At each time, a region's inflow sums to 1, with that from itself.
    """
    validate(FlowSettings, {"order": order, "update": update})
    trials, frequencies_hz = as_trials(series, "series"), band_frequencies(band_hz, rate_hz)
    flows = np.empty((trials.shape[-1], trials.shape[1], trials.shape[1]))
    for at, coefficients in enumerate(track(trials, order, update)):
        flows[at] = weighted_flow(coefficients, frequencies_hz, rate_hz)
    return flows.transpose(1, 2, 0)


def band_frequencies(band_hz: tuple[float, float], rate_hz: float) -> Array:
    """About one for each hertz."""
    check_band(band_hz, rate_hz)
    return np.linspace(*band_hz, min(100, round(band_hz[1] - band_hz[0])) + 1)


def track(
    trials: Array, order: int, update: float, bridged: Array | None = None, lead: int | None = None
) -> Iterator[Array]:
    """The coefficients `(lags, to, from)` at each sample, from the samples up to it.

    They are a random walk. All regions share their regressors, and so one covariance. That also keeps regions that
    are mixtures of each other from making it singular. Nothing is learnt from the samples that `bridged` marks,
    as present or as past. `lead` samples come before the pulse, and give the starting model if they are enough.
    """
    count, regions, times = trials.shape
    size = regions * order
    if times < 2 * order + 2:
        raise InputError(f"{times} samples are too few for the order {order}, which needs {2 * order + 2}")
    if size > _MOST_REGRESSORS:
        raise InputError(
            f"{regions} regions are too many for the order {order}; the most is {_MOST_REGRESSORS // order}"
        )
    real = np.ones(times, bool) if bridged is None else ~bridged
    usable = np.r_[np.zeros(order, bool), sliding_window_view(real, order + 1).all(axis=1)]
    if not len(lessons := np.flatnonzero(usable)):
        raise InputError(f"the trials are too short for the order {order}, once events.bridge_s is left out")
    data = trials - trials[..., real].mean(axis=(0, 2), keepdims=True, dtype=float)
    data = np.ascontiguousarray(data.transpose(2, 0, 1)) / (data[..., real].std() or 1.0)
    early = lessons[:0] if lead is None else lessons[lessons < lead]
    weights, noise = _unconnected(data, order, early if len(early) >= _FEWEST_PER_LAG * order else lessons)
    room = _room(data, order, lessons)
    covariance, steps = _DOUBT * noise / size * room, update**2 / np.sqrt(count) * room
    # More trials thus buy both a shorter memory and less noise.
    for at in range(times):
        if at >= order:
            covariance += noise * steps
        if at == lead:
            covariance += _PULSE_DOUBT * noise / size * room
        if usable[at]:
            past, squares = _past(data, at, order), 0.0
            for first in range(0, count, _BLOCK):
                block = slice(first, first + _BLOCK)
                squares += _learn(weights, covariance, past[block], data[at, block], noise)
            rate = min(0.5, count / _NOISE_SAMPLES)
            noise = max(_LEAST_NOISE, noise + rate * (squares / count / regions - noise))
        yield weights.reshape(order, regions, regions).transpose(0, 2, 1)


def _past(data: Array, at: int, order: int) -> Array:
    return np.concatenate(data[at - order : at][::-1], axis=1)


def _unconnected(data: Array, order: int, lessons: Array) -> tuple[Array, float]:
    """Where the filter starts: each region follows its own past alone. Also the noise that this leaves."""
    regions, lagged = data.shape[2], [data[lessons - lag] for lag in range(order + 1)]
    moments = (
        np.array([[np.einsum("tnr,tnr->r", one, two) for one in lagged] for two in lagged]).T / lagged[0][..., 0].size
    )
    own = np.linalg.solve(moments[:, 1:, 1:] + _LEAST_NOISE * np.eye(order), moments[:, 1:, :1])[..., 0]
    noise = np.mean(moments[:, 0, 0] - np.einsum("rl,rl->r", own, moments[:, 1:, 0]))
    return (own.T[:, :, None] * np.eye(regions)).reshape(-1, regions), max(_LEAST_NOISE, float(noise))


def _room(data: Array, order: int, lessons: Array) -> Array:
    """The shape of the walk's steps: the inverse of the regressors' covariance.

    With equal steps, the coefficients of a strong region would be the noisiest, and it would seem to drive all others.
    """
    past = (_past(data, at, order) for at in lessons)
    covariance = sum(own.T @ own for own in past) / (data.shape[1] * len(lessons))
    return np.asarray(np.linalg.inv(covariance + _RIDGE * np.eye(len(covariance))))


def _learn(weights: Array, covariance: Array, past: Array, present: Array, noise: float) -> float:
    """Updates the first two in place. Returns the part of the squared error that is noise, and not ignorance."""
    reach, errors = past @ covariance, present - past @ weights
    root = np.linalg.cholesky(reach @ past.T + noise * np.eye(len(past)))
    whitened = np.linalg.solve(root, np.c_[reach, errors])
    reach, errors = whitened[:, : len(weights)], whitened[:, len(weights) :]
    weights += reach.T @ errors
    covariance -= reach.T @ reach
    return float(noise * np.vdot(errors, errors))


def weighted_flow(coefficients: Array, frequencies_hz: Array, rate_hz: float) -> Array:
    """`(to, from)`: the transfer function's power, weighted by the sender's own spectrum and summed over the band."""
    try:
        transfer = np.linalg.inv(polynomial(coefficients, frequencies_hz, rate_hz))
    except np.linalg.LinAlgError:
        raise InputError("the model is unstable: a series is a pure oscillation or a trend") from None
    power = transfer.real**2 + transfer.imag**2
    flow = np.einsum("fij,fj->ij", power, power.sum(axis=2))
    return np.asarray(flow / flow.sum(axis=1, keepdims=True))
