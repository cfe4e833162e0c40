"""The virtual subject's TMS-evoked potential."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.dsp import head
from closedloop.settings.simulation import SimulationSettings

REFERENCE_INTENSITY = 60.0
DURATION_S = 0.35
# Latency (s), width (s) and size of P20, N40 and P60, and of N100 and P180.
_EARLY = np.array([(0.020, 0.005, 0.9), (0.040, 0.007, -1.0), (0.060, 0.009, 0.45)])
_LATE = np.array([(0.105, 0.018, -1.0), (0.185, 0.030, 0.8)])
_STEADY = np.array([(0.030, 0.006, 0.5), (0.052, 0.008, -0.5)])
_PLACE_WIDTH_MM = 14.0
_UPRIGHT_DEG = 30.0


def waves(time_s: Array, components: Array) -> Array:
    latency_s, width_s, size = components.T
    return np.asarray(np.exp(-(((time_s[:, None] - latency_s) / width_s) ** 2) / 2) @ size)


def sideways(direction: Array, rng: np.random.Generator) -> Array:
    """A random unit vector at right angles to `direction`."""
    vector = np.cross(direction, rng.standard_normal(3))
    return np.asarray(vector / np.linalg.norm(vector))


def _compass(outward: Array) -> Array:
    """The directions of 0° and 90° along the scalp, as columns."""
    left = np.cross(outward, [0.0, 1.0, 0.0])
    left /= np.linalg.norm(left)
    return np.column_stack([np.cross(left, outward), left])


class Tep:
    """An early response from a dipole near the coil, and a late one from the vertex. All is drawn per person."""

    def __init__(
        self, channels: Sequence[str], site: str, settings: SimulationSettings, rng: np.random.Generator
    ) -> None:
        drawn_deg, (x_mm, y_mm) = rng.uniform(0, 360), rng.uniform(-6, 6, 2)
        orientation_deg = drawn_deg if settings.orientation_deg is None else settings.orientation_deg % 360
        self.best = Target(x_mm=x_mm, y_mm=y_mm, orientation_deg=orientation_deg, intensity=REFERENCE_INTENSITY)
        self._floor, self._asymmetry = rng.uniform(0.25, 0.45), rng.uniform(0.0, 0.25)
        self._early = _EARLY * np.c_[np.ones(3), rng.uniform(0.8, 1.25, 3), rng.uniform(0.7, 1.3, 3)]
        self._early[:, 0] += settings.latency_shift_s + rng.normal(0, 0.0015, 3)
        outward = head.directions([site])[0]
        source_mm = head.cortex_mm(
            head.cortex_mm(outward) + settings.dipole_offset_mm * sideways(outward, rng) - head.sphere_mm()[0]
        )
        tilt = np.radians(settings.tilt_deg)
        moment = np.cos(tilt) * outward + np.sin(tilt) * sideways(outward, rng)
        vertex_mm = head.sphere_mm()[0] + np.array([0.0, 0.0, 45.0])
        steady_mm = head.cortex_mm(outward + np.array([0.3 if outward[0] < 0 else -0.3, -0.2, 0.0]))
        fields = head.lead_field(channels, np.array([source_mm, vertex_mm, steady_mm]))
        self.nearest = int(np.argmax(head.directions(channels) @ outward))
        """The channel nearest to the coil, at which sizes are stated."""
        source = self.source_field(channels, source_mm, fields[:, 0])
        # A tangential source shows least right above it, so sizes are those of an upright one of equal strength.
        upright = source @ (moment if settings.tilt_deg <= _UPRIGHT_DEG else outward)
        source = source / self._size(upright, self.nearest)
        self._early_map, self._turning_maps = source @ moment, settings.turning * source @ _compass(outward)
        self._upright_map = self._unit(upright, self.nearest)
        steady = fields[:, 2] @ outward
        self._steady_map = self._unit(steady, int(steady.argmax()))
        self._late_map = self._unit(fields[:, 1, 2], int(fields[:, 1, 2].argmax()))
        self._tuning, self._sharpness, self._skew = settings.tuning, rng.uniform(0.7, 1.6), rng.uniform(-0.2, 0.2)
        self._early[:, 2] /= np.ptp(waves(np.arange(0.010, 0.050, 0.0005), self._early))

    def source_field(self, channels: Sequence[str], source_mm: Array, in_sphere: Array) -> Array:
        """`(channels, 3)`. A subclass may bring another head."""
        return in_sphere

    def waveform(self, time_s: Array) -> Array:
        """Of the early response, with a peak-to-peak of 1. A subclass may bring another."""
        return waves(time_s, self._early)

    @staticmethod
    def _size(field: Array, channel: int) -> float:
        return float(max(field[channel] - field.mean(), 0.2 * np.abs(field).max()))

    def _unit(self, field: Array, channel: int) -> Array:
        return field / self._size(field, channel)

    def gain(self, target: Target, tuning: float | None = None) -> float:
        """1 at the best orientation, under the coil's centre and at the reference intensity."""
        depth = (1 - self._floor) * (self._tuning if tuning is None else tuning)
        angle = np.radians(target.orientation_deg - self.best.orientation_deg)
        angle += self._skew * np.sin(angle) ** 2  # one flank is steeper, and the maxima stay
        lobes = (np.cos(angle) ** 2) ** self._sharpness * (1 - self._asymmetry * (1 - np.cos(angle)) / 2)
        place = self._closeness(target.x_mm, target.y_mm) / self._closeness(0.0, 0.0)
        return float((1 - depth * (1 - lobes)) * place * recruitment(target.intensity))

    def _closeness(self, x_mm: float, y_mm: float) -> float:
        return float(np.exp(-((np.hypot(x_mm - self.best.x_mm, y_mm - self.best.y_mm) / _PLACE_WIDTH_MM) ** 2) / 2))

    def early(self, time_s: Array, orientation_deg: float) -> Array:
        """`(times, channels)`, of size 1."""
        angle = np.radians(orientation_deg)
        return np.outer(self.waveform(time_s), self._early_map + self._turning_maps @ [np.cos(angle), np.sin(angle)])

    def nominal(self, time_s: Array) -> Array:
        """What the SNR is stated for: a P20-N40 of 1 at the nearest channel, whatever the real source does."""
        return np.outer(waves(time_s, self._early), self._upright_map)

    def steady(self, time_s: Array) -> Array:
        return np.outer(waves(time_s, _STEADY), self._steady_map)

    def late(self, time_s: Array) -> Array:
        return np.outer(0.5 * waves(time_s, _LATE), self._late_map)


def recruitment(intensity: float) -> float:
    """A sigmoid that is 1 at the reference intensity and saturates at 2."""
    return float(2 / (1 + np.exp(-5 * (intensity / REFERENCE_INTENSITY - 1))))
