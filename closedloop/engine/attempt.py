"""One pulse, from its command to its row."""

import math
from collections.abc import Callable

from closedloop.core.messages import Pulse, PulseReport
from closedloop.core.records import Trial
from closedloop.engine.context import Context
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.measuring import Measuring, Reading
from closedloop.responses.epoch import Epoch


class Attempt:
    def __init__(
        self, context: Context, pulse: Pulse, stage: int, measuring: Measuring, close: Callable[[Trial], None]
    ) -> None:
        self._context, self._pulse, self._stage = context, pulse, stage
        self._measuring, self._close = measuring, close
        self._disarms = context.arming.disarms
        self._index = context.signal.index(pulse.fire_s)
        self._report: PulseReport | None = None
        self._submitted = False

    @property
    def waiting_for(self) -> str:
        return "the driver's report" if self._report is None else "the response"

    def report(self, report: PulseReport) -> None:
        context, pulse = self._context, self._pulse
        if report.id != pulse.id or self._report is not None:
            return
        if report.status == "delivered" and not self._on_time(report.fired_s):
            report = PulseReport(id=report.id, status="unconfirmed", reason="the driver reported an impossible time")
        self._report = report
        if report.status == "delivered" and report.fired_s is not None:
            context.pacing.record(report.fired_s, pulse.target)
            self._index += (report.fired_s - pulse.fire_s) * context.stream.rate_hz
            return
        if report.status == "unconfirmed":
            context.pacing.record(max(pulse.deadline_s, context.now_s), pulse.target)
        if not report.late:
            context.arming.disarm(f"pulse {pulse.id} was {report.status}: {report.reason}")
        self._close(self._row(report.reason))

    def advance(self) -> None:
        context = self._context
        if self._report is None:
            if context.now_s > self._pulse.deadline_s + context.config.driver.confirm_s:
                self.report(PulseReport(id=self._pulse.id, status="unconfirmed", reason="no report from the driver"))
        elif not self._submitted:
            self._await_epoch()

    def _on_time(self, fired_s: float | None) -> bool:
        return fired_s is not None and abs(fired_s - self._pulse.fire_s) <= self._context.config.driver.confirm_s

    def _await_epoch(self) -> None:
        context, signal = self._context, self._context.signal
        zero, rate_hz = round(self._index), context.stream.rate_hz
        start = zero - math.ceil(self._measuring.before_s * rate_hz)
        stop = zero + math.ceil(self._measuring.after_s * rate_hz) + 1
        if signal.has_gap(start, stop) or start < signal.ring.start:
            self._close(self._row("gap in the epoch"))
        elif signal.ring.end >= stop and not signal.clock.in_doubt:
            self._submit(Epoch(signal.ring.read(start, stop).T, context.stream, zero - start, signal.bad), start)
        elif context.arming.disarms != self._disarms:
            self._close(self._row("a disarm cut the epoch short"))

    def _submit(self, epoch: Epoch, start: int) -> None:
        context = self._context
        config, flat_is_dead = context.config, not context.noise_free
        stamps_s = [marker.stamp_s for marker in context.markers if marker.text == config.onset.marker != ""]
        markers = [round(context.signal.index(stamp_s)) - start for stamp_s in stamps_s]
        self._submitted = True
        context.jobs.submit(
            "the measurement",
            lambda: self._measuring.read(epoch, markers, config, flat_is_dead=flat_is_dead),
            self._measured,
            self._failed,
        )

    def _measured(self, reading: Reading) -> None:
        measurement = reading.measurement
        if reading.source != "driver":
            self._index = round(self._index) + reading.shift
        self._close(
            self._row(measurement.rejection).replace(
                response=measurement.response,
                accepted=not measurement.rejection,
                onset_source=reading.source,
                values=measurement.values,
            )
        )

    def _failed(self, job: Job) -> None:
        self._context.arming.disarm(describe_failure(job))
        self._close(self._row(describe_failure(job)))

    def _row(self, reason: str) -> Trial:
        report, pulse = self._report, self._pulse
        fired_s = report.fired_s if report else None
        return Trial(
            **dict(pulse.target),
            attempt=pulse.id,
            stage=self._stage,
            onset=self._index / self._context.stream.rate_hz,
            status=report.status if report else "unconfirmed",
            reason=reason,
            onset_source="schedule" if fired_s is None else "driver",
            fire_error_ms=None if fired_s is None else 1e3 * (fired_s - pulse.fire_s),
        )
