"""One MVAR model of many short trials, which statsmodels' VAR cannot fit."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from closedloop.analysis.checks import as_trials
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

MOST_ORDER = 12
_EMPTY = 1e-9  # of the largest component's variance
_SAMPLES_PER_WEIGHT = 2
_STABLE = 0.999


@dataclass(frozen=True)
class Mvar:
    """A fitted multivariate autoregressive model."""

    coefficients: Array
    """The coefficients, of shape `(lags, to, from)`. The first lag is one sample."""
    noise: Array
    """The covariance of the residuals, of shape `(channels, channels)`."""
    rank: int
    """The number of independent signals among the channels."""
    damped: bool = False
    """Whether the fit was unstable, so that its roots have been drawn inside the unit circle."""

    @property
    def order(self) -> int:
        """The number of lags."""
        return len(self.coefficients)


def fit_mvar(series: Array, order: int | None = None) -> Mvar:
    """Fit one multivariate autoregressive model to many trials, by least squares.

    Channels that are mixtures of each other, as after an average reference, are fitted in the space that they span.

    Args:
        series: Trials of shape `(trials, channels, times)`, or one trial of shape `(channels, times)`.
        order: The number of lags. By default BIC chooses one up to 12.

    Returns:
        The model, whose `coefficients` and `noise` go into `mvar_measures`.

    Raises:
        InputError: The series are flat, or have too few samples for that order.
    """
    trials = _centred(series)
    basis = _basis(trials)
    order = int(information(trials).argmin()) + 1 if order is None else order
    if not 1 <= order < trials.shape[-1] or samples_for(basis.shape[1], order) > len(trials) * (
        trials.shape[-1] - order
    ):
        raise InputError(
            f"too few trials or samples for the order {order}: {trials.shape} with a rank of {basis.shape[1]}"
        )
    return _fit(trials, basis, order)


def fit_reduced(trials: Array, basis: Array, order: int) -> Mvar:
    """In the space of `basis`, so that the models of several sets of trials can be compared."""
    return _fit(_centred(trials), basis, order)


def principal_basis(trials: Array, samples: int, order: int) -> Array:
    """As many principal components as that many samples can fit."""
    return _basis(_centred(trials))[:, : max(2, samples // samples_for(1, order))]


def samples_for(rank: int, order: int) -> int:
    return _SAMPLES_PER_WEIGHT * rank * (order + 1)


def information(series: Array) -> Array:
    """BIC of each order from 1, all on the same samples."""
    trials = _centred(series)
    basis = _basis(trials)
    rank, times = basis.shape[1], trials.shape[-1]
    orders = [own for own in range(1, MOST_ORDER + 1) if samples_for(rank, own) <= len(trials) * (times - own)] or [1]
    moments, count = _moments(basis.T @ trials, orders[-1])
    spreads = [
        np.linalg.slogdet(_solve(moments[: rank * (own + 1), : rank * (own + 1)], rank)[1] / count)[1] for own in orders
    ]
    return np.asarray(spreads + np.log(count) / count * rank**2 * np.array(orders))


def largest_root(coefficients: Array) -> float:
    """The model is stable if this is below 1."""
    order, count, _ = coefficients.shape
    companion = np.eye(order * count, k=-count)
    companion[:count] = np.hstack(list(coefficients))
    return float(np.abs(np.linalg.eigvals(companion)).max())


def _centred(series: Array) -> Array:
    trials = as_trials(series, "series")
    return np.asarray(trials - trials.mean(axis=(0, 2), keepdims=True, dtype=float))


def _basis(trials: Array) -> Array:
    variances, vectors = np.linalg.eigh(np.einsum("nct,ndt->cd", trials, trials, optimize=True))
    if not variances[-1] > 0 or trials.shape[-1] < 3:
        raise InputError("the series are flat, or shorter than 3 samples")
    return np.asarray(vectors[:, variances > _EMPTY * variances[-1]][:, ::-1])


def _moments(trials: Array, order: int) -> tuple[Array, int]:
    """The summed products of the present and each lag, a trial at a time so that memory stays small."""
    times = trials.shape[-1]
    lagged = (np.concatenate([trial[:, order - lag : times - lag] for lag in range(order + 1)]) for trial in trials)
    return np.asarray(sum(own @ own.T for own in lagged)), len(trials) * (times - order)


def _solve(moments: Array, rank: int) -> tuple[Array, Array]:
    """The weights, and the residuals' summed products. A trace of ridge keeps smooth signals solvable."""
    moments = moments + np.diag(1e-10 * moments.diagonal() + 1e-14 * moments.trace())
    weights = linalg.cho_solve(linalg.cho_factor(moments[rank:, rank:]), moments[rank:, :rank])
    return weights, moments[:rank, :rank] - moments[:rank, rank:] @ weights


def _fit(trials: Array, basis: Array, order: int) -> Mvar:
    rank = basis.shape[1]
    moments, count = _moments(basis.T @ trials, order)
    weights, residuals = _solve(moments, rank)
    coefficients = weights.reshape(order, rank, rank).transpose(0, 2, 1)
    if damped := (root := largest_root(coefficients)) >= 1:
        coefficients = coefficients * (_STABLE / root) ** np.arange(1, order + 1)[:, None, None]
    # What the channels do not span gets their mean rhythm. With none, every pair would seem to be linked.
    beyond = np.einsum("lii->l", coefficients)[:, None, None] / rank * (np.eye(len(basis)) - basis @ basis.T)
    return Mvar(basis @ coefficients @ basis.T + beyond, basis @ residuals @ basis.T / count, rank, damped)
