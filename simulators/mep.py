"""The virtual subject's hand muscle."""

from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target

_THRESHOLD_UV = 50.0
# A subject that is made from a recording has only its MEPs' sizes, and is given these.
USUAL_LATENCY_S, EMG_NOISE_UV = 0.022, 1.0


@dataclass(frozen=True)
class Muscle:
    """How a muscle's MEPs grow, scatter and fall off."""

    largest_uv: float
    slope: float
    """The relative change of drive that multiplies a small MEP by e."""
    drive_sd: float
    field_width_mm: float
    stretch: float = 1.0
    """The map's long axis over its short one."""


MILD = Muscle(largest_uv=2500.0, slope=0.07, drive_sd=0.05, field_width_mm=24.0)
RECORDED = Muscle(largest_uv=2500.0, slope=0.09, drive_sd=0.13, field_width_mm=23.0, stretch=1.5)
"""With the statistics of recorded maps."""


class Mep:
    """A muscle's response to each target."""

    def __init__(self, best: Target, rng: np.random.Generator, muscle: Muscle = MILD) -> None:
        self._best, self._muscle = best, muscle
        self.threshold = float(rng.uniform(44, 52))
        """The intensity at which half the MEPs at the best target exceed 50 µV."""
        self.latency_s = float(rng.uniform(0.020, 0.025))

    def amplitude_uv(self, target: Target, excitability: float, rng: np.random.Generator) -> float:
        """`excitability` is the brain state's share of the drive, around 0."""
        muscle = self._muscle
        drive = self.strength(target) * (1 + excitability + muscle.drive_sd * rng.standard_normal())
        odds = (muscle.largest_uv / _THRESHOLD_UV - 1) * np.exp((1 - drive) / muscle.slope)
        return float(muscle.largest_uv / (1 + odds))

    def strength(self, target: Target) -> float:
        """What reaches the hot spot, in thresholds."""
        muscle, best = self._muscle, self._best
        offset = complex(target.x_mm - best.x_mm, target.y_mm - best.y_mm)
        offset *= np.exp(1j * np.radians(best.orientation_deg))
        square_mm = offset.real**2 * muscle.stretch + offset.imag**2 / muscle.stretch
        aim = np.exp(-square_mm / muscle.field_width_mm**2 / 2)
        aim *= orientation_aim(target.orientation_deg - best.orientation_deg)
        return float(aim * target.intensity / self.threshold)


def orientation_aim(turn_deg: float) -> float:
    """The share of the drive that is left, that far from the best orientation."""
    angle = np.radians(turn_deg)
    return float(0.8 + 0.1 * np.cos(angle) + 0.1 * np.cos(2 * angle))


def biphasic(since_s: Array) -> Array:
    """An MEP with a peak-to-peak of 1."""
    cycle = np.clip(since_s / 0.016, 0, 1)
    return np.asarray(-np.sin(2 * np.pi * cycle) * np.sin(np.pi * cycle) ** 0.5 / 1.755)
