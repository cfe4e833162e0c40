"""A head that shares nothing with the built-in subject or the filter's prior: flat, with patches for sources."""

from copy import deepcopy
from functools import lru_cache

import mne
import numpy as np
from scipy import signal

from simulators.background import CAP

TEN_TWENTY = ["Fp1", "Fp2", "F7", "F3", "Fz", "F4", "F8", "T7", "C3", "Cz", "C4", "T8", "P7", "P3", "Pz", "P4", "P8"]
TEN_TWENTY += ["O1", "O2"]
PLACES = mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"]
DENSE = [*CAP, *[name for name in PLACES if name.endswith("h")][::2][:64]]


def _patch(places, centre, width_m):
    return np.exp(-np.square(places - centre).sum(axis=1) / width_m**2 / 2)


@lru_cache(maxsize=4)
def _background(channels, seed, rate_hz):
    """The ongoing EEG, and the generator as it is afterwards."""
    rng, places = np.random.default_rng(seed), np.array([PLACES[name] for name in channels])
    mixing = np.array([_patch(places, PLACES[name], 0.05) for name in rng.choice(CAP, 25)])
    white = rng.standard_normal((2, 60_000, 25), np.float32)
    alpha = signal.lfilter(*signal.iirpeak(10, 4, rate_hz), white[0], axis=0)
    sources = 0.5 * signal.lfilter([1], [1, -0.96], white[1], axis=0) + 10 * alpha
    return (sources @ mixing + rng.normal(0, 1.5, (60_000, len(channels)))).astype(np.float32), rng


class Scalp:
    """`size(target)` is the TEP's size in µV. `extra(time_s, target)` is added to it, as `(times, channels)`."""

    def __init__(self, channels=TEN_TWENTY, site="Fz", best_deg=70.0, seed=0, size=None, extra=None, rate_hz=500.0):
        self.channels, self.rate_hz, self.best_deg, self.extra = list(channels), rate_hz, best_deg, extra
        self.size = size or (lambda target: 5 + 2.5 * np.cos(2 * np.radians(target.orientation_deg - best_deg)))
        self.places = np.array([PLACES[name] for name in channels])
        self.topography = self.patch(PLACES[site] + [0.008, -0.006, 0], 0.04)
        self.eeg, self.rng = deepcopy(_background(tuple(channels), seed, rate_hz))
        self.position, self.pulses = 0, []

    def patch(self, centre, width_m):
        return _patch(self.places, centre, width_m)

    def stimulate(self, onset_s, target):
        self.pulses.append(target)
        first = round(onset_s * self.rate_hz)
        time_s = np.arange(round(0.3 * self.rate_hz)) / self.rate_hz
        wave = np.sin(2 * np.pi * (time_s - 0.012) / 0.046) * (time_s > 0.012) * np.exp(-time_s / 0.05)
        evoked = self.size(target) * np.outer(wave / np.ptp(wave), self.topography)
        self.eeg[first : first + len(time_s)] += evoked + (self.extra(time_s, target) if self.extra else 0)

    def read(self, n_samples):
        self.position += n_samples
        return self.eeg[self.position - n_samples : self.position]
