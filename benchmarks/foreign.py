"""Early TEPs from outside the family that the matched filter expects: another head, other waveforms, other curves."""

from functools import cache

import common
import mne
import numpy as np
from scipy.io import loadmat

from simulators.tep import Tep, recruitment

PLACES_MM = {
    name.upper(): 1e3 * place
    for name, place in mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"].items()
}


class ForeignTep(Tep):
    """A deep dipole in a medium with no skull, a damped oscillation, and two unequal von Mises lobes."""

    def __init__(self, channels, site, settings, rng):
        self.rng = rng.spawn(1)[0]
        self._period_s, self._fade_s = self.rng.uniform(0.036, 0.05), self.rng.uniform(0.04, 0.08)
        self._lobes = self.rng.uniform(0.6, 1.4), self.rng.uniform(0.75, 1.0), self.rng.uniform(0.25, 0.45)
        super().__init__(channels, site, settings, rng)

    def source_field(self, channels, source_mm, in_sphere):
        away_mm = np.array([PLACES_MM[label.upper()] for label in channels]) - source_mm * self.rng.uniform(0.6, 0.75)
        return away_mm / np.linalg.norm(away_mm, axis=1, keepdims=True) ** 3

    def waveform(self, time_s):
        return self.shape(time_s) / np.ptp(self.shape(np.arange(0.01, 0.07, 0.001)))

    def shape(self, time_s):
        since_s = np.maximum(time_s - 0.009, 0)
        return np.sin(2 * np.pi * since_s / self._period_s) * np.exp(-since_s / self._fade_s) * np.tanh(since_s / 0.005)

    def gain(self, target, tuning=None):
        sharpness, other, floor = self._lobes
        angle = np.radians(target.orientation_deg - self.best.orientation_deg)
        lobe = (np.exp(sharpness * np.cos(2 * angle)) - np.exp(-sharpness)) / (2 * np.sinh(sharpness))
        depth = (1 - floor) * (self._tuning if tuning is None else tuning)
        return float((1 - depth * (1 - lobe * (1 if np.cos(angle) > 0 else other))) * recruitment(target.intensity))


@cache
def recorded_teps():
    """Two cleaned averages, `(channels, ms)` from the pulse on."""
    first = np.load(common.DATA / "tms/m1_tep_scalp.npy")[:, 1000:1350]
    second = loadmat(common.DATA / "tms/pcist_sample_tms.mat")["evoked"][:, 600:950]
    return [(each - each[:, :1]) * np.minimum(1, np.linspace(3, 0, 350)) for each in (first, second)]


class RecordedTep(ForeignTep):
    """The waveform is that of one of the six largest channels of a recorded TEP."""

    def __init__(self, channels, site, settings, rng):
        super().__init__(channels, site, settings, rng)
        tep = recorded_teps()[self.rng.integers(2)]
        self._trace = tep[self.rng.choice(np.argsort(-np.ptp(tep[:, 10:70], axis=1))[:6])]

    def shape(self, time_s):
        return np.interp(1e3 * time_s, np.arange(len(self._trace)), self._trace, left=0, right=0)


class TwoSources(ForeignTep):
    """A second source, 0.7 times as large and 10 ms later, lies on its side and is largest 70° from the first."""

    def __init__(self, channels, site, settings, rng):
        super().__init__(channels, site, settings, rng)
        turned = {"tilt_deg": 90.0, "orientation_deg": self.best.orientation_deg + 70}
        self._second = ForeignTep(channels, site, settings.replace(**turned), self.rng)

    def early(self, time_s, orientation_deg):
        target = self.best.replace(orientation_deg=orientation_deg)
        share = 0.7 * self._second.gain(target) / self.gain(target)
        return super().early(time_s, orientation_deg) + share * self._second.early(time_s - 0.01, orientation_deg)
