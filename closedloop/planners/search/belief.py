"""A Gaussian process on the search's grid, with its shape, its size and the noise integrated out.

response = mean + sd × (ratio × surface + covariates' effect + noise). A ratio of 0 is the flat curve.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg
from scipy.special import logsumexp

from closedloop.core.arrays import Array
from closedloop.planners.search.kernels import Shape
from closedloop.planners.search.pooling import MOST_GROUPS, groups_of, without_outliers

_RATIOS = np.geomspace(0.1, 300, 28)
_RATIO = (1.2, 1.2)  # median and log SD of its prior
_DEPTH = (0.4, 0.45)  # the same of the curve's SD over the mean response
_MEAN_SD = 100.0  # as good as flat
_OUTLIER_SDS = 2.5
_FEWEST_TO_JUDGE = 6


@dataclass(frozen=True)
class Observations:
    """The accepted trials, as the model takes them."""

    points: Array
    values: Array
    variances: Array
    """Relative to each other."""
    covariates: Array
    """`(observations, covariates)`, each of about unit size."""
    noise_sd: float | None = None
    """What the ongoing EEG alone gives at a relative variance of 1, if that is known."""
    between: Array | None = None
    """Of poses that a hand held: `Space.between`. Pooled trials go to the grid."""

    def pooled(self, grid: tuple[int, ...], *, robust: bool) -> "Observations":
        if len(self.values) <= MOST_GROUPS:
            return self
        places = np.transpose(np.unravel_index(self.points, grid))
        groups = groups_of(places)
        values = without_outliers(self.values, self.variances, groups) if robust else self.values
        columns, trust = np.column_stack([values, places, self.covariates]), 1 / self.variances
        means = np.array([trust[members] @ columns[members] / trust[members].sum() for members in groups])
        points = np.ravel_multi_index(tuple(np.rint(means[:, 1 : 1 + len(grid)]).astype(int).T), grid)
        variances = np.array([1 / trust[members].sum() for members in groups])
        return Observations(np.asarray(points), means[:, 0], variances, means[:, 1 + len(grid) :], self.noise_sd)


class Belief:
    """The posterior over response surfaces."""

    def __init__(self, shapes: list[Shape], seen: Observations, *, robust: bool = False) -> None:
        """`robust` only matters where trials are pooled."""
        self.seen, self._shapes = seen, shapes
        seen = self._fitted = seen.pooled(shapes[0].grid, robust=robust)
        self._centre = float(np.median(seen.values))
        nuisance = np.diag(seen.variances) + seen.covariates @ seen.covariates.T + _MEAN_SD**2
        # For each shape, a basis in which both the kernel and the noise are diagonal.
        self._bases = [linalg.eigh(shape.gram(seen.points, seen.between), nuisance) for shape in shapes]
        gains = 1 + np.r_[0, _RATIOS][:, None] ** 2 * np.maximum([each[0] for each in self._bases], 0)[:, None]
        rotated = np.array([(seen.values - self._centre) @ vectors for _, vectors in self._bases])
        self._sds, sd_prior = _noise_prior(seen)
        misfit = (rotated[:, None] ** 2 / gains).sum(axis=2, keepdims=True) / self._sds**2
        log = (
            sd_prior
            - (misfit + np.log(gains).sum(axis=2, keepdims=True)) / 2
            - (len(seen.values) - 1) * np.log(self._sds)
        )
        curved = log[:, 1:] + _ratio_prior(seen, self._sds)
        curved += np.log([shape.prior for shape in shapes])[:, None, None]
        self.log_odds = float(logsumexp(curved) - logsumexp(log[0, 0]))
        """Of a curve against a flat line."""
        self._weights = np.exp(curved - logsumexp(curved))

    @property
    def noise_sd(self) -> float:
        return float(self._weights.sum(axis=(0, 1)) @ self._sds)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Surfaces from the posterior, `(count, points)`, in mirrored pairs so that their mean is steady."""
        quantiles = (np.arange(count // 2) + rng.random()) / (count // 2)
        chosen = np.minimum(np.searchsorted(np.cumsum(self._weights), quantiles), self._weights.size - 1)
        shape, ratio, sd = np.unravel_index(chosen, self._weights.shape)
        surfaces = np.empty((2 * len(shape), self._shapes[0].points))
        for own, first, many in zip(*np.unique(shape, return_index=True, return_counts=True), strict=True):
            ratios, sds = _RATIOS[ratio[shape == own], None], self._sds[sd[shape == own], None]
            self._draw(int(own), ratios, sds, rng, surfaces[2 * first : 2 * (first + many)])
        return surfaces

    def surprises(self) -> Array:
        """Each observation's distance from what the others predict, in SDs that it has no part in either."""
        seen, (shape, ratio, _) = self.seen, np.unravel_index(self._weights.argmax(), self._weights.shape)
        variances, vectors = self._bases[shape]
        precision = vectors / (1 + _RATIOS[ratio] ** 2 * variances) @ vectors.T
        pulls = precision @ (seen.values - self._centre)
        own = pulls**2 / np.diag(precision)
        others = ((seen.values - self._centre) @ pulls - own) / (len(own) - 2)
        return np.asarray(np.sqrt(own / np.maximum(others, (seen.noise_sd or 1e-9) ** 2)))

    def _draw(self, which: int, ratio: Array, sd: Array, rng: np.random.Generator, out: Array) -> None:
        """Matheron's rule: a draw from the prior, moved by what its own simulated data fail to match.

        It works in place, since a large grid spends most of its time on fresh memory.
        """
        seen, shape, (variances, vectors) = self._fitted, self._shapes[which], self._bases[which]
        prior, level = shape.draw(len(ratio), rng), _MEAN_SD * rng.standard_normal(ratio.shape)
        noise = np.c_[np.diag(np.sqrt(seen.variances)), seen.covariates]
        at_trials = shape.read(prior, seen.points, seen.between)
        simulated = ratio * at_trials + level + rng.standard_normal((len(ratio), noise.shape[1])) @ noise.T
        wanted = np.stack([(seen.values - self._centre) / sd, simulated])
        pulls = wanted @ vectors / (1 + ratio**2 * variances) @ vectors.T
        # The last weight multiplies a constant.
        mean, explained = sd * np.concatenate([ratio**2 * pulls, _MEAN_SD**2 * pulls.sum(axis=2, keepdims=True)], 2)
        mean[:, -1] += self._centre
        explained[:, -1:] -= sd * level
        kernel = np.r_[shape.kernel(seen.points, seen.between), np.ones((1, shape.points))]
        np.matmul(np.r_[mean - explained, mean + explained], kernel, out=out)
        prior *= sd * ratio
        out[: len(ratio)] += prior
        out[len(ratio) :] -= prior


def _ratio_prior(seen: Observations, sds: Array) -> Array:
    """Its log, `(ratios, sds)`. Where 0 means no response, the curve is likely to be a fair share of the mean."""
    density = _log_normal(_RATIOS[:, None], *_RATIO)
    if seen.noise_sd is not None:
        mean = max(float(np.average(seen.values, weights=1 / seen.variances)), seen.noise_sd / 2)
        density = 0.15 * density + 0.85 * _log_normal(_RATIOS[:, None], _DEPTH[0] * mean / sds, _DEPTH[1])
    return np.asarray(np.log(density / density.sum(axis=0)))


def _log_normal(values: Array, median: Array | float, log_sd: float) -> Array:
    return np.asarray(np.exp(-((np.log(values / median) / log_sd) ** 2) / 2) / log_sd)


def _noise_prior(seen: Observations) -> tuple[Array, Array]:
    """A grid of SDs, and its log prior."""
    spread = max(float(np.sqrt(np.mean((seen.values - np.median(seen.values)) ** 2 / seen.variances))), 1e-9)
    if seen.noise_sd is None:
        return spread * np.geomspace(0.003, 3, 50), np.zeros(50)
    # The brain's own variation comes on top: often a little, and sometimes far more.
    excess = np.linspace(-0.5, max(1.5, np.log(2 * spread / seen.noise_sd)), 50)
    prior = (
        0.5 * np.exp(-(((excess - 0.1) / 0.2) ** 2) / 2) / 0.2
        + 0.5 * (excess > 0) * 2 / (1 + (excess / 0.7) ** 2) / 0.7
    )
    return seen.noise_sd * np.exp(excess), np.log(prior + 1e-300)


def robust_belief(shapes: list[Shape], seen: Observations) -> Belief:
    """Gaussian near the curve, with a Student's tails: the further out a trial lies, the less it pulls."""
    belief = Belief(shapes, seen, robust=True)
    for _ in range(3 if _FEWEST_TO_JUDGE <= len(seen.values) <= MOST_GROUPS else 0):
        surprises = belief.surprises()
        worst = int(surprises.argmax())
        if surprises[worst] < 1.2 * _OUTLIER_SDS:
            break
        variances = belief.seen.variances.copy()
        variances[worst] *= (surprises[worst] / _OUTLIER_SDS) ** 4
        belief = Belief(shapes, replace(seen, variances=variances))
    return belief
