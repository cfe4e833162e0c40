"""The calibration stage: record resting EEG, or take an earlier session's, and fit to it."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.rest import Rest, rest_step
from closedloop.dsp.filters import block_means
from closedloop.engine.io import Rested
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun
from closedloop.protocol import registry
from closedloop.stages.resolved import ResolvedStage


class Calibrating(StageRun):
    """Gathers the rest. `served` is this stage and those after it, up to the next calibration."""

    def __init__(self, services: Services, served: Sequence[ResolvedStage], reused: Rest | None, take: int = 1) -> None:
        super().__init__(services, served[0], take)
        stream = services.feed.stream
        self._step = rest_step(stream.rate_hz)
        self._stream = stream.replace(rate_hz=stream.rate_hz / self._step)
        self.served, self._reused = served, reused
        self._rest: Array = np.empty(0)
        self._filled = self._cursor = 0
        if reused and (reused.stream.channels, reused.stream.rate_hz) != (self._stream.channels, self._stream.rate_hz):
            raise InputError(
                f"calibration.file was recorded with other channels or another rate than {self._stream.name!r}; "
                "remove that setting to record a new calibration"
            )
        for watcher in registry.watchers_of(self.stage):
            services.channels.required |= watcher.required_channels(stream, services.calibrator.own_head)

    def begin(self) -> None:
        if self._reused:
            self._fit(self._reused.samples)
            return
        samples = round(self.stage.calibration.duration_s * self._stream.rate_hz)
        self._rest = np.empty((samples, len(self._stream.channels)), np.float32)
        self._cursor = self._services.feed.signal.ring.end
        self.waiting_for = "resting EEG"

    def restore(self, rest: Rest, known_bad: frozenset[int]) -> None:
        """It had its result."""
        self._services.calibrator.served = self.served
        self._services.calibrator.restore(rest, known_bad)
        self._finish()

    def interrupt(self) -> None:
        if self._filled:
            self._rest[self._filled - 1] = np.nan

    def advance(self, new_samples: int) -> None:
        signal, paused = self._services.feed.signal, self._services.control.paused
        ring = signal.ring
        if paused:
            self._cursor = ring.end
        count = min((ring.end - self._cursor) // self._step, len(self._rest) - self._filled)
        if count > 0:
            samples = ring.read(self._cursor, self._cursor + count * self._step)
            self._rest[self._filled : self._filled + count] = block_means(samples, self._step)
            self._cursor += count * self._step
            self._filled += count
            self.progress = self._filled / len(self._rest)
        if self._filled and (paused or signal.clock.in_doubt):
            self._rest[self._filled - 1] = np.nan  # no window is fitted across this point
        if count > 0 and self._filled == len(self._rest):
            self._fit(self._rest)
            self._rest, self._filled = np.empty(0), 0

    def _fit(self, samples: Array) -> None:
        rest, calibrator = Rest(samples, self._stream), self._services.calibrator
        self.progress, self.waiting_for = 1.0, "the calibration's result"
        self._services.outbox.emit(Rested(rest))
        calibrator.served, calibrator.age_s = self.served, self._services.feed.ages.usual_s()
        calibrator.fit(rest, self._finish, self.begin)

    def _finish(self) -> None:
        result = self._services.calibrator.last
        self._services.control.doubts["calibration"] = result.doubt if result else ""
        self.done = True


class Refitting(StageRun):
    """Fits the last calibration for a stage whose own was skipped, or has been replaced."""

    def __init__(self, services: Services, stage: ResolvedStage, take: int, rest: Rest) -> None:
        super().__init__(services, stage, take)
        self._rest = rest

    def begin(self) -> None:
        self.waiting_for = "the calibration's result"
        self._services.calibrator.fit(self._extend(), self._finish, self.begin)

    def restore(self) -> None:
        """At once, since the record has reported it already."""
        self._services.calibrator.restore(self._extend(), self._services.feed.signal.bad)
        self._finish()

    def _extend(self) -> Rest:
        calibrator = self._services.calibrator
        calibrator.served = [*calibrator.served, self.stage]
        return self._rest

    def _finish(self) -> None:
        if (fitted := self._services.calibrator.last) and fitted.doubt:
            self._services.control.doubts["calibration"] = fitted.doubt
        self.done = True
