"""How the whole pattern depends on the target, beside the size of the part that stays the same.

A lead's decay is linear in the field, and so is a source that points along it. Both reverse when the field does.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target

Functions = Callable[[Sequence[Target]], Array]
_SPARE_TRIALS = 2
_LEAST_INFORMATION = 0.08  # a trial's share; evenly spread orientations give 0.5
_EVIDENCE = 5.0  # log Bayes factor at the best size
_SIZES = np.geomspace(1, 1e5, 21)
_USUAL_TRIALS = 10


@dataclass(frozen=True)
class Regression:
    """Some functions of the target, scaled so that their coefficients have the noise of one trial."""

    at: Functions
    """`(targets, functions)`."""
    estimator: Array
    """`(functions, trials)`: from the trials' rows to the coefficients."""

    @classmethod
    def of(cls, wanted: Functions, beside: Functions, targets: Sequence[Target], trust: Array) -> "Regression":
        """It keeps those combinations of `wanted` that these trials can tell from `beside`."""
        root = np.sqrt(trust)[:, None]
        own, others = root * wanted(targets), root * beside(targets)
        own = own - others @ np.linalg.lstsq(others, own, rcond=1e-6)[0]
        information, axes = np.linalg.eigh(own.T @ own)
        kept = information > _LEAST_INFORMATION * trust.sum()
        kept &= len(trust) >= np.count_nonzero(kept) + others.shape[1] + _SPARE_TRIALS
        axes = axes[:, kept] / np.sqrt(information[kept])
        return cls(lambda asked: wanted(asked) @ axes, (root * own @ axes).T)


def _constant(targets: Sequence[Target]) -> Array:
    return np.ones((len(targets), 1))


def _harmonics(orders: Sequence[int], targets: Sequence[Target]) -> Array:
    angles = np.outer(np.radians([target.orientation_deg for target in targets]), orders)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def reversing(targets: Sequence[Target], trust: Array) -> Regression:
    """The field's two components, beside what is the same for opposite fields."""
    usual = float(np.mean([target.intensity for target in targets])) or 1.0

    def field(asked: Sequence[Target]) -> Array:
        return np.asarray([[target.intensity / usual or 1.0] for target in asked] * _harmonics([1], asked))

    return Regression.of(field, lambda asked: np.c_[_constant(asked), _harmonics([2], asked)], targets, trust)


def changes(targets: Sequence[Target], trust: Array, orders: Sequence[int]) -> Regression:
    """Those harmonics of the orientation, and the place, as departures from the trials' mean."""

    def plain(asked: Sequence[Target]) -> Array:
        return np.column_stack([_harmonics(orders, asked), [(each.x_mm / 10, each.y_mm / 10) for each in asked]])

    mean = np.average(plain(targets), axis=0, weights=trust)
    return Regression.of(lambda asked: plain(asked) - mean, _constant, targets, trust)


def mean_estimator(trust: Array) -> Array:
    """Like a regression's."""
    return np.asarray(trust[None] / np.sqrt(trust.sum()))


class OtherPatterns:
    """What the trials show at right angles to the template, in coordinates with white noise."""

    def __init__(self, seen: Array, targets: Sequence[Target], trust: Array, template: Array, prior: Array) -> None:
        """`prior` holds the variances that a response is expected to have in each coordinate."""
        self._template, self._prior, self._trust = template, prior / prior.sum(), trust
        self._sizes = seen @ template
        self._seen = seen - np.outer(self._sizes, template)
        self._changes = changes(targets, trust, (1, 2))
        left = self._seen - self._changes.at(targets) @ (self._changes.estimator @ self._seen)
        scatter = trust @ np.square(left - np.average(left, axis=0, weights=trust))
        spare = len(seen) - len(self._changes.estimator) - 1
        self._noise = np.maximum((scatter + _USUAL_TRIALS) / (spare + _USUAL_TRIALS), 1)

    def follow(self, regression: Regression) -> bool:
        """Whether they follow those functions of the target by more than chance."""
        return self._shrunk(regression.estimator)[1] > _EVIDENCE

    def surplus(self, on_scalp: Array) -> Functions | None:
        """At any target, how much larger the whole pattern is than the template's share; None if it keeps its shape.

        `on_scalp` is the Gram matrix of the coordinates' patterns, so that a size is an RMS over channels and time.
        """
        if not self.follow(self._changes):
            return None
        mean = self._shrunk(mean_estimator(self._trust))[0] / np.sqrt(self._trust.sum())
        mean = mean + np.average(self._sizes, weights=self._trust) * self._template
        slopes = self._shrunk(self._changes.estimator)[0]
        slopes = slopes + np.outer(self._changes.estimator @ self._sizes, self._template)
        metric = on_scalp / (self._template @ on_scalp @ self._template)
        return partial(_surplus, self._changes.at, mean, slopes, metric, self._template)

    def _shrunk(self, estimator: Array) -> tuple[Array, float]:
        """The coefficients' posterior mean, and the evidence that there are any."""
        coefficients = estimator @ self._seen
        ratios = _SIZES[:, None] * self._prior / self._noise
        shares = ratios / (1 + ratios)
        fit = shares @ (np.square(coefficients).sum(axis=0) / self._noise)
        evidence = (fit - len(coefficients) * np.log1p(ratios).sum(axis=1)) / 2
        return shares[evidence.argmax()] * coefficients, float(evidence.max())


def _surplus(
    at: Functions, mean: Array, slopes: Array, metric: Array, template: Array, targets: Sequence[Target]
) -> Array:
    patterns = mean + at(targets) @ slopes
    return np.asarray(np.sqrt(np.einsum("ip,ip->i", patterns @ metric, patterns)) - patterns @ template)
