"""Ridge regression onto a complex target, tuned on contiguous folds."""

from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array

_FOLDS = 5
_ALPHAS = (1e-3, 1e-2, 1e-1, 1.0)


@dataclass(frozen=True)
class Fit:
    """A regression's weights, and its predictions for the folds that were left out."""

    weights: Array
    held_out: Array
    """Each row's prediction by a model that saw neither it nor its neighbours."""
    loss: float


def fit_ridge(features: Array, target: Array, *, unit: float, margin: int) -> Fit:
    """`unit` is the variance that the penalty is measured in. Rows within `margin` of a fold overlap it in time."""
    from sklearn.linear_model import Ridge

    def solve(rows: Array, alphas: tuple[float, ...]) -> Array:
        # One column pair per penalty, so that a fold's Gram matrix is built once.
        columns = np.tile(np.c_[target[rows].real, target[rows].imag], len(alphas))
        model = Ridge(np.repeat(alphas, 2) * unit * len(rows), fit_intercept=False, solver="cholesky")
        coefficients = model.fit(features[rows], columns).coef_
        return np.asarray(coefficients[::2] + 1j * coefficients[1::2])

    rows = np.arange(len(target))
    margin = min(margin, len(rows) // _FOLDS)
    held_out = np.concatenate(
        [
            features[fold] @ solve(rows[(rows < fold[0] - margin) | (rows > fold[-1] + margin)], _ALPHAS).T
            for fold in np.array_split(rows, _FOLDS)
        ]
    )
    losses = (np.abs(held_out - target[:, None]) ** 2).mean(axis=0)
    best = int(losses.argmin())
    return Fit(solve(rows, (_ALPHAS[best],))[0], held_out[:, best], float(losses[best]))
