"""Blinks, jumps and muscle, judged against the person's own rest, a short hop at a time."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from closedloop.core.arrays import Array
from closedloop.settings.calibration import CleanSettings

HOP_S = 0.02
_LEVEL_HOPS = 15  # the recent mean spans 0.3 s
_MUSCLE_HOPS = 5
_USUAL_HOPS = 25


def hop_samples(rate_hz: float) -> int:
    return max(2, round(HOP_S * rate_hz))


@dataclass(frozen=True)
class ArtefactLimits:
    """For each watched channel, the sizes beyond which its samples count as an artefact."""

    channels: Array
    level_uv: Array
    muscle_uv2: Array
    flat_uv2: Array
    """Negative for the channels that may go flat."""


def fit_limits(
    samples: Array, rate_hz: float, channels: list[int], required: set[int], settings: CleanSettings
) -> tuple[ArtefactLimits, Array]:
    """The limits, and for each resting sample whether it is clean by them."""
    hop = hop_samples(rate_hz)
    hops = samples[: len(samples) // hop * hop, channels].reshape(-1, hop, len(channels))
    recent = _trailing(hops.mean(axis=1, dtype=float), _LEVEL_HOPS).mean(axis=-1)
    recent = np.concatenate([recent[:1], recent[:-1]])
    level = np.maximum(hops.max(axis=1) - recent, recent - hops.min(axis=1))
    muscle = _trailing(np.square(np.diff(hops, axis=1), dtype=float).mean(axis=1), _MUSCLE_HOPS).mean(axis=-1)
    # Below the median, for a person who blinks half the time.
    usual_level = np.quantile(np.nan_to_num(_trailing(level, _USUAL_HOPS).max(axis=-1), nan=1e9), 0.3, axis=0)
    usual_muscle = np.median(np.nan_to_num(muscle, nan=1e9), axis=0)
    limits = ArtefactLimits(
        np.array(channels),
        np.maximum(settings.level_uv, settings.level_factor * usual_level),
        np.maximum(settings.muscle_uv**2, settings.muscle_factor**2 * usual_muscle),
        np.where([channel in required for channel in channels], 1e-6 * usual_muscle, -1.0),
    )
    clean = ((level <= limits.level_uv) & (muscle <= limits.muscle_uv2)).all(axis=1)
    return limits, np.r_[np.repeat(clean, hop), np.zeros(len(samples) % hop, bool)]


def _trailing(values: Array, count: int) -> Array:
    """Each row with the rows before it, along a new last axis."""
    return sliding_window_view(np.concatenate([np.repeat(values[:1], count - 1, axis=0), values]), count, axis=0)


class ArtefactWatch:
    """The same features as `fit_limits`, live."""

    def __init__(self, limits: ArtefactLimits, channels: int) -> None:
        self._limits = limits
        self._means = np.zeros((_LEVEL_HOPS, len(limits.channels)))
        self._powers = np.zeros((_MUSCLE_HOPS, len(limits.channels)))
        # Over all channels, and as the samples' type, so that the decision's own check is two comparisons.
        self._low, self._high = np.full(channels, -np.inf, np.float32), np.full(channels, np.inf, np.float32)
        self._hops = 0

    def take(self, hop: Array) -> str:
        """What spoils this hop of `(samples, all channels)`, or an empty string."""
        limits, samples = self._limits, hop.take(self._limits.channels, axis=1).astype(float)
        if not np.vdot(samples, samples) < 1e60:
            return "invalid samples"
        mean, steps = samples.sum(axis=0) / len(samples), samples[1:] - samples[:-1]
        power = np.einsum("tc,tc->c", steps, steps) / len(steps)
        steady = self.is_steady(hop)
        self._means[self._hops % _LEVEL_HOPS if self._hops else slice(None)] = mean
        self._powers[self._hops % _MUSCLE_HOPS if self._hops else slice(None)] = power
        self._hops += 1
        recent, muscle = self._means.sum(axis=0) / _LEVEL_HOPS, self._powers.sum(axis=0) / _MUSCLE_HOPS
        self._low[limits.channels], self._high[limits.channels] = recent - limits.level_uv, recent + limits.level_uv
        if not steady:
            return "a blink or a jump"
        if np.count_nonzero(muscle > limits.muscle_uv2):
            return "muscle activity"
        return "a flat channel" if np.count_nonzero(muscle <= limits.flat_uv2) else ""

    def is_steady(self, samples: Array) -> bool:
        return not (np.count_nonzero(samples < self._low) or np.count_nonzero(samples > self._high))
