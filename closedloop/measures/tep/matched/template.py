"""Learn the response's pattern from the trials, and score each trial by what the others show.

The targets only say what to leave out (see `turning`), and a trial's own noise never shapes its template. So no
orientation is favoured, however many of the trials were given there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from closedloop.core.arrays import Array
from closedloop.measures.tep.matched.prior import Prior

_ROUNDS = 2
_OTHER_ODDS = 0.8
_USUAL_BLANKS = 20
_INVERTED_SDS = 3.0  # evidence that the response has the opposite sign to the typical one
_TYPICAL_SHARE = 0.7


@dataclass(frozen=True)
class Basis:
    """The prior's patterns without what the artefacts may explain, turned so that their noise is independent."""

    axes: Array
    """`(patterns, patterns)`: from these coordinates to the prior's."""
    strengths: Array
    sense: Array
    """`(components × bins, patterns)`: from a whitened row to these coordinates."""

    @classmethod
    def of(cls, cleaned: Array, prior: Prior) -> "Basis":
        """`cleaned` is the prior's columns as rows, without what the artefacts may explain."""
        strengths, axes = np.linalg.eigh(cleaned @ prior.columns)
        return cls(axes, np.maximum(strengths, 1e-12), cleaned.T @ axes)

    def white(self, rows: Array) -> Array:
        """Whitened rows, in coordinates whose noise has unit variance."""
        return np.asarray(rows @ self.sense / np.sqrt(self.strengths))

    def white_template(self, weights: Array) -> Array:
        """A template's direction in those coordinates."""
        return np.asarray(weights @ self.axes * np.sqrt(self.strengths))

    def on_scalp(self, prior: Prior) -> Array:
        """The Gram matrix of those coordinates' patterns."""
        patterns = prior.patterns.reshape(-1, len(self.axes)) @ self.axes / np.sqrt(self.strengths)
        return np.asarray(patterns.T @ patterns)

    def orthonormal(self) -> Array:
        """Columns that span all that a response may add to a row."""
        energies, axes = np.linalg.eigh(self.sense.T @ self.sense)
        kept = energies > 1e-12 * energies[-1]
        return np.asarray(self.sense @ (axes[:, kept] / np.sqrt(energies[kept])))


@dataclass(frozen=True)
class Templates:
    """For each trial, the pattern that the other trials show."""

    weights: Array
    """`(trials + 1, patterns)`: without each trial in turn, and last with all. Each has unit length in the noise."""
    filters: Array
    """`(trials + 1, components × bins)`: a filter gives 1 for its own template."""


def fit_templates(trials: Array, blanks: Array, trust: Array, prior: Prior, basis: Basis) -> Templates:
    """`trials` and `blanks` are whitened rows, and `trust` is the inverse of the trials' noise variances."""
    axes, strengths, sense = basis.axes, basis.strengths, basis.sense
    others = np.r_[1 - np.eye(len(trials)), np.ones((1, len(trials)))] * trust
    seen = trials @ sense
    weights = _from_the_mean(seen, others, strengths, prior.typical @ sense)
    weights = _what_varies(weights, _unit(prior.examples @ axes, strengths), seen, blanks @ sense, others, strengths)
    return Templates(weights @ axes.T, weights @ sense.T)


def _unit(weights: Array, strengths: Array) -> Array:
    return np.asarray(weights / np.sqrt(np.square(weights) @ strengths + 1e-300)[:, None])


def _from_the_mean(seen: Array, others: Array, strengths: Array, typical: Array) -> Array:
    """The first round weighs all trials alike. The next weighs each by its size, as the same template sees it."""
    sizes = np.ones_like(others)
    for _ in range(_ROUNDS):
        count = (others * sizes**2).sum(axis=1, keepdims=True) + 1e-9
        weights = _unit(_posterior_mean((others * sizes) @ seen / count, count, strengths, typical), strengths)
        scores = weights @ seen.T
        mean = np.maximum((others * scores).sum(axis=1) / (others.sum(axis=1) + 1e-9), 0)[:, None]
        sizes = np.clip((scores * mean + 4) / (mean**2 + 4), 0, 3)
    return weights


def _what_varies(means: Array, examples: Array, seen: Array, blanks: Array, others: Array, strengths: Array) -> Array:
    """The mean may be led by a part that no target changes. So it competes with the prior's examples, each by how
    much more the trials vary along it than the EEG before the pulses does.
    """
    count = others.sum(axis=1, keepdims=True) + 1e-9
    own, theirs = means @ seen.T, seen @ examples.T
    moments = [np.c_[(others * own**power).sum(axis=1), others @ theirs**power] / count for power in (1, 2)]
    usual = (np.square(blanks @ np.r_[means, examples].T).sum(axis=0) + _USUAL_BLANKS) / (len(blanks) + _USUAL_BLANKS)
    usual = np.c_[usual[: len(means)], np.tile(usual[len(means) :], (len(means), 1))]
    excess = np.maximum((moments[1] - moments[0] ** 2) / np.maximum(usual, 1), 1)
    log = count / 2 * (excess - 1 - np.log(excess))
    log[:, 1:] += np.log(_OTHER_ODDS / len(examples))
    shares = softmax(log, axis=1)
    # An example is turned over only if it is much like the mean, upside down.
    signs = np.where(means * strengths @ examples.T < -0.5, -1, 1)
    return _unit(shares[:, :1] * means + (shares[:, 1:] * signs) @ examples, strengths)


def _posterior_mean(mean: Array, count: Array, strengths: Array, typical: Array) -> Array:
    """Of the pattern's weights, given the trials' mean. The typical pattern stands in while they show little."""
    share = strengths / strengths.sum()
    excess = (np.square(mean) / strengths - 1 / count) @ share / (share @ share)
    scale = np.maximum(excess, 1.0)[:, None] / strengths.sum()
    sign = np.where(mean @ (typical / strengths) * np.sqrt(count[:, 0]) < -_INVERTED_SDS, -1.0, 1.0)[:, None]
    expected = _TYPICAL_SHARE * sign * np.sqrt(scale * strengths.sum()) * typical / strengths
    return np.asarray((count * scale * mean + expected) / (1 + count * scale * strengths))
