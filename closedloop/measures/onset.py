"""Find a pulse in the recording, near the time that the driver reported."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.dsp.spikes import Spike, is_at, pulse_among, spikes_in
from closedloop.settings.rig import OnsetSettings
from closedloop.stages.epoch import Epoch

Source = Literal["trigger", "marker", "artefact", "driver"]
_ARTEFACT_TO_NOISE = 10.0
_AGREE_S = (0.003, 0.0005)  # an amplifier's filter may delay the artefact, but nothing makes it come before its pulse


class OnsetFinder:
    """Looks for a pulse's trigger, marker or artefact in its epoch."""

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
                if source in ("trigger", "marker") and (spikes := self._spikes(epoch, span)):
                    # A task's codes share the channel, and a marker may be late. The pulse's own is at the artefact.
                    early, late = (1 + each_s * epoch.stream.rate_hz for each_s in _AGREE_S)
                    found = [at for at in found if is_at(at, spikes, early, late)]
                    if not found:
                        return "artefact", self._artefact(epoch, span)[0]
                return source, min(found, key=lambda sample: abs(sample - epoch.zero))
        return ("driver", epoch.zero) if wanted == "auto" else None

    def disagreement(self, epoch: Epoch, markers: Sequence[int], found: tuple[Source, int]) -> str:
        """A word for the operator, if `find` passed over a trigger or a marker for the artefact."""
        wanted, span = self._settings.source, epoch.span((-self.reach_s, self.reach_s))
        sources: tuple[Source, ...] = ("trigger", "marker")
        for source in sources if found[0] == "artefact" else ():
            if wanted in ("auto", source) and (own := self._candidates(source, epoch, span, markers)):
                lag_ms = 1e3 * min((found[1] - at for at in own), key=abs) / epoch.stream.rate_hz
                where = f"{abs(lag_ms):.3g} ms {'after' if lag_ms > 0 else 'before'}"
                return f"the artefact begins {where} the {source}, so such pulses are timed by their artefact"
        return ""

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
        spikes = self._spikes(epoch, span)
        return [pulse_among(spikes, epoch.zero, epoch.stream.rate_hz).start] if spikes else []

    def _spikes(self, epoch: Epoch, span: slice) -> list[Spike]:
        """Jumps that are large, and far above the noise."""
        if not epoch.good_eeg:
            return []
        data = np.nan_to_num(epoch.data[epoch.good_eeg, span.start - 1 : span.stop], posinf=0, neginf=0)
        jumps = np.abs(np.diff(data, axis=1))
        # The third largest, so that one popping electrode is not taken for a pulse.
        jump = np.sort(jumps, axis=0)[-min(3, len(jumps))]
        threshold = max(self._settings.artefact_uv, _ARTEFACT_TO_NOISE * float(np.median(jump)))
        return spikes_in(jump, threshold, epoch.stream.rate_hz, span.start)
