"""Find a pulse in the recording, near the time that the driver reported."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.settings.rig import OnsetSettings
from closedloop.responses.epoch import Epoch

Source = Literal["trigger", "marker", "artefact", "driver"]
_ARTEFACT_TO_NOISE = 10.0
_AGREE_S = 0.003


class OnsetFinder:
    def __init__(self, settings: OnsetSettings, stream: Stream) -> None:
        self._settings = settings
        self._triggers = stream.of_kind("trigger")[:1]
        if settings.trigger_channel:
            self._triggers = [stream.index(settings.trigger_channel, "onset.trigger_channel")]
        if settings.source == "trigger" and not self._triggers:
            raise InputError(f"onset.source: {stream.name!r} has no trigger channel; set onset.trigger_channel")
        self.reach_s = 0.0 if settings.source == "driver" else settings.search_s
        """How far from the driver's time the onset may turn out to be."""

    def find(self, epoch: Epoch, markers: Sequence[int]) -> tuple[Source, int] | None:
        """The source and the pulse's sample in `epoch`, whose zero is the driver's time."""
        wanted = self._settings.source
        span = epoch.span((-self.reach_s, self.reach_s))
        sources: tuple[Source, ...] = ("trigger", "marker", "artefact")
        for source in sources if wanted == "auto" else (wanted,):
            if found := self._candidates(source, epoch, span, markers):
                if source == "trigger" and wanted == "auto" and (artefact := self._artefact(epoch, span)):
                    # A task's codes share the trigger channel. The pulse's own is the one at the artefact.
                    found = [edge for edge in found if abs(edge - artefact[0]) <= 1 + _AGREE_S * epoch.stream.rate_hz]
                    return ("trigger", found[0]) if found else ("artefact", artefact[0])
                return source, min(found, key=lambda sample: abs(sample - epoch.zero))
        return ("driver", epoch.zero) if wanted == "auto" else None

    def _candidates(self, source: Source, epoch: Epoch, span: slice, markers: Sequence[int]) -> list[int]:
        match source:
            case "trigger":
                return self._edges(epoch, span)
            case "marker":
                return [sample for sample in markers if span.start <= sample < span.stop]
            case "artefact":
                return self._artefact(epoch, span)
            case "driver":
                return [epoch.zero]

    def _edges(self, epoch: Epoch, span: slice) -> list[int]:
        """Where the trigger leaves its resting level, whatever that level is."""
        if not self._triggers:
            return []
        line = epoch.data[self._triggers[0], span.start - 1 : span.stop]
        code = self._settings.trigger_code
        active = np.isfinite(line) & (line != line[0]) if code is None else (line == code) | (line == line[0] + code)
        return [span.start + int(index) for index in np.flatnonzero(active[1:] & ~active[:-1])]

    def _artefact(self, epoch: Epoch, span: slice) -> list[int]:
        """The first jump that is large, far above the noise, and a fair part of the largest."""
        if not epoch.good_eeg:
            return []
        data = np.nan_to_num(epoch.data[epoch.good_eeg, span.start - 1 : span.stop], posinf=0, neginf=0)
        jumps = np.abs(np.diff(data, axis=1))
        # The third largest, so that one popping electrode is not taken for a pulse.
        jump = np.sort(jumps, axis=0)[-min(3, len(jumps))]
        threshold = max(self._settings.artefact_uv, _ARTEFACT_TO_NOISE * np.median(jump), jump.max() / 10)
        return [span.start + int(index) for index in np.flatnonzero(jump > threshold)[:1]]
