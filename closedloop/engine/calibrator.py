"""Fit a calibration for the stages that it serves, on the slow path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from closedloop.core.limits import DeviceInfo
from closedloop.core.rest import CalibrationReport, LeadField, Rest
from closedloop.engine.channels import Channels
from closedloop.engine.control import Control
from closedloop.engine.io import Job
from closedloop.engine.jobs import Jobs
from closedloop.engine.outbox import Outbox
from closedloop.gates.fitting import fit_gates
from closedloop.gates.resting import Findings, Resting, StageFit
from closedloop.protocol import registry
from closedloop.stages.calibration import Calibration, calibrate
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.signal import Signal
from closedloop.wording import describe_calibration

_TIMEOUT_S = 180.0


@dataclass(frozen=True)
class Calibrated:
    """A calibration stage's result."""

    calibration: Calibration
    fits: dict[int, StageFit]
    """By the number of the stage that they serve."""
    report: CalibrationReport
    doubt: str


@dataclass
class Calibrator:
    """Keeps the last calibration."""

    signal: Signal
    channels: Channels
    jobs: Jobs
    control: Control
    outbox: Outbox
    device: DeviceInfo
    own_head: LeadField | None
    served: Sequence[ResolvedStage] = ()
    """The last calibration stage, and those after it up to the next one."""
    age_s: float | None = None
    """Of the samples that decide a pulse, as the last calibration stage measured it."""
    last: Calibrated | None = field(default=None, init=False)
    busy: bool = field(default=False, init=False)
    """A fit is under way."""

    @property
    def calibration(self) -> Calibration | None:
        return self.last.calibration if self.last else None

    def fit(self, rest: Rest, then: Callable[[], None], retry: Callable[[], None]) -> None:
        """Adopt the result and tell the operator. A failure ends the session."""
        work = partial(self._work, rest, self.served, self.signal.bad)
        adopt, abort = partial(self._adopt, then, retry), partial(self._abort, retry)
        self.busy = True
        self.jobs.submit("the calibration", work, adopt, abort, timeout_s=_TIMEOUT_S)

    def restore(self, rest: Rest, known_bad: frozenset[int]) -> None:
        """Fit again, at once, what the record has reported already."""
        self.last = self._work(rest, self.served, known_bad)

    def unfitted_rest(self, stage: ResolvedStage) -> Rest | None:
        """The last calibration's, if that was not recorded for this stage and has yet to be fitted for it."""
        if self.last is None or stage.kind != "stimulation" or any(each.number == stage.number for each in self.served):
            return None
        return self.last.calibration.rest if registry.learners_of(stage) else None

    def _abort(self, retry: Callable[[], None], job: Job) -> None:
        self.busy = False
        self.control.abort(job, retry)

    def _work(self, rest: Rest, served: Sequence[ResolvedStage], known_bad: frozenset[int]) -> Calibrated:
        gates = {stage.number: registry.learners_of(stage) for stage in served}
        gates = {number: own for number, own in gates.items() if own}
        if len(gates) > 1:
            gates.pop(served[0].number, None)  # the calibration's own watchers would only repeat the stages'
        required = self.channels.required
        calibration, findings = (
            calibrate(rest, known_bad=known_bad, required=required, may_be_flat=not gates),
            Findings(),
        )
        rate_hz = self.signal.stream.rate_hz
        prepare = partial(
            Resting,
            calibration,
            findings=findings,
            stream_rate_hz=rate_hz,
            required=required,
            own_head=self.own_head,
            age_s=self.age_s,
        )
        fits = fit_gates(gates, prepare)
        measures = [each for stage in served if stage.kind == "stimulation" for each in registry.measures_of(stage)]
        warnings = [*calibration.warnings, *(each.calibration_warning(calibration) for each in measures)]
        report = _report(calibration, findings, warnings).replace(age_s=self.age_s)
        return Calibrated(calibration, fits, report, findings.doubt)

    def _adopt(self, then: Callable[[], None], retry: Callable[[], None], result: Calibrated) -> None:
        self.busy = False
        if result.calibration.silent and not self.device.simulated:
            problem = f"every EEG channel of {self.signal.stream.name!r} is flat; check the amplifier and its cables"
            self.control.end("bad_input", problem, retry)
            return
        self.last = result
        self.outbox.emit(result.report)
        self.channels.mark_bad(result.calibration.bad)
        if text := describe_calibration(result.report):
            self.outbox.tell("info", text)
        for warning in result.report.warnings:
            self.outbox.warn(warning, holds=lambda: self.last is result)
        then()


def _report(calibration: Calibration, findings: Findings, warnings: list[str]) -> CalibrationReport:
    rest, labels = calibration.rest, calibration.rest.stream.channels
    return CalibrationReport(
        duration_s=len(rest.samples) / rest.stream.rate_hz,
        bad_channels={labels[index]: reason for index, reason in sorted(calibration.bad.items())},
        rhythm=findings.rhythm,
        phase_error_deg=findings.phase_error_deg,
        thresholds=findings.thresholds,
        signals={
            name: {labels[index]: float(weights[index]) for index in np.flatnonzero(weights)}
            for name, weights in findings.signals.items()
        },
        ica_components=findings.ica_components,
        warnings=list(dict.fromkeys(filter(None, [*warnings, *findings.warnings]))),
    )
