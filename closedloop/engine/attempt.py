"""One pulse, from its command to its row."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from closedloop.core.messages import UNCONFIRMED_LATE_S, Pulse, PulseReport
from closedloop.core.records import UNASKED, Trial, Values
from closedloop.core.target import Target
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.measuring import Measuring, Reading, Sweep
from closedloop.engine.services import Services
from closedloop.measures.base import Measurement
from closedloop.protocol.patterns import LONGEST_MEASURED_S
from closedloop.stages.epoch import Epoch
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores

_TURNAROUND_S = 0.4  # for the amplifier's delay, the slow path and the next command


def trial_of(pulse: Pulse, stage: int, first_s: float) -> Trial:
    """`first_s` is the onset of the command's first pulse."""
    target, pattern = pulse.as_given()
    test_s = pattern.test_s if pattern else 0.0
    return Trial(
        **dict(target),
        attempt=pulse.id,
        stage=stage,
        onset=first_s + test_s,
        status="unconfirmed",
        pattern=pattern,
        nerve_s=None if pulse.nerve_s is None else round(pulse.nerve_s - test_s, 9),
    )


def interrupted_trial(pulse: Pulse, stage: int, onset: float) -> Trial:
    """For a command whose outcome is on no record."""
    return trial_of(pulse, stage, onset).replace(reason="interrupted")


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
        # The pulse that is looked for in the recording: the first, unless that will be out of reach by the end.
        self._anchor_s = pulse.duration_s if pulse.duration_s > LONGEST_MEASURED_S else 0.0
        self._indices = [signal.index(pulse.fire_s + self._anchor_s) for signal in services.feed.signals]
        if emg := services.feed.emg:
            self._states = states | {"emg_onset": emg.index(pulse.fire_s + stage.pattern.test_s) / emg.stream.rate_hz}
        self._report: PulseReport | None = None
        self._submitted, self._confirmed = False, services.device.confirms
        """A pulse is confirmed if the stimulator can say that it fired, or once the recording shows it."""
        self._lag_ms: float | None = None
        self.rescored: Scores = {}

    @property
    def waiting_for(self) -> str:
        return "the driver's report" if self._report is None else "the response"

    @property
    def unreported(self) -> bool:
        return self._report is None

    def report(self, report: PulseReport) -> None:
        services, pulse = self._services, self._pulse
        if report.id != pulse.id or self._report is not None:
            return
        if report.status == "delivered" and not self._on_time(report.fired_s):
            report = PulseReport(id=report.id, status="unconfirmed", reason="the driver reported an impossible time")
        self._report = report
        if report.status != "refused":
            left_s = pulse.duration_s - self._anchor_s
            services.feed.pulse_index = self._indices[0] + left_s * services.feed.stream.rate_hz
        if report.status == "delivered" and report.fired_s is not None:
            services.pacing.record(report.fired_s, pulse.target, pulse.pattern)
            for which, signal in enumerate(services.feed.signals):
                self._indices[which] += (report.fired_s - pulse.fire_s) * signal.stream.rate_hz
            if self._needs_no_epoch():
                self._close(self._row("").replace(accepted=True))
            return
        if report.status == "unconfirmed":
            services.pacing.record(pulse.fire_s, pulse.target, pulse.pattern)
            latest_s = pulse.deadline_s + pulse.duration_s + UNCONFIRMED_LATE_S  # from which the driver counts too
            services.pacing.restart_interval(max(latest_s, services.feed.now_s))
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
            last_s = self._pulse.deadline_s + max(self._pulse.duration_s, self._pulse.nerve_s or 0.0)
            if services.feed.now_s > last_s + services.confirm_s:
                self.report(PulseReport(id=self._pulse.id, status="unconfirmed", reason="no report from the driver"))
        elif not self._submitted:
            self._await_epoch()

    def _needs_no_epoch(self) -> bool:
        """With no measure, the epoch only refines the time and the phase. That is not worth slowing the pace for."""
        measuring, services = self._measuring, self._services
        brisk = services.pacing.wait_s(self._stage.timing) < measuring.after_s + _TURNAROUND_S
        return brisk and self._confirmed and not measuring.measures and self._stage.onset.source in ("auto", "driver")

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
        pulses_s = tuple(offset_s - self._anchor_s for offset_s in self._stage.pattern.offsets_s)
        eeg = replace(epochs[0], attempt=self._pulse.id, target=self._pulse.as_given()[0], pulses_s=pulses_s)
        sweep = Sweep(eeg, epochs[1] if feed.emg else None, fraction, markers, self._stage, calibrated)
        self._submitted = True
        self._services.jobs.submit(
            "the measurement", partial(self._measuring.read, sweep), partial(self._take_reading, start), self._failed
        )

    def _take_reading(self, start: int, reading: Reading) -> None:
        if reading.warning and not self._measuring.warned:
            self._measuring.warned = True
            self._services.outbox.warn(reading.warning, until="stage")
        if reading.source != "driver":
            self._lag_ms = 1e3 * (start + reading.found - self._indices[0]) / self._services.feed.stream.rate_hz
            self._indices[0], self._confirmed = start + reading.found, True
        if self._confirmed:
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
                    partial(self._take_measurement, reading, place),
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

    def _take_measurement(self, reading: Reading, place: int, measurement: Measurement) -> None:
        reading.measurements[place] = measurement
        self._complete(reading)

    def _failed(self, job: Job) -> None:
        self._services.control.fail(describe_failure(job))
        self._close(self._row(describe_failure(job)))

    def _row(self, reason: str) -> Trial:
        report, pulse = self._report, self._pulse
        fired_s = report.fired_s if report else None
        first_s = self._indices[0] / self._services.feed.stream.rate_hz - self._anchor_s
        return trial_of(pulse, self._stage.number, first_s).replace(
            condition=self._stage.condition,
            status=report.status if report and (self._confirmed or report.status == "refused") else "unconfirmed",
            onset_lag_ms=self._lag_ms,
            reason=reason,
            onset_source="schedule" if fired_s is None else "driver",
            fire_error_ms=None if fired_s is None else 1e3 * (fired_s - pulse.fire_s),
            values=self._states,
        )
