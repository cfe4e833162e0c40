"""Artefacts with the sizes of four raw trials over left M1, in 64 channels at 5 kHz.

Those trials had one orientation. How each artefact turns with the field is a model.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.dsp import head
from closedloop.settings.simulation import SimulationSettings
from simulators.artefacts import patch
from simulators.tep import REFERENCE_INTENSITY

_OFFSET_UV = 28_000.0
_DECAY_UV, _DECAY_AT_S = 90.0, 0.01  # in the worst lead
_TWITCH_UV, _TWITCH_FROM_S = 450.0, 0.003
_FAST_FROM_HZ = 45.0
_FAST_UV = (1.8, 7.5)  # RMS in the median channel and in the worst
_MOTOR_UNITS, _UNIT_HZ, _UNIT_S = 4, 11.0, 0.0015
_LATE_SHARE, _LATE_S = 0.25, (0.002, 0.005)


class RawArtefacts:
    """Offsets, each lead's steep decay, the early twitch, noise above 45 Hz, and a marker that is sometimes late."""

    def __init__(
        self, channels: Sequence[str], site: str, settings: SimulationSettings, rng: np.random.Generator
    ) -> None:
        self._rng, self._settings, count = rng, settings, len(channels)
        coil = head.directions([site])[0]
        temple = head.directions(["FT7" if coil[0] <= 0 else "FT8"])[0]
        self._offsets_uv = rng.uniform(-_OFFSET_UV, _OFFSET_UV, count)
        decays = rng.uniform(0.2, 1.0, count) * (0.15 + 0.85 * patch(channels, coil, 35))
        self._decays_uv, self._powers = _DECAY_UV * decays / decays.max(), rng.uniform(1.5, 2.2, count)
        self._leads_deg, self._twitch_deg = rng.uniform(0, 360, count), rng.uniform(0, 180)
        twitch = patch(channels, temple + coil, 16) - 0.6 * patch(channels, temple + 0.2 * coil, 14)
        self._twitch_map, self._twitch_s = twitch / np.abs(twitch).max(), rng.uniform(0.004, 0.006)
        # Muscles lie under the lowest electrodes.
        ranks = np.argsort(np.argsort(0.3 * rng.standard_normal(count) - head.directions(channels)[:, 2]))
        levels = np.interp(ranks / max(1, count - 1), [0, 0.5, 0.9, 1], [0.9, _FAST_UV[0], 3.5, _FAST_UV[1]])
        self._fast_uv, self._tense = levels, np.argsort(-levels)[:_MOTOR_UNITS]
        self._mains_turn = rng.normal(0, 1.0, count)

    def of_pulse(self, time_s: Array, target: Target) -> Array:
        """`(times, channels)`."""
        rng, strength = self._rng, target.intensity / REFERENCE_INTENSITY
        aims = np.cos(np.radians(target.orientation_deg - self._leads_deg))
        sizes_uv = self._decays_uv * aims * rng.normal(1, 0.1, len(aims))
        decay = sizes_uv * (_DECAY_AT_S / np.maximum(time_s, 0.002)[:, None]) ** self._powers
        since_s = np.maximum(time_s - _TWITCH_FROM_S, 0)
        wave = np.sin(2 * np.pi * since_s / rng.normal(0.010, 0.0003)) * np.exp(-since_s / self._twitch_s)
        size_uv = _TWITCH_UV * np.cos(np.radians(target.orientation_deg - self._twitch_deg)) ** 2 * rng.normal(1, 0.15)
        return np.asarray(strength * (decay + np.outer(size_uv * wave, self._twitch_map)))

    def marker_lag_s(self) -> float:
        return float(self._rng.uniform(*_LATE_S)) if self._rng.random() < _LATE_SHARE else 0.0

    def ongoing(self, time_s: Array) -> Array:
        """`(times, channels)`. Half the fast noise's power is mains, and half is tonic muscle."""
        mains = np.sin(2 * np.pi * self._settings.mains_hz * time_s[:, None] + self._mains_turn)
        return np.asarray(self._offsets_uv + self._fast_uv * (mains + self._muscle(time_s) / np.sqrt(2)))

    def _muscle(self, time_s: Array) -> Array:
        """Of unit RMS. In the tensest channels, single motor units give half of its power."""
        rate_hz, rng = self._settings.rate_hz, self._rng
        frequency_hz = fft.rfftfreq(len(time_s), 1 / rate_hz)
        gains = (frequency_hz > _FAST_FROM_HZ) / np.hypot(1, frequency_hz / 200)
        white = rng.standard_normal((len(time_s), len(self._fast_uv)), np.float32)
        noise = fft.irfft(fft.rfft(white, axis=0) * gains[:, None], len(time_s), axis=0) / np.sqrt(np.mean(gains**2))
        for channel in self._tense:
            fired_s = rng.uniform(time_s[0], time_s[-1], rng.poisson(_UNIT_HZ * len(time_s) / rate_hz))
            since = (time_s[:, None] - fired_s) / _UNIT_S
            units = (since * np.exp(-(since**2) / 2)).sum(axis=1) / np.sqrt(_UNIT_HZ * _UNIT_S * np.sqrt(np.pi) / 2)
            noise[:, channel] = (noise[:, channel] + units) / np.sqrt(2)
        return np.asarray(noise)
