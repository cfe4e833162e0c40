"""A recruitment curve's threshold, slope and plateau, and whether the MEPs show them."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from closedloop.core.arrays import Array
from closedloop.core.recruitment import Fitted, Recruitment
from closedloop.planners.recruitment.sigmoid import posterior

FEWEST_LEVELS = 4
_SMALLEST_UV = 1.0  # so that an amplitude of 0 has a logarithm
_CHANCE = 0.001  # that MEPs which do not grow pass for a curve
_LEAST_GROWTH = 2.0
_REACHED, _SURELY_REACHED = 0.8, 0.5  # shares of the plateau at the highest intensity: the median's, the lower end's
_QUANTILES = (0.05, 0.5, 0.95)
_POINTS = 41


def fit_recruitment(intensities: Sequence[float], sizes_uv: Sequence[float], present_uv: float = 50.0) -> Recruitment:
    """The curve of the MEPs' geometric mean. Its threshold is where it reaches `present_uv`."""
    given, logs = np.asarray(intensities, float), np.log(np.maximum(sizes_uv, _SMALLEST_UV))
    levels, result = np.unique(given), Recruitment(trials=len(given), present_uv=present_uv)
    if len(levels) < FEWEST_LEVELS or len(given) < 2 * len(levels):
        return result.replace(doubt=f"too few trials: it needs {FEWEST_LEVELS} intensities with two each")
    by_level = [logs[given == level] for level in levels]
    if not _grows(given, logs, by_level):
        return result.replace(doubt="the MEPs do not grow with the intensity")
    curves, at = posterior(levels, by_level), np.linspace(levels[0], levels[-1], _POINTS)
    sizes, step = curves.at(at), np.ptp(levels) / (len(levels) - 1)
    low, middle, high = np.quantile(sizes, _QUANTILES, axis=1)
    least, share, _ = np.quantile(sizes[-1] / curves.plateau_uv, _QUANTILES)
    threshold = _fitted(curves.reaching(present_uv))
    reached = bool(share >= _REACHED and least >= _SURELY_REACHED)
    doubts = {
        "the plateau was not reached, so plateau and slope may be higher": not reached,
        f"the intensities do not span the threshold of {present_uv:g} µV": not (
            threshold and levels[0] - step / 2 <= threshold.value <= levels[-1]
        ),
    }
    doubt = "; ".join(text for text, holds in doubts.items() if holds)
    return result.replace(
        threshold=threshold,
        slope=_fitted(curves.slope),
        plateau_uv=_fitted(curves.plateau_uv),
        midpoint=_fitted(curves.reaching((curves.floor_uv + curves.plateau_uv) / 2)),
        plateau_reached=reached,
        reliable=not doubt,
        doubt=doubt,
        at=at.tolist(),
        curve_uv=middle.tolist(),
        low_uv=low.tolist(),
        high_uv=high.tolist(),
    )


def _grows(intensities: Array, logs: Array, by_level: list[Array]) -> bool:
    """By enough to fit, and by more than a shuffle of the trials would give."""
    means = [each.mean() for each in by_level]
    if max(means) - means[0] < np.log(_LEAST_GROWTH):
        return False
    return bool(ndtr(-np.corrcoef(intensities, logs)[0, 1] * np.sqrt(len(logs) - 1)) < _CHANCE)


def _fitted(draws: Array) -> Fitted | None:
    low, middle, high = np.quantile(draws, _QUANTILES, method="nearest").tolist()
    return Fitted(value=middle, interval=(low, high)) if np.isfinite([low, high]).all() else None
