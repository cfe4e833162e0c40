"""The built-in virtual subject: background, evoked responses and artefacts, summed."""

from pathlib import Path

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.protocol import Config
from closedloop.core.target import Target
from closedloop.dsp import head
from simulators.artefacts import Artefacts
from simulators.background import CAP, Player, recorded_loop, synthetic_loop
from simulators.snr import background_scale
from simulators.tep import DURATION_S, Tep, recruitment

_AMPLIFIER_NOISE_UV = 0.5
_TRIGGER_S = 0.005
_OWN_STREAM = 7919  # keeps the subject's randomness apart from the engine's, which has the same seed


class VirtualSubject:
    def __init__(self, config: Config, *, seed: int = 0, background: str | Path | None = None) -> None:
        settings = self._settings = config.simulation
        person, self._ongoing, self._evoked = np.random.default_rng([_OWN_STREAM, seed]).spawn(3)
        wanted = [standard_name(label) for label in settings.channels]
        if not head.has_position(config.site):
            setting = "target.site" if config.target.site else "tep.channel"
            raise InputError(f"{setting}: {config.site!r} is not a 10-05 electrode, so the coil cannot be placed")
        loop = (
            recorded_loop(Path(background), wanted) if background else synthetic_loop(wanted or CAP, person.spawn(1)[0])
        )
        self.rate_hz = settings.rate_hz
        self.channels = (*loop.channels, "Trigger")
        self._tep = Tep(loop.channels, config.site, settings, person)
        self._artefacts = Artefacts(loop.channels, config.site, settings, person)
        self.truth = self._tep.best
        self.scale = background_scale(loop, self._tep, settings, person)
        self._player = Player(loop, self.rate_hz, int(person.integers(loop.data.shape[1])))
        self._position = 0
        self._ahead: Array = np.empty((0, len(self.channels)), np.float32)
        self._transients: list[tuple[int, Array]] = []

    def read(self, n_samples: int) -> Array:
        while len(self._ahead) < n_samples:
            self._ahead = np.concatenate([self._ahead, self._next_piece(self._position + len(self._ahead))])
        samples, self._ahead = self._ahead[:n_samples].copy(), self._ahead[n_samples:]
        start, self._position = self._position, self._position + n_samples
        for first, values in self._transients:
            low, high = max(first, start), min(first + len(values), self._position)
            if low < high:
                samples[low - start : high - start, : values.shape[1]] += values[low - first : high - first]
        self._transients = [
            (first, values) for first, values in self._transients if first + len(values) > self._position
        ]
        return samples

    def stimulate(self, onset_s: float, target: Target) -> None:
        first = round(onset_s * self.rate_hz)
        time_s = (first + np.arange(round(DURATION_S * self.rate_hz))) / self.rate_hz - onset_s
        early, late = self._settings.tep_uv * (1 + self._settings.variability * self._evoked.standard_normal(2))
        eeg = early * self._tep.gain(target) * self._tep.early(time_s)
        eeg += late * recruitment(target.intensity) * self._tep.late(time_s)
        eeg += self._artefacts.of_pulse(time_s, target, self._evoked)
        self._transients.append((first, np.c_[eeg, time_s - time_s[0] < _TRIGGER_S].astype(np.float32)))

    def _next_piece(self, start: int) -> Array:
        eeg = self.scale * self._player.next_piece()
        eeg += _AMPLIFIER_NOISE_UV * self._ongoing.standard_normal(eeg.shape, np.float32)
        eeg += self._artefacts.mains((start + np.arange(len(eeg))) / self.rate_hz)
        if self._ongoing.random() < self._settings.blinks_per_min / 60 * len(eeg) / self.rate_hz:
            first = start + int(self._ongoing.integers(len(eeg)))
            self._transients.append((first, self._artefacts.blink(self.rate_hz, self._ongoing)))
        return np.column_stack([eeg, np.zeros(len(eeg))]).astype(np.float32)
