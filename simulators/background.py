"""Ongoing EEG: synthetic or from a recording, looped without a step, at any rate."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import numpy as np
from scipy import fft, ndimage, signal

from closedloop.core.arrays import Array
from closedloop.core.channels import is_site, standard_name
from closedloop.core.errors import InputError
from closedloop.dsp import head
from closedloop.session.source import open_source
from closedloop.settings.rig import AmplifierSettings
from closedloop.sources.choosing import MissingStreamError
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
CAP = (  # noqa: SIM905
    "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 T7 C5 C3 C1 Cz C2 "
    "C4 C6 T8 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P7 P5 P3 P1 Pz P2 P4 P6 P8 PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz TP9 TP10"
).split()
_LONGEST_S = 300.0
_SHORTEST_S = 5.0
_FADE_S = 0.5


@dataclass(frozen=True)
class Loop:
    """Samples whose end runs smoothly into their beginning."""

    data: Array
    """`(channels, times)`, in microvolts."""
    rate_hz: float
    channels: tuple[str, ...]

    def cut(self, start: int, stop: int) -> Array:
        return self.data.take(np.arange(start, stop), axis=1, mode="wrap")


def synthetic_loop(channels: Sequence[str], rng: np.random.Generator) -> Loop:
    """Pink noise from all the cortex, alpha from its back, and each electrode's own noise."""
    rate_hz, samples = 250.0, 45_000
    outward = head.spread_directions(150)
    moments = outward + 0.6 * rng.standard_normal(outward.shape)
    gains = np.einsum("csk,sk->cs", head.lead_field(channels, head.cortex_mm(outward)), moments)
    gains /= np.linalg.norm(gains, axis=1).mean()
    frequency_hz = fft.rfftfreq(samples, 1 / rate_hz)
    pink = np.where(frequency_hz > 0.3, np.maximum(frequency_hz, 1.0) ** -0.6, 0.0)
    alpha = 0.5 * np.exp(-(((frequency_hz - rng.uniform(9, 11)) / 1.0) ** 2) / 2)
    spectra = pink + np.clip(-outward[:, 1:2], 0, None) * alpha
    data = gains.astype(np.float32) @ _coloured(spectra, len(outward), rng)
    data += _coloured(0.15 * pink + 0.01, len(channels), rng)
    return Loop(data * (10 / data.std()), rate_hz, tuple(channels))


def _coloured(spectra: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` rows of periodic noise, with one amplitude spectrum for all or one for each."""
    noise = rng.standard_normal((count, spectra.shape[-1], 2), np.float32).view(np.complex64)[..., 0]
    noise *= spectra.astype(np.float32)
    return np.asarray(fft.irfft(noise))


def _opened(path: Path, settings: AmplifierSettings) -> Recording:
    """The settings describe the rig, or what `lab` sends, and a background may be from elsewhere."""
    settings = settings.replace(kinds={label: kind for label, kind in settings.kinds.items() if is_site(label)})
    try:
        return open_source(path, settings)[0]
    except MissingStreamError as error:
        logging.getLogger("closedloop").warning("warning: %s; its own EEG is the background", error)
        return open_source(path, settings.replace(stream=""))[0]


def recorded_loop(path: Path, channels: Sequence[str] = (), settings: AmplifierSettings | None = None) -> Loop:
    """The recording's EEG channels that have a 10-05 position, or those asked for."""
    recording = _opened(path, settings or AmplifierSettings())
    stream = recording.stream
    picks = [stream.index(label, "simulation.channels") for label in channels] or [
        index
        for index in stream.of_kind("eeg")
        if head.has_position(stream.channels[index]) and index not in recording.bad
    ]
    if len(picks) < 2:
        raise InputError(
            f"{path} has fewer than two EEG channels with 10-05 names, so it cannot be a background; see eeg.montage"
        )
    if left_out := [stream.channels[index] for index in sorted(recording.bad - {*picks})]:
        log.warning("warning: %s marks %s as bad, so the background is without them", path, ", ".join(left_out))
    start, stop = max(recording.sound_stretches(), key=lambda span: span[1] - span[0], default=(0, 0))
    if stop - start < min(recording.samples, _SHORTEST_S * stream.rate_hz):
        raise InputError(f"{path} has no {_SHORTEST_S:g} s without a gap or a bad stretch, too little for a background")
    data = recording.read(start, min(stop, start + round(_LONGEST_S * stream.rate_hz)))[:, picks].T
    if not np.isfinite(data).all():
        raise InputError(f"{path} holds samples that are not numbers, so it cannot be a background")
    return make_loop(data, stream.rate_hz, [standard_name(stream.channels[index]) for index in picks], str(path))


def make_loop(data: Array, rate_hz: float, channels: Sequence[str], name: str) -> Loop:
    """Trim flat ends, remove drift, and fade the end into the beginning at constant power."""
    # Recordings are often padded; the filter of whoever made them rings for a while next to the padding.
    margin = max(1, round(0.1 * rate_hz))
    start, stop = _longest_live_stretch(data, margin)
    if stop - start < _SHORTEST_S * rate_hz:
        raise InputError(f"{name} has less than {_SHORTEST_S:g} s of signal, too little for a background")
    data = data[:, start + margin : stop - margin]
    drift = signal.butter(2, 0.3, "highpass", fs=rate_hz, output="sos")
    data = signal.sosfiltfilt(drift, data - data.mean(axis=1, keepdims=True), padtype="even", padlen=round(3 * rate_hz))
    fade = round(_FADE_S * rate_hz)
    angle = np.linspace(0, np.pi / 2, fade)
    data[:, :fade] = np.sin(angle) * data[:, :fade] + np.cos(angle) * data[:, -fade:]
    return Loop(data[:, :-fade].astype(np.float32), rate_hz, tuple(channels))


def _longest_live_stretch(data: Array, smoothing: int) -> tuple[int, int]:
    steps = ndimage.median_filter(np.abs(np.diff(data, axis=1, prepend=0)).mean(axis=0), smoothing)
    flat = np.r_[-1, np.flatnonzero(steps <= np.median(steps) / 10), len(steps)]
    longest = int(np.diff(flat).argmax())
    return int(flat[longest] + 1), int(flat[longest + 1])


class Player:
    """Plays a loop at another rate, a piece at a time."""

    def __init__(self, loop: Loop, rate_hz: float, start: int = 0) -> None:
        ratio = Fraction(rate_hz / loop.rate_hz).limit_denominator(200)
        up, down = ratio.numerator, ratio.denominator
        self._loop, self._position = loop, start
        self._margin = down * math.ceil(11 * max(up, down) / (up * down))
        self._length = down * max(1, round(0.25 * loop.rate_hz / down))
        # Resampling is linear, and one product with its matrix is many times faster than filtering each piece.
        impulses = np.eye(self._length + 2 * self._margin, dtype=np.float32)
        edge = self._margin * up // down
        self._matrix = signal.resample_poly(impulses, up, down, window=("kaiser", 8.0))[edge:-edge]

    def next_piece(self) -> Array:
        """About a quarter of a second, `(samples, channels)`."""
        wide = self._loop.cut(self._position - self._margin, self._position + self._length + self._margin)
        self._position += self._length
        return np.asarray(self._matrix @ wide.T)
