"""The posterior of a sigmoid through MEPs at several intensities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array

_POOLED_TRIALS = 2  # each intensity's variance borrows this many trials' worth from itself and its neighbours
_MISFIT = 0.03  # of the log amplitude: no muscle follows a formula exactly
_SKEWS = (0.05, 3.0)
_HIGHEST = 10.0  # of the plateau, over the largest mean that was seen
_LOST = 5.0  # in log density, below the median walker
_WALKERS, _STEPS, _KEEP_EVERY = 100, 600, 15


@dataclass(frozen=True)
class Sigmoids:
    """Many generalised logistic curves (Richards 1959). A `skew` of 1 is Boltzmann's, and near 0 Gompertz's."""

    floor_uv: Array
    plateau_uv: Array
    steepest_at: Array
    width: Array
    skew: Array

    @classmethod
    def from_walkers(cls, walkers: Array) -> "Sigmoids":
        floor, plateau, steepest_at, width, skew = walkers.T
        return cls(np.exp(floor), np.exp(plateau), steepest_at, np.exp(width), np.exp(skew))

    def at(self, intensities: Array) -> Array:
        """`(intensities, curves)`, in microvolts."""
        z = np.log(self.skew) + (self.steepest_at - intensities[:, None]) / self.width
        share = np.exp(-np.logaddexp(0, z) / self.skew)
        return np.asarray(self.floor_uv + (self.plateau_uv - self.floor_uv) * share)

    def reaching(self, size_uv: float | Array) -> Array:
        """The intensity that gives this size: -inf for a curve that is always above it, and inf for one below."""
        with np.errstate(divide="ignore", over="ignore"):
            share = np.clip((size_uv - self.floor_uv) / (self.plateau_uv - self.floor_uv), 0, 1)
            return np.asarray(self.steepest_at - self.width * np.log((share**-self.skew - 1) / self.skew))

    @property
    def slope(self) -> Array:
        """At the steepest point, in microvolts for each unit of intensity."""
        return np.asarray((self.plateau_uv - self.floor_uv) / self.width * (1 + self.skew) ** (-1 - 1 / self.skew))


def posterior(levels: Array, logs: list[Array]) -> Sigmoids:
    """Draws, given the log amplitudes at each of the rising `levels`.

    MEPs scatter most near the threshold, so each level's mean is Student-distributed with a variance of its own.
    """
    counts, means = np.array([len(each) for each in logs]), np.array([each.mean() for each in logs])
    squares = counts * np.array([each.var() for each in logs])
    freedom = counts - 1 + _POOLED_TRIALS
    nearby = np.convolve(squares, np.ones(3), "same") / np.maximum(1, np.convolve(counts - 1, np.ones(3), "same"))
    variances = (squares + _POOLED_TRIALS * nearby) / freedom / counts + _MISFIT**2
    reach, step = float(np.ptp(levels)), float(np.ptp(levels)) / (len(levels) - 1)
    # The priors are flat between these: the logs of floor and plateau, the steepest point, the logs of width and skew.
    low, high = np.transpose(
        [
            (means.min() - 4, means.min() + 1),
            (means.max() - 1, means.max() + np.log(_HIGHEST)),
            (levels[0] - reach / 2, levels[-1] + reach),
            (np.log(step / 8), np.log(reach)),
            (np.log(_SKEWS[0]), np.log(_SKEWS[1])),
        ]
    )

    def log_density(walkers: Array) -> Array:
        inside = ((walkers >= low) & (walkers <= high)).all(axis=1) & (walkers[:, 0] < walkers[:, 1])
        misses = np.log(Sigmoids.from_walkers(np.clip(walkers, low, high)).at(levels)).T - means
        return np.where(inside, -np.log1p(misses**2 / (variances * freedom)) @ (freedom + 1) / 2, -np.inf)

    rng = np.random.default_rng(0)  # the same trials always give the same numbers
    tried = rng.uniform(low, high, (100 * _WALKERS, len(low)))
    return Sigmoids.from_walkers(_walk(log_density, tried[np.argsort(-log_density(tried))[:_WALKERS]], rng))


def _walk(log_density: Callable[[Array], Array], walkers: Array, rng: np.random.Generator) -> Array:
    """Differential evolution Markov chains (ter Braak 2006): half the walkers step along differences of the rest."""
    density, kept, half = log_density(walkers), [], len(walkers) // 2
    for step in range(_STEPS):
        for moving, still in ((slice(half), walkers[half:]), (slice(half, None), walkers[:half])):
            first, second = still[rng.integers(half, size=(2, half))]
            proposed = walkers[moving] + rng.random((half, 1)) ** 2 * (first - second)
            new = log_density(proposed)
            taken = -rng.exponential(size=half) < new - density[moving]
            walkers[moving][taken], density[moving][taken] = proposed[taken], new[taken]
        if step < _STEPS // 3 and step % _KEEP_EVERY == 0:  # a walker that is far behind would never catch up
            lost = density < np.median(density) - _LOST
            leaders = rng.choice(np.flatnonzero(~lost), lost.sum())
            walkers[lost], density[lost] = walkers[leaders], density[leaders]
        if step >= _STEPS // 2 and step % _KEEP_EVERY == 0:
            kept.append(walkers.copy())
    return np.concatenate(kept)
