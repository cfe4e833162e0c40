"""Decay and muscle, fitted beside the response so that neither takes what belongs to the other.

Each electrode may decay, and each muscle topography may twitch. How much is learned from the trials by maximising
the evidence, so an artefact that is absent costs next to nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from closedloop.core.arrays import Array
from closedloop.responses.matched.noise import Noise

_DECAYS_S = np.geomspace(0.008, 0.3, 12)
_DECAY_SHAPES = 4
_TWITCHES_S = (0.004, 0.012, 0.04)
_MUSCLES = 3
_EARLY_S = 0.012
_ROUNDS = 6
_CAUTION = 4.0  # an artefact has its own best target: it biases, where noise only scatters
_NEGLIGIBLE = 0.02


def decay_groups(noise: Noise, times_s: Array) -> list[Array]:
    """For each electrode, whitened columns that span exponentials."""
    shapes, sizes, _ = np.linalg.svd(np.exp(-(times_s[:, None] - times_s[0]) / _DECAYS_S), full_matrices=False)
    channels = noise.unmixing.shape[1]
    return np.split(noise.whiten_evoked(np.eye(channels), (shapes * sizes)[:, :_DECAY_SHAPES]), channels, axis=1)


def muscle_groups(noise: Noise, times_s: Array, responses: Array) -> list[Array]:
    """Topographies come from the first bins' steps of `(trials, channels, bins)`, where a twitch dwarfs the TEP."""
    early = np.count_nonzero(times_s <= times_s[0] + _EARLY_S)
    steps = np.concatenate(noise.unmixing @ np.diff(responses[..., : early + 1]), axis=1)
    vectors, sizes, _ = np.linalg.svd(steps, full_matrices=False)
    strong = sizes > 1.5 * np.sqrt(steps.shape).sum()  # beyond the largest that noise would give
    groups = []
    for topography in (np.linalg.pinv(noise.unmixing) @ vectors[:, strong][:, :_MUSCLES]).T:
        for twitch_s in _TWITCHES_S:
            envelope = np.exp(-(times_s - times_s[0]) / twitch_s)
            groups.append(noise.whiten_evoked(topography[:, None], np.diag(envelope)[:, envelope > 0.01]))
    return groups


@dataclass(frozen=True)
class Artefacts:
    columns: Array
    """Scaled so that their weights are standard normal."""
    factor: tuple[Array, bool]

    def remove(self, whitened: Array) -> Array:
        """Each row without its likeliest artefacts."""
        if not self.columns.size:
            return whitened
        return np.asarray(whitened - linalg.cho_solve(self.factor, (whitened @ self.columns).T).T @ self.columns.T)


def fit_artefacts(trials: Array, response: Array, groups: list[Array]) -> Artefacts:
    """`trials` are whitened rows, and `response` the columns that a TEP may take."""
    design = np.concatenate([response, *groups], axis=1)
    owner = np.repeat(np.arange(len(groups) + 1), [each.shape[1] for each in (response, *groups)])
    design /= np.sqrt(np.bincount(owner, np.square(design).sum(axis=0)) + 1e-300)[owner]
    gram, seen = design.T @ design, trials @ design
    variances = np.r_[100.0, np.ones(len(groups))]
    for _ in range(_ROUNDS):
        kept = np.flatnonzero(variances[owner] > _NEGLIGIBLE)
        variances = _update(gram[np.ix_(kept, kept)], seen[:, kept], owner[kept], variances)
    kept = np.flatnonzero((variances[owner] > _NEGLIGIBLE) & (owner > 0))
    scale = np.sqrt(_CAUTION * variances[owner[kept]])
    inner = gram[np.ix_(kept, kept)] * np.outer(scale, scale) + np.eye(len(kept))
    return Artefacts(design[:, kept] * scale, linalg.cho_factor(inner) if len(kept) else (inner, False))


def _update(gram: Array, seen: Array, owner: Array, variances: Array) -> Array:
    """MacKay's fixed point: the energy that a group took, over the number of its weights that the data determine."""
    scale = np.sqrt(variances[owner])
    factor = linalg.cholesky(gram * np.outer(scale, scale) + np.eye(len(gram)), lower=True)
    inverse = linalg.lapack.dtrtri(factor, lower=True)[0]
    energy = np.square((seen * scale) @ inverse.T @ inverse).mean(axis=0)
    taken, determined = (np.bincount(owner, each, len(variances)) for each in (energy, 1 - (inverse**2).sum(axis=0)))
    updated = np.minimum(variances * taken / np.maximum(determined, 1e-12), 1e11)
    updated[0] = max(updated[0], 1.0)  # the response is never pruned
    return np.asarray(updated)
