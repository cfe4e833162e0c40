"""The posterior of the motor threshold, from the sizes of the responses so far.

Sizes are counted in classes, as multiples of the size that counts as an MEP, so no single one can weigh much.
Two models of the classes compete. In one the size follows a recruitment curve above the EMG's floor. In the other only
an MEP's presence depends on the intensity, and it takes over for a muscle that follows no such curve.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from closedloop.core.arrays import Array

_EDGES = 2.0 ** (np.arange(-4, 7) / 2)  # between the classes: from a quarter of an MEP to 8 times one
_CLASSES, _ABSENT = len(_EDGES) + 1, int((_EDGES <= 1).sum())
_SPACING = 0.008  # of the thresholds that are tried, as a share of each
_STRAY = 0.02  # the share of responses whose size says nothing, such as a twitch or a missed pulse
_SPREADS = np.array([0.02, 0.035, 0.055, 0.08, 0.12, 0.18])  # SD of the effective intensity, over the threshold
_SPREAD_PRIOR = np.array([0.05, 0.12, 0.25, 0.27, 0.19, 0.12])
_SCATTERS = np.array([0.3, 0.5, 0.8, 1.2, 1.8])  # SD of the log size at the threshold
_BENDS = np.array([0.05, 0.35])  # Box-Cox powers of the size; near 0 it grows exponentially with the intensity
_FLOORS = np.array([0.12, 0.22, 0.33, 0.48, 0.64, 0.77, 0.88])  # median size without an MEP
_FLOOR_SD = 0.2  # of its logarithm
_SUM_POWER = 1.5  # an MEP and the floor add up to more than in quadrature, and less than their sum
_LOGISTIC = 1.7  # makes a logistic curve as steep as a cumulative normal, with heavier tails
_PRESENCE_PRIOR = 0.1
_PSEUDOCOUNT = 0.5  # of each class, in the model of presence
_TINY = 1e-200  # no weight underflows to 0, from where no trial could bring it back


def _curve_edges() -> tuple[Array, Array]:
    """At each edge: the chance that the floor stays under it, and the odds that the MEP at the threshold crosses it.

    The axes are edge, floor, shape of the curve, spread and threshold.
    """
    edges, floors = _EDGES[:, None, None, None], _FLOORS[:, None, None]
    floor_under = ndtr(np.log(edges / floors) / _FLOOR_SD)
    floor = floors * np.exp(_FLOOR_SD * ndtri(floor_under / 2))  # its median when it is under the edge
    mep = (edges**_SUM_POWER - floor**_SUM_POWER) ** (1 / _SUM_POWER)
    z = ((mep / mep[_ABSENT - 1]) ** _BENDS[:, None] - 1) / _BENDS[:, None] / _SCATTERS
    # Half of all responses count as an MEP at the threshold, with those that the floor alone makes.
    odds = np.exp(-_LOGISTIC * z) * (2 * floor_under[_ABSENT - 1] - 1)
    return floor_under[..., None], odds.reshape(len(_EDGES), len(_FLOORS), -1, 1, 1)


_FLOOR_UNDER, _EDGE_ODDS = _curve_edges()


class Posterior:
    """Of a threshold between `low` and `high`. Its answer depends only on the trials that it is asked about."""

    def __init__(self, low: float, high: float) -> None:
        count = int(np.log(high / low) / _SPACING) + 2
        self._borders = np.geomspace(low, high, count + 1)
        self._thresholds = np.sqrt(self._borders[1:] * self._borders[:-1])
        self._reset()

    def quantiles(self, intensities: Sequence[float], sizes: Sequence[float], shares: Sequence[float]) -> list[float]:
        """`sizes` are in multiples of the smallest that counts as an MEP."""
        trials = list(zip(intensities, np.searchsorted(_EDGES, sizes, side="right").tolist(), strict=True))
        if trials[: len(self._seen)] != self._seen:  # a trial was left out, or sizes are judged anew
            self._reset()
        for intensity, size_class in trials[len(self._seen) :]:
            self._add(intensity, size_class)
        mass = np.cumsum(self._curve.sum(axis=(0, 1, 2)) + self._presence.sum(axis=0))
        quantiles: list[float] = np.interp(shares, np.r_[0, mass / mass[-1]], self._borders).tolist()
        return quantiles

    def _reset(self) -> None:
        prior = np.outer(_SPREAD_PRIOR, np.ones_like(self._thresholds))
        curves = _EDGE_ODDS.shape[1:3]
        self._presence = _PRESENCE_PRIOR * prior
        self._curve = np.tile((1 - _PRESENCE_PRIOR) / np.prod(curves) * prior, (*curves, 1, 1))
        self._counts = np.full(_CLASSES, _PSEUDOCOUNT)
        self._seen: list[tuple[float, int]] = []

    def _add(self, intensity: float, size_class: int) -> None:
        odds = np.exp(np.minimum(_LOGISTIC * (intensity / self._thresholds - 1) / _SPREADS[:, None], 100))
        self._curve *= _STRAY / _CLASSES + (1 - _STRAY) * (_under(size_class, odds) - _under(size_class - 1, odds))
        present = size_class >= _ABSENT
        alike = self._counts[_ABSENT:] if present else self._counts[:_ABSENT]
        self._presence *= (_STRAY / 2 + (1 - _STRAY) * (odds if present else 1) / (1 + odds)) * (
            self._counts[size_class] / alike.sum()
        )
        total = self._curve.sum() + self._presence.sum()
        for weights in (self._curve, self._presence):
            weights /= total
            weights += _TINY
        self._counts[size_class] += 1
        self._seen.append((intensity, size_class))


def _under(edge: int, odds: Array) -> Array | float:
    """The chance that a response stays under this edge. `odds` are those of an MEP without a floor."""
    if not 0 <= edge < len(_EDGES):
        return float(edge >= 0)
    return np.asarray(_FLOOR_UNDER[edge] / (1 + _EDGE_ODDS[edge] * odds))
