"""What the gates share: the signals, and for how long the EEG has been clean."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Values
from closedloop.core.rest import rest_step
from closedloop.core.status import Level
from closedloop.dsp.filters import block_means
from closedloop.dsp.projection import Projection
from closedloop.engine.context import Context
from closedloop.states.artefacts import ArtefactLimits, ArtefactWatch, hop_samples
from closedloop.states.calibration import Calibration

_BACKLOG_S = 4.5


class Monitor:
    """Walks through the stream in hops on a fixed grid, so that it sees the same however blocks are cut."""

    def __init__(self, context: Context, calibration: Calibration, limits: ArtefactLimits) -> None:
        self._context, self.calibration = context, calibration
        self._signal, self._rate_hz = context.signal, context.stream.rate_hz
        self._step = rest_step(self._rate_hz)
        self.hop = self._step * hop_samples(self._rate_hz / self._step)
        first = max(self._signal.ring.start, self._signal.ring.end - _BACKLOG_S * self._rate_hz)
        self.end = math.ceil(first / self.hop) * self.hop
        """The samples before this one have been judged."""
        self._watch = ArtefactWatch(limits, len(context.stream.channels))
        self._steady_until = 0
        self._spoilt_until, self._cause = self.end + 1, "the start"
        self._blank = context.config.clean.blank_s * self._rate_hz
        matrices = {name: model.matrix for name, model in calibration.bands.items()}
        if calibration.phase:
            matrices["phase"] = calibration.phase.matrix
        edges = np.cumsum([0, *(matrix.shape[1] for matrix in matrices.values())]).tolist()
        self._columns = dict(zip(matrices, map(slice, edges, edges[1:]), strict=True))
        matrix = np.concatenate([np.empty((len(context.stream.channels), 0)), *matrices.values()], axis=1)
        self._projection = Projection(self._signal.ring, matrix, calibration.step)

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
        start = end - window_s * self._rate_hz - self.calibration.step
        if start < self._context.pulse_index + self._blank:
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


class BaseGate:
    """By itself, the gate `clean`: open whenever its window is."""

    monitor: Monitor
    columns: Sequence[str] = ()
    conditions: Sequence[Any] = (None,)
    """One of these is dealt for each trial."""
    condition: Any = None
    moment = ""
    """What it waits for when it offers a later time."""
    gave_up = False
    """This trial's condition can no longer be met, so another must be dealt."""

    def __init__(self, context: Context, window_s: float) -> None:
        self._context, self.window_s = context, window_s

    def attach(self, monitor: Monitor) -> None:
        self.monitor = monitor

    def deal(self, condition: Any, rng: np.random.Generator) -> None:
        self.condition, self.gave_up = condition, False

    def aim(self, phase_deg: float) -> None:
        """A search has chosen this trial's phase."""

    def update(self) -> None:
        """Called after each hop, away from the decision."""

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        """The first time from `fire_s` on at which it allows a pulse; else what it waits for."""
        return fire_s

    def states(self, fire_s: float) -> Values:
        return {}

    def levels(self) -> list[Level]:
        """For the consoles."""
        return []

    def spent(self) -> None:
        """A pulse was given."""
