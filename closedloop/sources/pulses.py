"""Find the pulses in a recording that has no record of them: on its trigger channel, or by their artefacts."""

from collections.abc import Iterator

import numpy as np

from closedloop.core.arrays import Array
from closedloop.dsp.spikes import DEAF_S
from closedloop.sources.recording import Markers, Recording

_PIECE_VALUES = 2_000_000
_PAST_S = 0.01
_NOISES = 10.0
_SUDDEN = 4.0
_RISE_S = 0.002
_RECHARGE_S = 1.1
_STEADY_S = 0.005


def trigger_edges(recording: Recording, channel: int) -> list[tuple[int, float]]:
    """Each sample at which the channel takes a value other than its resting one, and that value above the rest."""
    changes: list[tuple[int, float]] = []
    for start, piece in _pieces(recording, 1):
        line = np.nan_to_num(piece[:, channel])
        at = np.flatnonzero(np.r_[start == 0, line[1:] != line[:-1]])
        changes += zip((start + at).tolist(), line[at].tolist(), strict=True)
        if len(changes) > 100 + (start + len(piece)) / 10:
            return []  # an analogue line or a counter
    lengths: dict[float, int] = {}
    for (first, value), (stop, _) in zip(changes, [*changes[1:], (recording.samples, 0.0)], strict=True):
        lengths[value] = lengths.get(value, 0) + stop - first
    rest = max(lengths, key=lengths.__getitem__)
    # Brain Products rests at -1 and sends the code itself; BioSemi adds the code to a large constant.
    return [(at, value - rest * (rest != -1)) for at, value in changes[1:] if value != rest]


def trigger_markers(recording: Recording) -> Markers:
    """The edges of all trigger channels, with their codes as texts."""
    edges = [edge for channel in recording.stream.of_kind("trigger") for edge in trigger_edges(recording, channel)]
    return [(sample / recording.stream.rate_hz, f"{code:.10g}") for sample, code in edges]


def artefact_onsets(recording: Recording) -> list[int]:
    """Of the pulses alone."""
    return find_artefacts(recording)[0]


def find_artefacts(recording: Recording) -> tuple[list[int], list[int]]:
    """The first samples of the pulses' artefacts, and of the others, such as those of a stimulator that recharges."""
    found = _sudden_jumps(recording)
    samples, sizes = np.array(list(found), int), np.array(list(found.values()))
    if len(samples) < 4:
        return samples.tolist(), []
    onsets_s = samples / recording.stream.rate_hz
    other = _smaller_followers(onsets_s, sizes) | (sizes < np.quantile(sizes, 0.8) / 10)
    other[:-1] |= np.diff(onsets_s) <= DEAF_S  # only a far larger one is found so soon
    other[~other] = _steady_followers(onsets_s[~other], sizes[~other])
    return samples[~other].tolist(), samples[other].tolist()


def _smaller_followers(onsets_s: Array, sizes: Array) -> Array:
    """Those under half the size of one shortly before, if that is the rule. Pulses vary in size too, now and then."""
    firsts = np.searchsorted(onsets_s, onsets_s - _RECHARGE_S)
    small = np.array([2 * sizes[at] < sizes[first : at + 1].max() for at, first in enumerate(firsts)])
    return np.asarray(small & (small.mean() >= 0.25))


def _steady_followers(onsets_s: Array, sizes: Array) -> Array:
    """The second of each pair, if nearly all come in pairs of one delay. A train has no pairs."""
    delays_s = np.diff(onsets_s)
    for delay_s in np.quantile(delays_s, [0.25, 0.75], method="nearest") if len(delays_s) >= 5 else ():
        steady = np.r_[False, np.abs(delays_s - delay_s) <= _STEADY_S, False]
        second = steady[:-1] & ~steady[1:] & ~np.r_[False, steady[:-2]]
        if second.mean() >= 0.4:
            ratio = np.median(sizes[second] / sizes[np.flatnonzero(second) - 1])
            if ratio < (1.25 if delay_s <= _RECHARGE_S else 0.8):
                return np.asarray(second)
    return np.zeros(len(onsets_s), bool)


def _sudden_jumps(recording: Recording) -> dict[int, float]:
    """By sample, the size of each jump in several channels at once, far above their noise and the moments before."""
    stream = recording.stream
    channels = stream.of_kind("eeg") or stream.of_kind("emg")
    past, rise = max(3, round(_PAST_S * stream.rate_hz)), max(1, round(_RISE_S * stream.rate_hz))
    gaps, last = set(recording.gaps), -recording.samples - round(stream.rate_hz)
    found: dict[int, float] = {}
    for start, piece in _pieces(recording, past + rise + 1) if channels else ():
        jumps = np.abs(np.diff(np.nan_to_num(piece[:, channels], posinf=0, neginf=0), axis=0))
        # A clipped or held channel has no noise for a while, so the median would be too low.
        noise = np.quantile(jumps[:: 1 + len(jumps) // 5000], 0.68, axis=0) if len(jumps) else np.zeros(0)
        if not (live := noise > 0).any():
            continue
        ranked = np.sort(jumps[:, live] / noise[live], axis=1)
        size = ranked[:, -min(3, (live.sum() + 1) // 2)]
        for at in np.flatnonzero(size > _NOISES).tolist():
            before = size[max(0, at - rise - past) : max(0, at - rise)]
            peak, sample = float(size[at : at + 2 * rise + 1].max()), start + at + 1
            sudden = len(before) == past and size[at : at + rise + 1].max() > _SUDDEN * before.max()
            if not sudden or sample in gaps:
                continue
            # A small artefact must not hide the pulse that comes just after it.
            if sample - last > DEAF_S * stream.rate_hz or (sample - last > past and peak > _SUDDEN * found[last]):
                found[sample], last = peak, sample
    return found


def _pieces(recording: Recording, overlap: int) -> Iterator[tuple[int, Array]]:
    size = max(100 * overlap, _PIECE_VALUES // len(recording.stream.channels))
    for first in range(0, recording.samples, size):
        start = max(0, first - overlap)
        yield start, recording.read(start, min(recording.samples, first + size))
