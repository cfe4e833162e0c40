"""The mu rhythm: three motor sources whose lagged coupling comes and goes, and which a cue weakens."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from closedloop.core.arrays import Array
from closedloop.dsp import head
from closedloop.settings.calibration import MOTOR_NETWORK
from closedloop.settings.simulation import SimulationSettings

_RATE_HZ = 25.0  # of the envelopes
_PERIOD_S = 600.0
_FIRST_CUE_S = 3.0
_MOVEMENT_S = 4.5


def _wander(rng: np.random.Generator, width_hz: float) -> Array:
    """Periodic complex noise of unit power and that bandwidth."""
    frequency_hz = fft.fftfreq(round(_PERIOD_S * _RATE_HZ), 1 / _RATE_HZ)
    noise = fft.ifft(np.exp(-((frequency_hz / width_hz) ** 2) / 2 + 2j * np.pi * rng.random(len(frequency_hz))))
    return np.asarray(noise / noise.std())


class Network:
    """Three coupled sources of a mu rhythm."""

    def __init__(self, channels: Sequence[str], settings: SimulationSettings, rng: np.random.Generator) -> None:
        self.frequency_hz = round(rng.uniform(9.5, 11.5), 2)
        self._every_s = settings.cue_every_s
        self._depths = rng.uniform(0.4, 0.8, 101)
        fields = head.radial_field(channels, np.array([node.mni_mm for node in MOTOR_NETWORK.values()]))
        self._maps = (fields / np.abs(fields - fields.mean(axis=0)).max(axis=0)).T
        low, high = settings.coupling
        coupling = low + (high - low) / (1 + np.exp(-6 * _wander(rng, 0.1).real))
        left = _wander(rng, 0.6)
        # A delay, and not only a turn of phase, so that left M1 truly leads.
        relative = 1 + fft.fftfreq(len(left), 1 / _RATE_HZ) / self.frequency_hz
        delayed = fft.ifft(fft.fft(left) * np.exp(-1j * np.radians(settings.lag_deg) * np.outer([1.0, 1.3], relative)))
        own = np.sqrt(1 - coupling**2)
        self._envelopes = np.array([left, *(coupling * each + own * _wander(rng, 0.6) for each in delayed)])

    def sources(self, time_s: Array) -> Array:
        """The three analytic signals, `(3, times)`."""
        position = time_s * _RATE_HZ
        index = np.floor(position).astype(int)
        before, after = (self._envelopes.take(index + step, axis=1, mode="wrap") for step in (0, 1))
        envelopes = before + (position - index) * (after - before)
        return np.asarray(envelopes * self._strength(time_s) * np.exp(2j * np.pi * self.frequency_hz * time_s))

    def eeg(self, time_s: Array) -> Array:
        """`(times, channels)`, with an RMS near 1 over each source."""
        return np.asarray(np.sqrt(2) * self.sources(time_s).real.T @ self._maps)

    def phase_deg(self, time_s: float) -> float:
        """Of left M1."""
        return float(np.degrees(np.angle(self.sources(np.array([time_s]))[0, 0])) % 360)

    def iplv(self, time_s: float) -> float:
        """Of the sources themselves over the second before, as the mean of the two links."""
        angles = np.angle(self.sources(time_s - np.arange(_RATE_HZ) / _RATE_HZ))
        return float(np.abs(np.sin(angles[0] - angles[1:]).mean(axis=1)).mean())

    def cues_s(self, start_s: float, stop_s: float) -> list[float]:
        if not self._every_s:
            return []
        first, last = (max(0, int(np.ceil((time_s - _FIRST_CUE_S) / self._every_s))) for time_s in (start_s, stop_s))
        return [_FIRST_CUE_S + number * self._every_s for number in range(first, last)]

    def _strength(self, time_s: Array) -> Array | float:
        if not self._every_s:
            return 1.0
        number, since_s = np.divmod(time_s - _FIRST_CUE_S, self._every_s)
        moving = np.interp(since_s, [0.1, 0.6, _MOVEMENT_S, _MOVEMENT_S + 0.5], [0, 1, 1, 0]) * (number >= 0)
        return np.asarray(1 - self._depths.take(number.astype(int), mode="wrap") * moving)
