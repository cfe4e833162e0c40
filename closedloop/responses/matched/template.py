"""Learn the response's pattern from the trials, and score each trial by what the others show.

No target enters here, and a trial's own noise never shapes its template. So no orientation is favoured, however
many of the trials were given there.
"""

from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.responses.matched.artefacts import Artefacts
from closedloop.responses.matched.prior import Prior

_ROUNDS = 2
_INVERTED_SDS = 3.0  # evidence that the response has the opposite sign to the typical one
_TYPICAL_SHARE = 0.7


@dataclass(frozen=True)
class Templates:
    weights: Array
    """`(trials + 1, patterns)`: without each trial in turn, and last with all. Each has unit length in the noise."""
    filters: Array
    """`(trials + 1, components × bins)`: a filter gives 1 for its own template."""


def fit_templates(trials: Array, trust: Array, prior: Prior, artefacts: Artefacts) -> Templates:
    """`trials` are whitened rows, and `trust` the inverse of their noise variances."""
    cleaned = artefacts.remove(prior.columns.T)
    strengths, axes = np.linalg.eigh(cleaned @ prior.columns)
    strengths = np.maximum(strengths, 1e-12)
    seen, typical = trials @ cleaned.T @ axes, prior.typical @ cleaned.T @ axes
    others = np.r_[1 - np.eye(len(trials)), np.ones((1, len(trials)))] * trust
    # The first round weighs all trials alike. The next weighs each by its size, as the same template sees it.
    sizes = np.ones_like(others)
    for _ in range(_ROUNDS):
        count = (others * sizes**2).sum(axis=1, keepdims=True) + 1e-9
        weights = _posterior_mean((others * sizes) @ seen / count, count, strengths, typical)
        weights /= np.sqrt(np.square(weights) @ strengths)[:, None]
        scores = weights @ seen.T
        mean = np.maximum((others * scores).sum(axis=1) / (others.sum(axis=1) + 1e-9), 0)[:, None]
        sizes = np.clip((scores * mean + 4) / (mean**2 + 4), 0, 3)
    return Templates(weights @ axes.T, weights @ axes.T @ cleaned)


def _posterior_mean(mean: Array, count: Array, strengths: Array, typical: Array) -> Array:
    """Of the pattern's weights, given the trials' mean. The typical pattern stands in while they show little."""
    share = strengths / strengths.sum()
    excess = (np.square(mean) / strengths - 1 / count) @ share / (share @ share)
    scale = np.maximum(excess, 1.0)[:, None] / strengths.sum()
    sign = np.where(mean @ (typical / strengths) * np.sqrt(count[:, 0]) < -_INVERTED_SDS, -1.0, 1.0)[:, None]
    expected = _TYPICAL_SHARE * sign * np.sqrt(scale * strengths.sum()) * typical / strengths
    return np.asarray((count * scale * mean + expected) / (1 + count * scale * strengths))
