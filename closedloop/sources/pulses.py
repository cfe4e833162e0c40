"""Find the pulses in a recording that has no record of them: on its trigger channel, or by their artefacts."""

from collections.abc import Iterator

import numpy as np

from closedloop.core.arrays import Array
from closedloop.sources.recording import Recording

_PIECE_VALUES = 2_000_000
_DEAF_S = 0.08  # after a pulse, for its ringing and for the end of a clipped stretch
_PAST_S = 0.01
_NOISES = 10.0
_SUDDEN = 4.0
_RISE_S = 0.002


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


def artefact_onsets(recording: Recording) -> list[int]:
    """A pulse is a jump in several channels at once, far above their noise and above the moments before it."""
    stream = recording.stream
    channels = stream.of_kind("eeg") or stream.of_kind("emg")
    past, rise = max(3, round(_PAST_S * stream.rate_hz)), max(1, round(_RISE_S * stream.rate_hz))
    gaps, found = set(recording.gaps), [-np.inf]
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
            sudden = len(before) == past and size[at : at + rise + 1].max() > _SUDDEN * before.max()
            if sudden and start + at + 1 - found[-1] > _DEAF_S * stream.rate_hz and start + at + 1 not in gaps:
                found.append(start + at + 1)
    return [int(at) for at in found[1:]]


def _pieces(recording: Recording, overlap: int) -> Iterator[tuple[int, Array]]:
    size = max(100 * overlap, _PIECE_VALUES // len(recording.stream.channels))
    for first in range(0, recording.samples, size):
        start = max(0, first - overlap)
        yield start, recording.read(start, min(recording.samples, first + size))
