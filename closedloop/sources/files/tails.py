"""The end of a recording whose recorder crashed."""

import logging
from bisect import bisect_left
from dataclasses import replace

import numpy as np

from closedloop.core.errors import InputError
from closedloop.sources.recording import Recording

log = logging.getLogger("closedloop")
_PIECE = 4096
_FEWEST_ZEROS = 3


def readable_part(recording: Recording) -> Recording:
    """A header may promise more samples than were written."""

    def is_missing(index: int) -> bool:
        try:
            recording.read(index, index + 1)
        except InputError:
            return True
        return False

    if not recording.samples or not is_missing(recording.samples - 1):
        return recording
    recording.read(0, 1)  # raises if nothing can be read
    samples = bisect_left(range(recording.samples), True, key=is_missing)
    name = recording.stream.name
    log.warning("warning: %s is cut short; it holds %d of its %d samples", name, samples, recording.samples)
    return replace(
        recording,
        samples=samples,
        markers=[mark for mark in recording.markers if mark[0] * recording.stream.rate_hz <= samples],
        gaps=[gap for gap in recording.gaps if gap < samples],
    )


def with_zeros_spoilt(recording: Recording) -> Recording:
    """Space that a disk had set aside, and that was never written, reads as zeros in every channel."""
    stop = recording.samples
    while stop:
        start = max(0, stop - _PIECE)
        if len(written := np.flatnonzero(recording.read(start, stop).any(axis=1))):
            stop = start + int(written[-1]) + 1
            break
        stop = start
    if not stop or recording.samples - stop < _FEWEST_ZEROS or not recording.stream.of_kind("eeg"):
        return recording
    name, rate_hz = recording.stream.name, recording.stream.rate_hz
    log.warning("warning: %s ends in %d samples of zeros, which count as bad", name, recording.samples - stop)
    return replace(recording, spoilt_s=[*recording.spoilt_s, (stop / rate_hz, recording.samples / rate_hz)])
