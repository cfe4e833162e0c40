"""The calibration stage: record resting EEG, or take an earlier session's, and fit to it."""

from collections.abc import Callable
from functools import partial

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.rest import Rest, rest_step
from closedloop.core.wording import describe_calibration
from closedloop.dsp.filters import block_means
from closedloop.engine.context import Context
from closedloop.engine.io import Rested
from closedloop.engine.stage import StageRun
from closedloop.states.calibration import Calibration, calibrate

_TIMEOUT_S = 180.0


def fit(context: Context, rest: Rest, then: Callable[[], None], retry: Callable[[], None]) -> None:
    """Fit on the slow path, adopt the result and tell the operator. A failure ends the session."""

    def adopt(calibration: Calibration) -> None:
        if calibration.silent and not context.device.simulated:
            context.end("bad_input", f"every EEG channel of {rest.stream.name!r} is flat", retry)
            return
        if calibration.silent:
            calibration.warnings.append("the EEG is flat in every channel, which only the simulated coil accepts")
        context.calibration, report = calibration, calibration.report(context.config)
        context.report = report
        context.emit(report)
        context.mark_bad(calibration.bad)
        if text := describe_calibration(report):
            context.tell("info", text)
        for warning in report.warnings:
            context.tell("warning", warning)
        then()

    work = partial(
        calibrate,
        rest,
        context.config,
        stream_rate_hz=context.stream.rate_hz,
        known_bad=context.signal.bad,
        vital=context.vital,
        own_head=context.resources.lead_field,
    )
    context.jobs.submit("the calibration", work, adopt, partial(context.abort, retry=retry), timeout_s=_TIMEOUT_S)


class Calibrating(StageRun):
    def __init__(self, context: Context, reused: Rest | None) -> None:
        super().__init__(context)
        self._step = rest_step(context.stream.rate_hz)
        self._stream = context.stream.replace(rate_hz=context.stream.rate_hz / self._step)
        self._reused = reused
        self._rest: Array = np.empty(0)
        self._filled = self._cursor = 0
        if reused and (reused.stream.channels, reused.stream.rate_hz) != (self._stream.channels, self._stream.rate_hz):
            raise InputError(
                f"calibration.file was recorded with other channels or another rate than {self._stream.name!r}"
            )

    def begin(self) -> None:
        if self._reused:
            self._fit(self._reused.samples)
            return
        samples = round(self._context.config.calibration.duration_s * self._stream.rate_hz)
        self._rest = np.empty((samples, len(self._stream.channels)), np.float32)
        self._cursor = self._context.signal.ring.end
        self.waiting_for = "resting EEG"

    def interrupt(self) -> None:
        if self._filled:
            self._rest[self._filled - 1] = np.nan

    def advance(self, new_samples: int) -> None:
        context, ring = self._context, self._context.signal.ring
        if context.paused:
            self._cursor = ring.end
        count = min((ring.end - self._cursor) // self._step, len(self._rest) - self._filled)
        if count > 0:
            samples = ring.read(self._cursor, self._cursor + count * self._step)
            self._rest[self._filled : self._filled + count] = block_means(samples, self._step)
            self._cursor += count * self._step
            self._filled += count
            self.progress = self._filled / len(self._rest)
        if self._filled and (context.paused or context.signal.clock.in_doubt):
            self._rest[self._filled - 1] = np.nan  # no window is fitted across this point
        if count > 0 and self._filled == len(self._rest):
            self._fit(self._rest)
            self._rest, self._filled = np.empty(0), 0

    def _fit(self, samples: Array) -> None:
        rest = Rest(samples, self._stream)
        self.progress, self.waiting_for = 1.0, "the calibration's result"
        self._context.emit(Rested(rest))
        fit(self._context, rest, self._finish, self.begin)

    def _finish(self) -> None:
        rhythm = self._context.report.rhythm if self._context.report else None
        absent = rhythm is not None and not rhythm.present
        self._context.doubts["calibration"] = "the calibration found no rhythm, so its phase means little" * absent
        self.done = True
