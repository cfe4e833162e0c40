"""The matched filter of one person, and the scores that it gives a set of trials."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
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
from closedloop.measures.tep.matched.template import fit_templates
from closedloop.measures.tep.settings import TepSettings

_SOUND_FACTOR = 6.0  # how far above its resting noise an electrode must be, in variance
_USUAL_FACTOR = 1.5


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


@dataclass(frozen=True)
class Scores:
    """Each trial's size and SD, and the pattern that they share."""

    sizes_uv: Array
    sd_uv: Array
    """What the ongoing EEG adds to each."""
    pattern: Array
    """`(channels, bins after)`, of a response of size 1."""
    artefacts_uv: Callable[[], Array]
    """`(trials, channels, bins after)`: the decay and the twitch that were found in each, on demand."""


class MatchedFilter:
    """Cleans and scores trials, by the noise of the person's rest."""

    def __init__(self, rest: Array, labels: Sequence[str], site: str, bins: Bins, settings: TepSettings) -> None:
        """`rest` is `(bins, channels)`. Sizes are peak-to-peak, where the response is largest."""
        self._bins, self._settings = bins, settings
        self._noise = fit_noise(rest, bins)
        self._prior = fit_prior(self._noise, labels, site, bins.times_s, settings)
        decays = decay_groups(self._noise, bins.times_s) if "decay" in settings.remove else []
        self._design = Design.of(self._prior.columns, decays)
        self._fields = sound.field_covariance(labels)
        self._resting_noise = sound.sensor_noise(self._noise.covariance, self._fields)
        self._near = np.argsort(-np.linalg.norm(self._prior.patterns, axis=(1, 2)))[: max(1, len(labels) // 8)]

    def clean(self, binned: Array) -> Cleaned:
        """`binned` is `(channels, bins)`. A channel that holds NaN is filled in from the others."""
        bins, missing = self._bins, ~np.isfinite(binned.sum(axis=1))
        binned = np.where(missing[:, None], 0.0, binned - binned[:, bins.before - 1, None])
        correction = self._correction(np.diff(binned[:, bins.before - bins.history : bins.before]), missing)
        if correction is not None:
            binned = correction @ binned
        stretches = np.array([binned[:, bins.read - shift] for shift in (0, *bins.blank_shifts)])
        whitened = self._noise.whiten(stretches).reshape(len(stretches), -1)
        return Cleaned(binned[:, -bins.after :], whitened[0], whitened[1:], correction)

    def score(self, trials: Sequence[Cleaned]) -> Scores:
        blanks = np.array([trial.blanks for trial in trials])
        level = np.sqrt(max(np.median(np.square(blanks).mean(axis=2)), 0.1))
        rows = np.array([trial.whitened for trial in trials]) / level
        calm = 1 / np.sqrt(_excess(np.square(rows).mean(axis=1)))
        artefacts = self._artefacts(rows * calm[:, None], np.array([t.response for t in trials]) * calm[:, None, None])
        cleaned = artefacts.remove(self._prior.columns.T)
        loudness = _loudness(artefacts.remove(rows), blanks / level, cleaned)
        templates = fit_templates(
            rows,
            np.concatenate(blanks / level / np.sqrt(loudness)[:, None, None]),
            self._settings.learn / loudness,
            self._prior,
            cleaned,
        )
        pattern = self._prior.patterns @ templates.weights[-1] * level
        unit_uv = float(np.ptp(pattern[self._near], axis=1).max())
        gains = np.array([self._gain(trial, pattern / level, templates.filters[-1]) for trial in trials])
        sizes = _sizes(rows, templates.filters[:-1], 1 / loudness)
        scatter = np.square(np.einsum("isp,ip->is", blanks / level, templates.filters[:-1])) / loudness[:, None]
        sd = np.sqrt((scatter.sum() + 4) / (scatter.size + 4) * loudness)
        rest = level * (rows - np.outer(sizes, self._prior.columns @ templates.weights[-1]))
        return Scores(
            unit_uv * sizes / gains,
            unit_uv * sd / gains,
            pattern / unit_uv,
            lambda: self._noise.unwhiten(rest - artefacts.remove(rest)),
        )

    def _correction(self, steps: Array, missing: Array) -> Array | None:
        excess = np.zeros(len(steps))
        if "sound" in self._settings.remove and not missing.any():
            ratio = sound.sensor_noise(steps @ steps.T / steps.shape[1], self._fields) / self._resting_noise
            excess = np.where(ratio > _SOUND_FACTOR * max(1.0, np.median(ratio)), ratio * self._resting_noise, 0.0)
        excess[missing] = 1e6 * self._noise.covariance.max()
        return sound.correction(self._noise.covariance, excess) if excess.any() else None

    def _artefacts(self, rows: Array, responses: Array) -> Artefacts:
        noise, times_s = self._noise, self._bins.times_s
        twitches = find_twitches(noise, times_s, responses) if "muscle" in self._settings.remove else []
        design = self._design.extended(muscle_groups(noise, times_s, twitches))
        return fit_artefacts(rows, design, muscle_echoes(noise, times_s, twitches, self._prior.maps))

    def _gain(self, trial: Cleaned, pattern: Array, weights: Array) -> float:
        """What the filter gives for the pattern, after this trial's correction has taken its share."""
        if trial.correction is None:
            return 1.0
        padded = np.pad(trial.correction @ pattern, ((0, 0), (self._bins.history, 0)))
        return max(float(self._noise.whiten(padded).ravel() @ weights), 1e-6)


def _loudness(rows: Array, blanks: Array, patterns: Array) -> Array:
    """Each trial's noise variance against the usual, from before the pulse and from what no model explains."""
    patterns = patterns / (np.linalg.norm(patterns, axis=1, keepdims=True) + 1e-150)
    left = rows - rows @ patterns.T @ np.linalg.pinv(patterns @ patterns.T, hermitian=True) @ patterns
    return np.maximum(_excess(np.square(left).mean(axis=1)), _excess(np.square(blanks[:, 0]).mean(axis=1)))


def _sizes(rows: Array, filters: Array, trust: Array) -> Array:
    """As departures from the trials' mean, or a large steady part would turn the filters' differences to noise."""
    mean = np.average(rows, axis=0, weights=trust)
    departures = np.einsum("ip,ip->i", rows - mean, filters)
    return np.asarray(
        departures + np.average(filters @ mean + departures, weights=trust) - np.average(departures, weights=trust)
    )


def _excess(energies: Array) -> Array:
    """1 for the usual trial, and for a loud one how many times louder it is."""
    return np.asarray(np.maximum(1.0, energies / (_USUAL_FACTOR * max(np.median(energies), 1.0))))
