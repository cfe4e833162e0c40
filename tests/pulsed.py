"""Recordings with pulses at known samples."""

import mne
import numpy as np
from scipy import signal

from closedloop.analysis.inputs.loading import load_people
from closedloop.analysis.run import Run
from closedloop.analysis.settings import AnalysisSettings
from closedloop.protocol.loading import load_table

LABELS = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1"]
PULSES_S = 3 + 2.5 * np.arange(12) + np.random.default_rng(0).integers(-10, 10, 12) / 50


def eeg(rate_hz=1000, pulses_s=PULSES_S):
    """`(channels, times)` in microvolts."""
    data = signal.lfilter([2], [1, -0.9], np.random.default_rng(1).standard_normal((len(LABELS), 35 * rate_hz)))
    return with_artefacts(data, rate_hz, pulses_s, 4000)


def with_artefacts(data, rate_hz, onsets_s, size_uv):
    after_s = np.arange(rate_hz // 10) / rate_hz
    shape = np.exp(-after_s / 0.0008) * np.cos(2 * np.pi * 350 * after_s) + 0.1 / (1 + after_s / 0.004) ** 2
    for at in np.round(np.multiply(onsets_s, rate_hz)).astype(int):
        data[:, at : at + len(shape)] += size_uv * np.outer(np.linspace(-1, 1, len(data)), shape)
    return data


def raw_of(data, rate_hz=1000, **markers):
    """A last channel counts the samples, so that each trial tells where it was cut."""
    info = mne.create_info([*LABELS, "place"], float(rate_hz), ["eeg"] * len(LABELS) + ["emg"])
    raw = mne.io.RawArray(1e-6 * np.vstack([data, np.arange(data.shape[1])]), info, verbose="error")
    texts = [text for text, onsets_s in markers.items() for _ in onsets_s]
    return raw.set_annotations(mne.Annotations(np.concatenate([[], *markers.values()]), 0, texts))


def load(source, **settings):
    """The person, the times of its trials, and the warnings."""
    run = Run(AnalysisSettings(**load_table(None, {f"events.{key}": value for key, value in settings.items()})))
    person = load_people([source], run)[0]
    places = [round(float(person.read(at, 0, 1)[-1, 0])) for at in range(len(person.reach))]
    return person, np.divide(places, person.stream.rate_hz), " ".join(run.warnings)
