"""One pulse, from its command to its row."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from closedloop.core.messages import Pulse, PulseReport
from closedloop.core.records import UNASKED, Trial, Values
from closedloop.core.target import Target
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.measuring import Measuring, Reading, Sweep
from closedloop.engine.services import Services
from closedloop.measures.base import Measurement
from closedloop.stages.epoch import Epoch
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores


def interrupted_trial(pulse: Pulse, stage: int, onset: float) -> Trial:
    """For a command whose outcome is on no record."""
    return Trial(
        **dict(pulse.target), attempt=pulse.id, stage=stage, onset=onset, status="unconfirmed", reason="interrupted"
    )


def unasked_trial(target: Target, attempt: int, stage: int, onset: float) -> Trial:
    """For a discharge that no command stands behind."""
    return Trial(**dict(target), attempt=attempt, stage=stage, onset=onset, status="unconfirmed", reason=UNASKED)


class Attempt:
    """Waits for the driver's report and for the epoch, and has that measured."""

    def __init__(
        self,
        services: Services,
        pulse: Pulse,
        stage: ResolvedStage,
        states: Values,
        measuring: Measuring,
        close: Callable[[Trial], None],
    ) -> None:
        self._services, self._pulse, self._stage, self._states = services, pulse, stage, states
        self._measuring, self._close = measuring, close
        self._indices = [signal.index(pulse.fire_s) for signal in services.feed.signals]
        if services.feed.emg:
            self._states = states | {"emg_onset": self._indices[1] / services.feed.emg.stream.rate_hz}
        self._report: PulseReport | None = None
        self._submitted, self._witnessed = False, services.device.confirms
        self._lag_ms: float | None = None
        self.rescored: Scores = {}

    @property
    def waiting_for(self) -> str:
        return "the driver's report" if self._report is None else "the response"

    def report(self, report: PulseReport) -> None:
        services, pulse = self._services, self._pulse
        if report.id != pulse.id or self._report is not None:
            return
        if report.status == "delivered" and not self._on_time(report.fired_s):
            report = PulseReport(id=report.id, status="unconfirmed", reason="the driver reported an impossible time")
        self._report = report
        if report.status != "refused":
            services.feed.pulse_index = self._indices[0]
        if report.status == "delivered" and report.fired_s is not None:
            services.pacing.record(report.fired_s, pulse.target)
            for which, signal in enumerate(services.feed.signals):
                self._indices[which] += (report.fired_s - pulse.fire_s) * signal.stream.rate_hz
            return
        if report.status == "unconfirmed":
            services.pacing.record(pulse.fire_s, pulse.target)
            services.pacing.start_over(max(pulse.deadline_s, services.feed.now_s))
        if not report.late:
            services.arming.disarm(f"pulse {pulse.id} was {report.status}: {report.reason}")
        self._close(self._row(report.reason))

    def interrupt(self) -> None:
        """Its epoch will never come. A measurement that is under way still finishes."""
        if self._report is None:
            self.report(PulseReport(id=self._pulse.id, status="unconfirmed", reason="interrupted"))
        elif not self._submitted:
            self._close(self._row("interrupted"))

    def advance(self) -> None:
        services = self._services
        if self._report is None:
            if services.feed.now_s > self._pulse.deadline_s + services.confirm_s:
                self.report(PulseReport(id=self._pulse.id, status="unconfirmed", reason="no report from the driver"))
        elif not self._submitted:
            self._await_epoch()

    def _on_time(self, fired_s: float | None) -> bool:
        return fired_s is not None and abs(fired_s - self._pulse.fire_s) <= self._services.confirm_s

    def _await_epoch(self) -> None:
        services, measuring = self._services, self._measuring
        spans = [
            (signal, *signal.span(index, measuring.before_s, measuring.after_s))
            for signal, index in zip(services.feed.signals, self._indices, strict=True)
        ]
        if any(signal.has_gap(start, stop) for signal, start, _, stop in spans):
            self._close(self._row("gap in the epoch"))
        elif all(signal.ring.end >= stop and not signal.clock.in_doubt for signal, _, _, stop in spans):
            self._submit(spans[0][1], [signal.epoch(*span) for signal, *span in spans])
        elif not services.arming.armed or services.arming.token != self._pulse.token:
            self._close(self._row("a disarm cut the epoch short"))

    def _submit(self, start: int, epochs: list[Epoch]) -> None:
        feed, calibrated = self._services.feed, self._services.calibrator.last
        stamps_s = [marker.stamp_s for marker in feed.markers if marker.text == self._stage.onset.marker != ""]
        markers = [round(feed.signal.index(stamp_s)) - start for stamp_s in stamps_s]
        fraction = self._indices[0] - round(self._indices[0])
        eeg = replace(epochs[0], attempt=self._pulse.id, target=self._pulse.target)
        sweep = Sweep(eeg, epochs[1] if feed.emg else None, fraction, markers, self._stage, calibrated)
        self._submitted = True
        self._services.jobs.submit(
            "the measurement", partial(self._measuring.read, sweep), partial(self._found, start), self._failed
        )

    def _found(self, start: int, reading: Reading) -> None:
        if reading.warning and not self._measuring.warned:
            self._measuring.warned = True
            self._services.outbox.warn(reading.warning, until="stage")
        if reading.source != "driver":
            self._lag_ms = 1e3 * (start + reading.aligned.zero - self._indices[0]) / self._services.feed.stream.rate_hz
            self._indices[0], self._witnessed = start + reading.aligned.zero, True
        if self._witnessed:
            self._complete(reading)
            return
        reason = "the stimulator cannot confirm a pulse, and no trigger, marker or artefact shows this one"
        self._services.arming.disarm(f"pulse {self._pulse.id} was unconfirmed: {reason}")
        self._close(self._row(reason))

    def _complete(self, reading: Reading) -> None:
        """Run the lab's measures one by one, then close."""
        services = self._services
        for place, measure in enumerate(self._measuring.measures):
            if measure.is_plugin and place not in reading.measurements and not reading.rejection:
                services.jobs.submit(
                    f"the measure {measure.name}",
                    partial(measure.measure, reading.aligned, self._stage),
                    partial(self._add, reading, place),
                    self._failed,
                    timeout_s=self._stage.plugins.timeout_s,
                    is_plugin=True,
                )
                return
        first = reading.measurements.get(0, Measurement(rejection=reading.rejection))
        values = {key: value for each in reading.measurements.values() for key, value in each.values.items()}
        self.rescored = first.rescored
        self._close(
            self._row(first.rejection).replace(
                response=first.response,
                phase_deg=reading.phase_deg,
                accepted=not first.rejection,
                onset_source=reading.source,
                values=self._states | values,
            )
        )

    def _add(self, reading: Reading, place: int, measurement: Measurement) -> None:
        reading.measurements[place] = measurement
        self._complete(reading)

    def _failed(self, job: Job) -> None:
        self._services.control.fail(describe_failure(job))
        self._close(self._row(describe_failure(job)))

    def _row(self, reason: str) -> Trial:
        report, pulse = self._report, self._pulse
        fired_s = report.fired_s if report else None
        return Trial(
            **dict(pulse.target),
            attempt=pulse.id,
            stage=self._stage.number,
            condition=self._stage.condition,
            onset=self._indices[0] / self._services.feed.stream.rate_hz,
            status=report.status if report and (self._witnessed or report.status == "refused") else "unconfirmed",
            onset_lag_ms=self._lag_ms,
            reason=reason,
            onset_source="schedule" if fired_s is None else "driver",
            fire_error_ms=None if fired_s is None else 1e3 * (fired_s - pulse.fire_s),
            values=self._states,
        )
