"""The matched filter of one person: all that their rest tells before any pulse."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.measures.tep import sound
from closedloop.measures.tep.matched.artefacts import (
    Artefacts,
    Design,
    decay_groups,
    find_twitches,
    fit_artefacts,
    muscle_echoes,
    muscle_groups,
)
from closedloop.measures.tep.matched.bins import Bins
from closedloop.measures.tep.matched.noise import fit_noise
from closedloop.measures.tep.matched.prior import fit_prior
from closedloop.measures.tep.settings import TepSettings

_SOUND_FACTOR = 6.0  # how far above its resting noise an electrode must be, in variance


@dataclass(frozen=True)
class Cleaned:
    """One trial after the removal of its electrodes' noise."""

    response: Array
    """`(channels, bins after)`."""
    whitened: Array
    blanks: Array
    """Whitened stretches from before the pulse, which show the noise of that moment."""
    correction: Array | None
    """SOUND's, if an electrode needed one."""
    target: Target


class MatchedFilter:
    """Cleans trials and finds their artefacts, by the noise of the person's rest."""

    def __init__(self, rest: Array, labels: Sequence[str], site: str, bins: Bins, settings: TepSettings) -> None:
        """`rest` is `(bins, channels)`. Sizes are peak-to-peak, where the response is largest."""
        self._bins, self.settings = bins, settings
        self.noise = fit_noise(rest, bins)
        self.prior = fit_prior(self.noise, labels, site, bins.times_s, settings)
        decays = decay_groups(self.noise, bins.times_s) if "decay" in settings.remove else []
        self._design = Design.of(self.prior.columns, decays)
        self._fields = sound.field_covariance(labels)
        self._resting_noise = sound.sensor_noise(self.noise.covariance, self._fields)
        self.near = np.argsort(-np.linalg.norm(self.prior.patterns, axis=(1, 2)))[: max(1, len(labels) // 8)]

    def clean(self, binned: Array, target: Target) -> Cleaned:
        """`binned` is `(channels, bins)`. A channel that holds NaN is filled in from the others."""
        bins, missing = self._bins, ~np.isfinite(binned.sum(axis=1))
        binned = np.where(missing[:, None], 0.0, binned - binned[:, bins.before - 1, None])
        correction = self._correction(np.diff(binned[:, bins.before - bins.history : bins.before]), missing)
        if correction is not None:
            binned = correction @ binned
        stretches = np.array([binned[:, bins.read - shift] for shift in (0, *bins.blank_shifts)])
        whitened = self.noise.whiten(stretches).reshape(len(stretches), -1)
        return Cleaned(binned[:, -bins.after :], whitened[0], whitened[1:], correction, target)

    def decays_in(self, rows: Array) -> Array:
        """What the leads' decays can explain of those whitened rows."""
        return np.asarray(rows - fit_artefacts([rows], self._design, []).remove(rows)) if len(rows) else rows

    def artefacts_in(self, groups: list[Array], responses: Array) -> Artefacts:
        """`groups` hold whitened rows, and `responses` the trials on the scalp."""
        noise, times_s = self.noise, self._bins.times_s
        twitches = find_twitches(noise, times_s, responses) if "muscle" in self.settings.remove else []
        design = self._design.extended(muscle_groups(noise, times_s, twitches))
        return fit_artefacts(groups, design, muscle_echoes(noise, times_s, twitches, self.prior.maps))

    def gain(self, trial: Cleaned, pattern: Array, weights: Array) -> float:
        """What the filter gives for the pattern, after this trial's correction has taken its share."""
        if trial.correction is None:
            return 1.0
        padded = np.pad(trial.correction @ pattern, ((0, 0), (self._bins.history, 0)))
        return max(float(self.noise.whiten(padded).ravel() @ weights), 1e-6)

    def _correction(self, steps: Array, missing: Array) -> Array | None:
        excess = np.zeros(len(steps))
        if "sound" in self.settings.remove and not missing.any():
            ratio = sound.sensor_noise(steps @ steps.T / steps.shape[1], self._fields) / self._resting_noise
            excess = np.where(ratio > _SOUND_FACTOR * max(1.0, np.median(ratio)), ratio * self._resting_noise, 0.0)
        excess[missing] = 1e6 * self.noise.covariance.max()
        return sound.correction(self.noise.covariance, excess) if excess.any() else None
