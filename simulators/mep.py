"""The virtual subject's hand muscle."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target

_LARGEST_UV = 2500.0
_THRESHOLD_UV = 50.0
_SLOPE = 0.07  # the relative change of drive that multiplies a small MEP by e
_DRIVE_SD = 0.05
_FIELD_WIDTH_MM = 24.0


class Mep:
    """A muscle's response to each target."""

    def __init__(self, best: Target, rng: np.random.Generator) -> None:
        self._best = best
        self.threshold = float(rng.uniform(44, 52))
        """The intensity at which half the MEPs at the best target exceed 50 µV."""
        self.latency_s = float(rng.uniform(0.020, 0.025))

    def amplitude_uv(self, target: Target, excitability: float, rng: np.random.Generator) -> float:
        """`excitability` is the brain state's share of the drive, around 0."""
        distance_mm = np.hypot(target.x_mm - self._best.x_mm, target.y_mm - self._best.y_mm)
        angle = np.radians(target.orientation_deg - self._best.orientation_deg)
        aim = np.exp(-((distance_mm / _FIELD_WIDTH_MM) ** 2) / 2) * (
            0.8 + 0.1 * np.cos(angle) + 0.1 * np.cos(2 * angle)
        )
        drive = aim * target.intensity / self.threshold * (1 + excitability + _DRIVE_SD * rng.standard_normal())
        return float(_LARGEST_UV / (1 + (_LARGEST_UV / _THRESHOLD_UV - 1) * np.exp((1 - drive) / _SLOPE)))


def biphasic(since_s: Array) -> Array:
    """An MEP with a peak-to-peak of 1."""
    cycle = np.clip(since_s / 0.016, 0, 1)
    return np.asarray(-np.sin(2 * np.pi * cycle) * np.sin(np.pi * cycle) ** 0.5 / 1.755)
