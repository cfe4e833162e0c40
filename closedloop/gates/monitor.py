"""The live signals that a stage's gates read, and for how long the EEG has been clean."""

import math

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.rest import rest_step
from closedloop.dsp.filters import block_means
from closedloop.dsp.projection import Projection
from closedloop.gates.resting import StageFit
from closedloop.gates.shared.artefacts import ArtefactWatch, hop_samples
from closedloop.stages.feed import Feed

_BACKLOG_S = 4.5


class Monitor:
    """Walks through the stream in hops on a fixed grid, so that it sees the same however blocks are cut."""

    def __init__(self, feed: Feed, fit: StageFit, blank_s: float) -> None:
        self.feed, self.fit = feed, fit
        self._signal, self._rate_hz = feed.signal, feed.stream.rate_hz
        self._step = rest_step(self._rate_hz)
        self.hop = self._step * hop_samples(self._rate_hz / self._step)
        first = max(self._signal.ring.start, self._signal.ring.end - _BACKLOG_S * self._rate_hz)
        self.end = math.ceil(first / self.hop) * self.hop
        """The samples before this one have been judged."""
        self._watch = ArtefactWatch(fit.limits, len(feed.stream.channels))
        self._steady_until = 0
        self._spoilt_until, self._cause = self.end + 1, "the start"
        self._blank = blank_s * self._rate_hz
        matrices = {name: model.matrix for name, model in fit.models.items()}
        edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices.values())]).tolist()
        self._columns = dict(zip(matrices, map(slice, edges, edges[1:]), strict=True))
        matrix = np.concatenate([np.empty((len(feed.stream.channels), 0)), *matrices.values()], axis=1)
        self._projection = Projection(self._signal.ring, matrix, fit.step)

    def take_hop(self) -> bool:
        """Judge the next hop, if it has arrived."""
        if self._signal.ring.end < self.end + self.hop:
            return False
        self.end += self.hop
        if cause := self._watch.take(block_means(self._signal.ring.read(self.end - self.hop, self.end), self._step)):
            self._spoilt_until, self._cause = self.end, cause
        return True

    def spoilt(self, end: int, window_s: float) -> str:
        """What lies in the window before sample `end`, or an empty string."""
        start = end - window_s * self._rate_hz - self.fit.step
        if start < self.feed.pulse_index + self._blank:
            return "the last pulse"
        if start < self._signal.clean_since or self._signal.clock.in_doubt:
            return "a gap"
        return self._cause if start < self._spoilt_until else ""

    def newest_are_steady(self) -> bool:
        """For the samples that do not fill a hop yet."""
        ring = self._signal.ring
        steady = self._watch.is_steady(ring.view(min(max(self.end, self._steady_until), ring.end), ring.end))
        if steady:
            self._steady_until = ring.end
        return steady

    def window(self, name: str, end: int, length: int) -> Array:
        return self._projection.window(end, length)[:, self._columns[name]]

    def is_due(self, period_s: float) -> bool:
        """True on one hop in every `period_s`."""
        return self.end // self.hop % max(1, round(period_s * self._rate_hz / self.hop)) == 0
