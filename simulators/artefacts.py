"""What is in the recording and does not come from the brain."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.target import Target
from closedloop.dsp import head
from closedloop.settings.simulation import SimulationSettings
from simulators.tep import REFERENCE_INTENSITY

_BLINK_UV = 130.0
_BLINK_S = 0.3
_LOOSE_S = 3.0
_EYES = np.array([0.0, 1.0, -0.35])


def patch(channels: Sequence[str], centre: Array, width_deg: float) -> Array:
    """1 at `centre`, falling with the angle from it."""
    cosine = head.directions(channels) @ (centre / np.linalg.norm(centre))
    return np.asarray(np.exp(-((np.degrees(np.arccos(np.clip(cosine, -1, 1))) / width_deg) ** 2) / 2))


class Artefacts:
    """The pulse's own artefacts, blinks, loose electrodes and mains hum."""

    def __init__(
        self,
        channels: Sequence[str],
        site: str,
        settings: SimulationSettings,
        best_deg: float,
        rng: np.random.Generator,
    ) -> None:
        self._settings = settings
        coil = head.directions([site])[0]
        temple = head.directions(["FT7" if coil[0] <= 0 else "FT8"])[0]
        # Each lead makes its own loop, so the induced voltage has no smooth topography.
        signs = rng.choice([-1.0, 1.0], len(channels)) * rng.uniform(0.5, 1.0, len(channels))
        self._pulse_map = signs * (0.2 + 0.8 * patch(channels, coil, 35))
        self._decay_map = rng.standard_normal(len(channels)) * patch(channels, coil, 25)
        self._decay_s = rng.uniform(0.015, 0.06, len(channels))
        self._muscle_map = patch(channels, temple + 0.3 * coil, 14) - 0.5 * patch(channels, temple + coil, 12)
        drawn_deg = rng.uniform(0, 180)
        self._muscle_deg = drawn_deg if settings.muscle_turn_deg is None else best_deg + settings.muscle_turn_deg
        self._blink_map = patch(channels, _EYES, 35) / patch(["Fp1"], _EYES, 35)
        self._near = np.argsort(-patch(channels, coil, 35))[:6]
        self._mains_map = rng.uniform(0.5, 1.5, len(channels))

    def of_pulse(self, time_s: Array, target: Target, rng: np.random.Generator) -> Array:
        """`(times, channels)`: the induced spike, the electrodes' discharge, and a scalp muscle's twitch."""
        settings, strength = self._settings, target.intensity / REFERENCE_INTENSITY
        after_s = np.maximum(time_s, 0)
        since_first_s = time_s - time_s[0]
        spike = np.exp(-since_first_s / 0.0006) * np.cos(2 * np.pi * 400 * since_first_s) * (since_first_s < 0.005)
        decay = np.exp(-after_s[:, None] / self._decay_s) * self._decay_map * rng.uniform(0.7, 1.3)
        spans = after_s / settings.muscle_s
        twitch = 2.2 * np.sin(0.75 * np.pi * spans) * np.exp(-spans) * rng.uniform(0.7, 1.3)
        aim = np.cos(np.radians(target.orientation_deg - self._muscle_deg)) ** 2
        muscle = np.outer(settings.muscle_uv * aim * twitch, self._muscle_map)
        return np.asarray(
            strength * (np.outer(settings.artefact_uv * spike, self._pulse_map) + settings.decay_uv * decay + muscle)
        )

    def blink(self, rate_hz: float, rng: np.random.Generator) -> Array:
        shape = np.hanning(round(_BLINK_S * rng.uniform(0.8, 1.3) * rate_hz))
        return np.outer(_BLINK_UV * rng.uniform(0.7, 1.3) * shape, self._blink_map)

    def loose(self, time_s: Array, rng: np.random.Generator) -> Array:
        """Half the time, one of the electrodes near the coil has a poor contact."""
        turn = int(time_s[0] // _LOOSE_S)
        noise = np.zeros((len(time_s), len(self._mains_map)))
        walk = np.cumsum(rng.standard_normal(len(time_s))) / np.sqrt(len(time_s) / 6)
        noise[:, self._near[turn // 2 % len(self._near)]] = turn % 2 * (walk - np.linspace(0, walk[-1], len(walk)))
        return self._settings.loose_uv * noise

    def mains(self, time_s: Array) -> Array:
        return np.outer(self._settings.mains_uv * np.sin(2 * np.pi * self._settings.mains_hz * time_s), self._mains_map)
