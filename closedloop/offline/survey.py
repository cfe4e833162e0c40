"""What `inspect` says of a recording."""

from collections import Counter

import numpy as np
from pydantic import Field

from closedloop.core.channels import Stream, standard_name
from closedloop.sources.pulses import artefact_onsets
from closedloop.sources.recording import Recording
from closedloop.sources.sightings import markers_off_artefacts

_GLANCES, _GLANCE_S = 20, 1.0
_MOST_SEARCHED = 5 * 10**8  # values; a longer search would keep the user waiting
_LISTED = 12


class Survey(Stream):
    """The facts of one recording."""

    samples: int
    sd_uv: float | None
    """Of a typical EEG channel, within a second."""
    markers: int
    marker_counts: dict[str, int]
    gaps: list[int]
    artefacts: int | None
    """Those that look like a pulse's. A very long recording is not searched."""
    markers_off: dict[str, str] = Field(default_factory=dict)
    """For each kind of marker that is near the artefacts and not at them, where those begin."""
    bad_channels: list[str] = Field(default_factory=list)
    bad_stretches_s: list[tuple[float, float]] = Field(default_factory=list)
    """Both as the file or its sidecars mark them."""


def survey(recording: Recording) -> Survey:
    stream = recording.stream
    searched = recording.samples * len(stream.channels) <= _MOST_SEARCHED
    return Survey(
        **dict(stream),
        samples=recording.samples,
        sd_uv=_typical_uv(recording),
        markers=len(recording.markers),
        marker_counts=dict(Counter(text for _, text in recording.markers).most_common()),
        gaps=recording.gaps,
        artefacts=len(artefact_onsets(recording)) if searched else None,
        markers_off=markers_off_artefacts(recording),
        bad_channels=[stream.channels[index] for index in sorted(recording.bad)],
        bad_stretches_s=recording.spoilt_s,
    )


def _typical_uv(recording: Recording) -> float | None:
    eeg = [index for index in recording.stream.of_kind("eeg") if index not in recording.bad]
    length = max(2, round(_GLANCE_S * recording.stream.rate_hz))
    if not eeg or not recording.samples:
        return None
    starts = np.unique(np.linspace(0, max(0, recording.samples - length), _GLANCES).astype(int)).tolist()
    pieces = (recording.read(start, min(recording.samples, start + length))[:, eeg] for start in starts)
    return float(np.median([np.nan_to_num(piece, posinf=0, neginf=0).std(axis=0, dtype=float) for piece in pieces]))


def describe_survey(found: Survey) -> list[str]:
    lines = [f"{found.samples} samples at {found.rate_hz:g} Hz ({found.samples / found.rate_hz:.1f} s)"]
    lines[0] += f", with {len(found.gaps)} gaps" * bool(found.gaps)
    for kind in dict.fromkeys(found.kinds):
        lines.append(f"{kind}: {', '.join(standard_name(found.channels[index]) for index in found.of_kind(kind))}")
    if found.bad_channels:
        lines.append(f"marked bad: {', '.join(map(standard_name, found.bad_channels))}")
    if spans := found.bad_stretches_s:
        lines.append(f"{len(spans)} stretches are marked bad ({sum(stop - start for start, stop in spans):.1f} s)")
    if found.sd_uv is not None:
        doubt = "" if 0.02 <= found.sd_uv <= 2000 else ", which no scalp does; see eeg.unit"
        lines.append(f"a typical EEG channel varies by {found.sd_uv:.3g} µV{doubt}")
    listed = [f"{text[:40]!r} ({count})" for text, count in found.marker_counts.items()]
    lines.append(
        f"{found.markers} markers{': ' * bool(listed)}{', '.join(listed[:_LISTED])}{', …' * (len(listed) > _LISTED)}"
    )
    lines += [f"the artefact begins {where} the marker {text[:40]!r}" for text, where in found.markers_off.items()]
    return lines + [f"{found.artefacts} artefacts look like a pulse's"] * bool(found.artefacts)
