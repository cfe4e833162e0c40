"""What the EEG shows near a time at which a pulse is said to have been."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp.spikes import is_at, pulse_among, spikes_in
from closedloop.sources.pulses import trigger_markers
from closedloop.sources.recording import Recording

SEARCH_S = 0.15
_SLACK_S = 0.002
_NOISES = 10.0
_LEAST_NOISE_UV = 3.0  # so that the response itself is no artefact in an average, or in very clean data
_CUT_S = 0.004
_SMOOTH = 0.1
_FEWEST, _MOST_SIGHTED = 3, 100


@dataclass(frozen=True)
class Sightings:
    """For each of several markers, in samples."""

    lags: Array
    """From the marker to the artefact: 0 if they agree, and NaN if there is none."""
    cut: Array
    """Whether the samples at the marker were replaced by a constant or a smooth line."""

    @classmethod
    def of(cls, pieces: Iterable[tuple[Array, int]], rate_hz: float) -> "Sightings":
        """Each piece is `(channels, times)`, with the marker's place in it."""
        rows = np.array([_sight(data, zero, rate_hz) for data, zero in pieces], float).reshape(-1, 2)
        return cls(rows[:, 0], rows[:, 1] > 0)

    @property
    def seen(self) -> Array:
        return np.asarray(np.isfinite(self.lags))

    @property
    def cut_out(self) -> bool:
        """The artefact was removed at these markers. The edges of such a cut can look like one."""
        return bool(2 * self.cut.sum() > len(self.cut))


def sight(recording: Recording, onsets_s: Array) -> Sightings:
    rate_hz, channels = recording.stream.rate_hz, recording.stream.of_kind("eeg") or recording.stream.of_kind("emg")
    channels, reach = [at for at in channels if at not in recording.bad], round(SEARCH_S * rate_hz) + 1
    edges = np.array([0, *recording.gaps, recording.samples])

    def piece(zero: int) -> tuple[Array, int]:
        if not 0 <= zero < recording.samples:
            return np.empty((0, 0)), 0
        start, stop = (
            int(max(zero - reach, edges[edges <= zero].max())),
            int(min(zero + reach, edges[edges > zero].min())),
        )
        return recording.read(start, stop)[:, channels].T, zero - start

    return Sightings.of((piece(round(onset_s * rate_hz)) for onset_s in onsets_s.tolist()), rate_hz)


def markers_off_artefacts(recording: Recording) -> dict[str, str]:
    """For each kind of marker or trigger code that is often beside an artefact, where that begins."""
    kinds: dict[str, list[float]] = {}
    for onset_s, text in [*recording.markers, *trigger_markers(recording)]:
        kinds.setdefault(text, []).append(onset_s)
    off = {}
    for text, onsets_s in kinds.items():
        if len(onsets_s) >= _FEWEST:
            found = sight(recording, np.array(onsets_s[:: 1 + len(onsets_s) // _MOST_SIGHTED]))
            if not found.cut_out and found.seen.mean() > 0.5 and len(lags := found.lags[np.abs(found.lags) > 0]):
                off[text] = describe_lags(lags, recording.stream.rate_hz)
    return off


def describe_lags(lags: Array, rate_hz: float) -> str:
    """Where the artefacts are, such as `20 ms after`."""
    least, most = 1e3 * lags.min() / rate_hz, 1e3 * lags.max() / rate_hz
    if least < 0 < most:
        return f"from {-least:.4g} ms before to {most:.4g} ms after"
    sizes = dict.fromkeys(f"{size:.4g}" for size in sorted([abs(least), abs(most)]))
    return f"{' to '.join(sizes)} ms {'after' if most > 0 else 'before'}"


def _sight(data: Array, zero: int, rate_hz: float) -> tuple[float, bool]:
    width = max(2, round(_CUT_S * rate_hz))
    if not len(data) or not 2 <= zero < data.shape[1] - width - 2:
        return np.nan, False
    data = np.nan_to_num(data.astype(float), posinf=0, neginf=0)
    jumps = np.abs(np.diff(data, axis=1))
    noise = np.maximum(np.quantile(jumps, 0.68, axis=1, keepdims=True), _LEAST_NOISE_UV)
    # The third largest, so that one popping electrode is not taken for a pulse.
    sizes = np.sort(jumps / noise, axis=0)[-min(3, (len(data) + 1) // 2)]
    bends = np.abs(np.diff(data, 2, axis=1))
    smooth = bends[:, zero : zero + width - 1].mean(axis=1) <= _SMOOTH * np.median(bends, axis=1)
    cut = bool(smooth.mean() > 0.75) and not _is_clipped(data, zero)
    if not (spikes := spikes_in(sizes, _NOISES, rate_hz, first=1)):
        return np.nan, cut
    if is_at(zero, spikes, max(1, _SLACK_S * rate_hz)):
        return 0.0, cut
    return pulse_among(spikes, zero, rate_hz).start - zero, cut


def _is_clipped(data: Array, zero: int) -> bool:
    """An amplifier at its limit is flat too, but far from the signal's level and from zero."""
    level = data[:, zero + 1]
    return bool(np.median(np.minimum(np.abs(level), np.abs(level - np.median(data, axis=1)))) > 1000)
