"""The calibration stage: record resting EEG, then check it."""

import numpy as np

from closedloop.core.arrays import Array
from closedloop.engine.context import Context
from closedloop.engine.stage import StageRun
from closedloop.states.quality import dead_channels

_KEPT_RATE_HZ = 1000.0  # faster streams are averaged down, to bound the memory


class Calibrating(StageRun):
    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._step = max(1, int(context.stream.rate_hz // _KEPT_RATE_HZ))
        self._stream = context.stream.replace(rate_hz=context.stream.rate_hz / self._step)
        self._rest: Array = np.empty(0)
        self._filled = self._cursor = 0

    def begin(self) -> None:
        samples = round(self._context.config.calibration.duration_s * self._stream.rate_hz)
        self._rest = np.empty((samples, len(self._stream.channels)), np.float32)
        self._cursor = self._context.signal.ring.end
        self.waiting_for = "resting EEG"

    def advance(self, new_samples: int) -> None:
        context, ring = self._context, self._context.signal.ring
        if context.paused:
            self._cursor = ring.end
        count = min((ring.end - self._cursor) // self._step, len(self._rest) - self._filled)
        if count <= 0:
            return
        samples = ring.read(self._cursor, self._cursor + count * self._step)
        with np.errstate(invalid="ignore", over="ignore"):
            self._rest[self._filled : self._filled + count] = samples.reshape(count, self._step, -1).mean(axis=1)
        self._cursor += count * self._step
        self._filled += count
        self.progress = self._filled / len(self._rest)
        if self._filled == len(self._rest):
            self.waiting_for = "the calibration's result"
            rest = self._rest
            context.jobs.submit(
                "the calibration", lambda: dead_channels(rest, self._stream), self._adopt, context.abort
            )

    def _adopt(self, dead: dict[int, str]) -> None:
        context = self._context
        silent = len(dead) == len(self._stream.of_kind("eeg"))
        if silent and context.device.simulated and set(dead.values()) == {"flat"}:
            context.noise_free = True
            context.tell("warning", "the EEG is flat in every channel, which only the simulated coil accepts")
        elif silent:
            context.end("bad_input", f"every EEG channel of {self._stream.name!r} is flat or not a number")
        else:
            context.mark_bad(dead)
        self._rest = np.empty(0)
        self.done = True
