"""Decay and muscle, fitted beside the response so that neither takes what belongs to the other.

Each electrode may decay, and each muscle topography may twitch. How much is learned from the trials by maximising
the evidence, so an artefact that is absent costs next to nothing.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from closedloop.core.arrays import Array
from closedloop.measures.tep.matched.noise import Noise

_DECAYS_S = np.geomspace(0.008, 0.3, 12)
_POWERS = np.linspace(1.0, 2.5, 6)
_DECAY_SHAPES = 4
_SURE_SDS = 4.0
_TWITCHES_S = (0.004, 0.012, 0.04)
_MUSCLES = 3
_EARLY_S = 0.012
_EARLY_SHARE = 0.55
_ECHO = 0.4  # of the twitch's size, if it lies right under the coil
_ROUNDS = 4
_CAUTION = 4.0  # times its variance: an artefact has its own best target, so it biases where noise only scatters
_NEGLIGIBLE = 0.02


def decay_groups(noise: Noise, times_s: Array) -> list[Array]:
    """For each electrode, whitened columns that span power laws and exponentials."""
    decays = np.c_[(times_s[0] / times_s[:, None]) ** _POWERS, np.exp(-(times_s[:, None] - times_s[0]) / _DECAYS_S)]
    shapes, sizes, _ = np.linalg.svd(decays, full_matrices=False)
    channels = noise.unmixing.shape[1]
    return np.split(noise.whiten_evoked(np.eye(channels), (shapes * sizes)[:, :_DECAY_SHAPES]), channels, axis=1)


def find_twitches(noise: Noise, times_s: Array, responses: Array) -> list[tuple[Array, Array]]:
    """Topography and mean waveform, from the first steps of `(trials, channels, bins)`, where a twitch dwarfs a TEP."""
    steps = np.concatenate(noise.unmixing @ np.diff(responses[..., : _early(times_s) + 1]), axis=1)
    vectors, sizes, _ = np.linalg.svd(steps, full_matrices=False)
    strong = vectors[:, sizes > np.sqrt(steps.shape).sum()][:, :_MUSCLES].T  # beyond what noise would give
    return list(
        zip(strong @ np.linalg.pinv(noise.unmixing).T, strong @ noise.unmixing @ responses.mean(axis=0), strict=True)
    )


def muscle_groups(noise: Noise, times_s: Array, twitches: list[tuple[Array, Array]]) -> list[Array]:
    """Each topography with any waveform that dies away, quickly or slowly."""
    envelopes = np.exp(-(times_s - times_s[0]) / np.array(_TWITCHES_S)[:, None])
    return [
        noise.whiten_evoked(topography[:, None], np.diag(each)[:, each > 0.01])
        for topography, _ in twitches
        for each in envelopes
    ]


def muscle_echoes(noise: Noise, times_s: Array, twitches: list[tuple[Array, Array]], maps: Array) -> list[Array]:
    """A twitch's topography is never exact, and what is left over may look like the brain's `maps`.

    So its waveform is given up there too, if it is early enough to be no TEP.
    """
    echoes = []
    for topography, wave in twitches:
        if np.square(wave[: _early(times_s)]).sum() > _EARLY_SHARE * (wave @ wave):
            twitch, echo = (noise.whiten_evoked(each, wave[:, None]) for each in (topography[:, None], maps))
            alike = np.linalg.norm(np.linalg.qr(echo)[0].T @ twitch)
            echoes.append(_ECHO * alike**2 / np.linalg.norm(twitch) * echo / np.linalg.norm(echo))
    return echoes


def _early(times_s: Array) -> int:
    return int(np.count_nonzero(times_s <= times_s[0] + _EARLY_S))


@dataclass(frozen=True)
class Artefacts:
    """The shapes that decay and muscle can have in a trial."""

    columns: Array
    """Scaled so that their weights are standard normal."""
    factor: tuple[Array, bool]

    def remove(self, whitened: Array) -> Array:
        """Each row without its likeliest artefacts."""
        if not self.columns.size:
            return whitened
        return np.asarray(whitened - linalg.cho_solve(self.factor, (whitened @ self.columns).T).T @ self.columns.T)


@dataclass(frozen=True)
class Design:
    """Groups of whitened columns, each of unit energy. The first group is what a TEP may take."""

    columns: Array
    owner: Array
    gram: Array

    @classmethod
    def of(cls, response: Array, groups: list[Array]) -> "Design":
        return cls(np.empty((len(response), 0)), np.empty(0, int), np.empty((0, 0))).extended([response, *groups])

    def extended(self, groups: list[Array]) -> "Design":
        """Only the new products are computed, since the decays' are many and never change."""
        if not groups:
            return self
        new = np.concatenate([each / (np.linalg.norm(each) + 1e-150) for each in groups], axis=1)
        owner = self.owner.max(initial=-1) + 1 + np.repeat(np.arange(len(groups)), [each.shape[1] for each in groups])
        return Design(np.c_[self.columns, new], np.r_[self.owner, owner], _bordered(self.gram, self.columns, new))


def _bordered(gram: Array, old: Array, new: Array) -> Array:
    cross = old.T @ new
    return np.block([[gram, cross], [cross.T, new.T @ new]])


def fit_artefacts(groups: list[Array], design: Design, fixed: list[Array]) -> Artefacts:
    """Each of `groups` has whitened rows, and an equal say. `fixed` are columns whose size is not learned."""
    shares = np.concatenate([np.full(len(rows), 1 / len(rows) / len(groups)) for rows in groups])
    seen = np.concatenate(groups) @ design.columns * np.sqrt(shares * len(shares))[:, None]
    owner, variances = design.owner, _variances(design, seen, _ROUNDS)
    kept = np.flatnonzero((variances[owner] > _NEGLIGIBLE) & (owner > 0))
    # Chance gives half of them a little.
    sure = 1 - 1 / (1 + (variances / np.sqrt(2 * shares @ shares) / _SURE_SDS) ** 4)
    scale = np.sqrt((_CAUTION * sure * variances)[owner[kept]])
    columns, inner = design.columns.take(kept, 1) * scale, design.gram[np.ix_(kept, kept)] * np.outer(scale, scale)
    if fixed:
        columns, inner = np.concatenate([columns, *fixed], axis=1), _bordered(inner, columns, np.hstack(fixed))
    inner = inner + np.eye(len(inner))
    return Artefacts(columns, linalg.cho_factor(inner) if columns.size else (inner, False))


def _variances(design: Design, seen: Array, rounds: int) -> Array:
    owner = design.owner
    variances = np.r_[100.0, np.ones(owner.max())]
    for _ in range(rounds):
        kept = np.flatnonzero(variances[owner] > _NEGLIGIBLE)
        variances = _update(design.gram.take(kept, 0).take(kept, 1), seen[:, kept], owner[kept], variances)
    return np.asarray(variances)


def _update(gram: Array, seen: Array, owner: Array, variances: Array) -> Array:
    """MacKay's fixed point: the energy that a group took, over the number of its weights that the data determine."""
    scale = np.sqrt(variances[owner])
    # In place and in LAPACK's order: at 128 channels the copies cost more than the factorisation.
    gram *= scale
    gram *= scale[:, None]
    gram.flat[:: len(gram) + 1] += 1
    factor = linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)
    inverse = linalg.lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
    energy = np.square((seen * scale) @ inverse.T @ inverse).mean(axis=0)
    left = np.einsum("ij,ij->j", inverse, inverse)
    taken, determined = (np.bincount(owner, each, len(variances)) for each in (energy, 1 - left))
    updated = np.minimum(variances * taken / np.maximum(determined, 1e-12), 1e11)
    updated[0] = max(updated[0], 1.0)  # the response is never pruned
    return np.asarray(updated)
