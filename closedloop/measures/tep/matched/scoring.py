"""Fit the artefacts and the template to a set of trials, and give each trial its size."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.measures.tep.matched import turning
from closedloop.measures.tep.matched.artefacts import Artefacts
from closedloop.measures.tep.matched.filter import Cleaned, MatchedFilter
from closedloop.measures.tep.matched.template import Basis, Templates, fit_templates
from closedloop.stages.scores import Score

_USUAL_FACTOR = 1.5


class Scoring:
    """What a set of trials shows. Each of them is scored by the others' template, and any later one by that of all."""

    def __init__(self, matched: MatchedFilter, trials: Sequence[Cleaned]) -> None:
        self._matched, prior, targets = matched, matched.prior, [trial.target for trial in trials]
        self._targets = targets
        blanks = np.array([trial.blanks for trial in trials])
        self._level = np.sqrt(max(np.median(np.square(blanks).mean(axis=2)), 0.1))
        blanks, self._raw = blanks / self._level, np.array([trial.whitened for trial in trials]) / self._level
        self._usual_blank = _usual(blanks[:, 0])
        self._odd = turning.reversing(targets, 1 / _excess(blanks[:, 0], self._usual_blank))
        odd = self._odd.estimator @ self._raw
        self._reversed = self._decays = matched.decays_in(odd)
        """The coefficients of what is taken out of each trial."""
        rows = self._without_reversed(self._raw, targets)
        self._artefacts = self._fit_artefacts(rows, trials)
        basis = Basis.of(self._artefacts.remove(prior.columns.T), prior)
        self._response = basis.orthonormal()
        self._usual_left = _usual(self._unexplained(rows))
        loudness = self._loudness(rows, blanks)
        even, quiet = self._raw - self._odd.at(targets) @ odd, blanks / np.sqrt(loudness)[:, None, None]
        templates = fit_templates(even, np.concatenate(quiet), matched.settings.learn / loudness, prior, basis)
        others = turning.OtherPatterns(
            basis.white(rows), targets, 1 / loudness, basis.white_template(templates.weights[-1]), basis.strengths
        )
        if others.follow(self._odd):  # a source turns with the field, and some of it would pass for the template
            rows, self._reversed = even, odd
        self._surplus = others.surplus(basis.on_scalp(prior))
        self._take_template(templates, rows, blanks, loudness)
        self.scores = self._scores(trials, self._sizes, loudness)

    def later(self, trial: Cleaned) -> Score:
        """Of a trial that had no part in the fit."""
        rows = self._without_reversed(trial.whitened[None] / self._level, [trial.target])
        loudness = self._loudness(rows, trial.blanks[None] / self._level)
        return self._scores([trial], rows @ self._filter, loudness)[0]

    @property
    def pattern(self) -> Array:
        """`(channels, bins after)`, of a response of 1 µV."""
        return np.asarray(self._pattern * self._level / self._unit_uv)

    def artefacts_uv(self) -> Array:
        """`(trials, channels, bins after)`: the decay and the twitch that were found in each."""
        rest = self._raw - np.outer(self._sizes, self._whitened_pattern)
        left = self._artefacts.remove(rest - self._odd.at(self._targets) @ self._decays)
        return self._matched.noise.unwhiten(self._level * (rest - left))

    def _without_reversed(self, rows: Array, targets: Sequence[Target]) -> Array:
        return np.asarray(rows - self._odd.at(targets) @ self._reversed)

    def _fit_artefacts(self, rows: Array, trials: Sequence[Cleaned]) -> Artefacts:
        """An artefact that is steady, or follows the target, does not average out. So that part has half the say."""
        responses, trust = np.array([trial.response for trial in trials]), 1 / _excess(rows, _usual(rows))
        responses = responses - self._level * self._matched.noise.unwhiten(self._raw - rows)
        change = turning.changes(self._targets, trust, (2,))
        lasting, calm = np.r_[turning.mean_estimator(trust), change.estimator] @ rows, np.sqrt(trust)[:, None]
        return self._matched.artefacts_in([rows * calm, lasting], responses * calm[:, None])

    def _unexplained(self, rows: Array) -> Array:
        cleaned = self._artefacts.remove(rows)
        return np.asarray(cleaned - cleaned @ self._response @ self._response.T)

    def _loudness(self, rows: Array, blanks: Array) -> Array:
        """Each trial's noise variance against the usual, from before the pulse and from what no model explains."""
        return np.maximum(_excess(self._unexplained(rows), self._usual_left), _excess(blanks[:, 0], self._usual_blank))

    def _take_template(self, templates: Templates, rows: Array, blanks: Array, loudness: Array) -> None:
        prior, trust = self._matched.prior, 1 / loudness
        self._pattern, self._filter = prior.patterns @ templates.weights[-1], templates.filters[-1]
        self._whitened_pattern = prior.columns @ templates.weights[-1]
        self._unit_uv = float(self._level * np.ptp(self._pattern[self._matched.near], axis=1).max())
        self._sizes = _sizes(rows, templates.filters[:-1], trust)
        scatter = np.square(np.einsum("isp,ip->is", blanks, templates.filters[:-1])) * trust[:, None]
        self._sd = np.sqrt((scatter.sum() + 4) / (scatter.size + 4))

    def _scores(self, trials: Sequence[Cleaned], sizes: Array, loudness: Array) -> list[Score]:
        scales_uv = self._unit_uv / np.array([self._matched.gain(each, self._pattern, self._filter) for each in trials])
        sizes_uv, sds_uv = scales_uv * sizes, scales_uv * self._sd * np.sqrt(loudness)
        wholes_uv: list[float | None] = [None] * len(trials)
        if self._surplus:
            # The surplus is over the size before what reverses was taken out.
            targets = [trial.target for trial in trials]
            wholes_uv = (sizes_uv + self._unit_uv * (self._surplus(targets) + self._taken_out(targets))).tolist()
        return [Score(*each) for each in zip(sizes_uv.tolist(), sds_uv.tolist(), wholes_uv, strict=True)]

    def _taken_out(self, targets: Sequence[Target]) -> Array:
        return np.asarray(self._odd.at(targets) @ ((self._reversed - self._decays) @ self._filter))


def _sizes(rows: Array, filters: Array, trust: Array) -> Array:
    """As departures from the trials' mean, or a large steady part would turn the filters' differences to noise."""
    mean = np.average(rows, axis=0, weights=trust)
    departures = np.einsum("ip,ip->i", rows - mean, filters)
    return np.asarray(
        departures + np.average(filters @ mean + departures, weights=trust) - np.average(departures, weights=trust)
    )


def _usual(rows: Array) -> float:
    return _USUAL_FACTOR * max(float(np.median(np.square(rows).mean(axis=1))), 1.0)


def _excess(rows: Array, usual: float) -> Array:
    """1 for the usual trial, and for a loud one how many times louder it is."""
    return np.asarray(np.maximum(1.0, np.square(rows).mean(axis=1) / usual))
