"""A recording's annotations as markers, gaps and bad stretches."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from closedloop.sources.recording import Recording

# Stretches with no signal, which a reader or an amplifier has filled in.
_FILLED = re.compile(r"BAD_(ACQ_SKIP|disconnection)", re.IGNORECASE)
_BREAK = re.compile(
    r"New Segment(/.*)?|Comment/gap|(Comment/)?((BAD|EDGE)[ _])?boundary|(Comment/)?BAD[ _](gap|ACQ_SKIP|disconnection)"
    # ANT's, also as exported to BrainVision. It marks a pause with two underscores.
    r"|(\w+/)?(__|Amplifier (dis|re)connected)|Marker/Impedance",
    re.IGNORECASE,
)
_BAD = re.compile(r"(Comment/)?bad", re.IGNORECASE)
_PULSE_S = 0.1  # a shorter bad stretch marks a pulse's own artefact


class Note(NamedTuple):
    """An annotation, timed from the first sample."""

    onset_s: float
    length_s: float
    text: str


def is_break(text: str) -> bool:
    return bool(_BREAK.fullmatch(text))


def with_notes(recording: Recording, notes: Sequence[Note], breaks: Sequence[str] = ()) -> Recording:
    """They become its markers, and add to its gaps and bad stretches. `breaks` are texts that mark one here alone."""
    rate_hz, samples = recording.stream.rate_hz, recording.samples
    notes = [note for note in notes if note.onset_s * rate_hz <= samples]
    # EEGLAB marks a break half a sample early.
    gaps = {int(onset * rate_hz + 0.6) for onset, _, text in notes if is_break(text) or text in breaks}
    spoilt_s = {
        (max(0.0, onset), onset + length_s)
        for onset, length_s, text in notes
        if _BAD.match(text) and length_s > (0 if _FILLED.fullmatch(text) else _PULSE_S) and onset + length_s > 0
    }
    return replace(
        recording,
        markers=[(max(0.0, onset), text) for onset, _, text in notes if onset * rate_hz > -1.5],
        gaps=sorted({*recording.gaps, *(index for index in gaps if 0 < index < samples)}),
        spoilt_s=sorted({*recording.spoilt_s, *spoilt_s}),
    )
