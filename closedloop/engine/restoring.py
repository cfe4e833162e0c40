"""Bring a new engine to where a session was, from its record. No decision is made again."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.records import UNASKED, BadChannels, Event, StageResult, Trial
from closedloop.core.rest import Rest
from closedloop.core.target import PARAMETERS, Target
from closedloop.engine.attempt import interrupted_trial, unasked_trial
from closedloop.engine.calibrating import Calibrating, Refitting
from closedloop.engine.engine import Engine
from closedloop.engine.history import History, OpenPulse, Reasons, StageHistory
from closedloop.engine.io import Output
from closedloop.engine.stage import Resting, StageRun
from closedloop.engine.stimulating import Stimulating
from closedloop.stages.epoch import Epoch


@dataclass(frozen=True)
class Stored:
    """What a session keeps beside its journal."""

    read: Callable[[int, int], Array]
    """The EEG from one sample to another."""
    rest: Callable[[int], Rest]
    """The resting EEG of its first calibration stage, its second, and so on."""


def restore_engine(engine: Engine, history: History, stored: Stored) -> None:
    """`engine` has had no input, and its first must be a `Resume`, which puts on the record what that lacks."""
    _Restoring(engine, history, stored).run()


def _visits(past: StageHistory, begun: list[StageHistory]) -> list[StageHistory]:
    """All of its take: that may have been set aside, and have gone on later."""
    return [each for each in begun if (each.number, each.take) == (past.number, past.take)]


class _Restoring:
    def __init__(self, engine: Engine, history: History, stored: Stored) -> None:
        self._engine, self._history, self._stored = engine, history, stored
        self._services, self._sequence = engine.services, engine.sequence
        self._named_bad = dict(self._services.channels.reasons)
        self._missing: list[Output] = []
        self._calibrations = 0
        self._bad_when_fitted: frozenset[int] = frozenset()

    def run(self) -> None:
        history, services = self._history, self._services
        self._restore_feed()
        services.calibrator.age_s = history.age_s
        services.placing.restore(history.hand or services.placing.state)
        self._restore_trials()
        self._restore_stages()
        self._restore_bad_channels()
        services.log.rescored = history.rescored | services.log.rescored
        control = services.control
        control.hold = control.hold or history.hold
        control.paused = history.paused or bool(control.hold)
        if control.hold:
            self._missing.append(Event(kind="hold", text=control.hold, onset=services.feed.signal.onset))
        self._engine.missing_records = self._missing

    def _restore_feed(self) -> None:
        history, feed = self._history, self._services.feed
        ring = feed.signal.ring
        ring.end = max(0, history.samples - ring.capacity)
        ring.append(self._stored.read(ring.end, history.samples))
        if feed.emg:
            feed.emg.ring.end = history.emg_samples
        feed.lost_s, feed.missed_cues = max(0.0, history.lost_s), history.missed_cues

    def _restore_trials(self) -> None:
        """With a row for each command and each unasked discharge that has none."""
        history, services = self._history, self._services
        log, onset = services.log, services.feed.signal.onset
        new = [self._cut_short(each).replace(take=each.take) for each in history.open.values()]
        log.trials = [*(history.excluded.get(each.attempt, each) for each in history.trials), *new]
        log.excluded = {each.attempt: each for each in history.trials if each.attempt in history.excluded}
        log.attempts, now = history.attempts, history.stages[-1]
        if last := next((each for each in reversed(log.trials) if each.reason != UNASKED), None):
            log.last_target = Target(**{name: getattr(last, name) for name in PARAMETERS})
        heard = sum(services.arming.newly_unasked(state) for state in history.driver_states)
        for _ in range(heard - sum(trial.reason == UNASKED for trial in history.trials)):
            log.attempts += 1
            new.append(unasked_trial(log.last_target, log.attempts, now.number, onset).replace(take=now.take))
            log.trials.append(new[-1])
        for trial in log.trials:
            if trial.given:
                onsets_s = [onset_s for onset_s, _ in trial.each_pulse()]
                if trial.reason == UNASKED:
                    services.pacing.count_unasked(1, trial.onset)
                else:
                    services.pacing.record(onsets_s[0], trial, trial.pattern)
                services.feed.pulse_index = onsets_s[-1] * services.feed.stream.rate_hz
        self._missing += new

    def _cut_short(self, sent: OpenPulse) -> Trial:
        trial, report = interrupted_trial(sent.pulse, sent.stage, sent.onset), sent.report
        if report and report.status == "refused":
            return trial.replace(status="refused", reason=report.reason)
        if report and report.status == "delivered" and report.fired_s is not None and self._services.device.confirms:
            error_s = report.fired_s - sent.pulse.fire_s
            if abs(error_s) <= self._services.confirm_s:
                timed = {"onset": trial.onset + error_s, "onset_source": "driver", "fire_error_ms": 1e3 * error_s}
                return trial.replace(status="delivered", **timed)
        return trial

    def _restore_stages(self) -> None:
        sequence, control, (before, *begun) = self._sequence, self._services.control, self._history.stages
        self._apply_changes(before)
        for place, past in enumerate(begun):
            # Version 0.1 went on after results that now end a session.
            if not (past.turn and past.turn.why == "repeat") and (end := sequence.end()):
                sequence.course.number = begun[-1].number
                sequence.current = StageRun(self._services, sequence.current.stage)
                control.retry = partial(control.end, end.stop_reason, end.detail)
                return
            self._enter(past, paused=self._history.stages[place].paused)
            self._apply_changes(past)
            own = _visits(past, begun)
            if past is own[-1]:
                left_early = past is begun[-1] or begun[place + 1].turn is not None
                self._restore_stage(sequence.current, own, over=past.result is not None or not left_early)

    def _enter(self, past: StageHistory, *, paused: bool) -> None:
        services, sequence, control = self._services, self._sequence, self._services.control
        run = sequence.run_for(past.turn)
        if rest := services.calibrator.unfitted_rest(run.stage):
            services.channels.restore(self._reasons(past.bad))
            Refitting(services, run.stage, run.take, rest).restore()
        if past.turn:
            control.paused = paused
        else:
            control.unpause()
        control.retry = None
        sequence.enter(run, past.turn)
        if past.released:
            control.unpause()

    def _restore_stage(self, run: StageRun, visits: list[StageHistory], *, over: bool) -> None:
        services, past = self._services, visits[-1]
        if isinstance(run, Calibrating) and past.fitted:
            self._calibrations += 1
            self._bad_when_fitted = frozenset(self._reasons(past.bad_when_fitted))
            run.restore(self._stored.rest(self._calibrations), self._bad_when_fitted)
        elif isinstance(run, Calibrating):
            services.control.retry = run.begin
        elif isinstance(run, Resting):
            run.restore(sum(each.unpaused_samples for each in visits))
        elif isinstance(run, Stimulating):
            services.channels.restore(self._reasons(past.bad))
            measured = [services.log.excluded.get(each.attempt, each) for each in services.log.trials]
            own = [each for each in measured if (each.stage, each.take) == (past.number, past.take)]
            run.restore([each for each in own if each.given and each.reason != UNASKED], self._epoch, over=over)
            if past.estimate:
                services.latest.best = past.estimate.best
                services.latest.curve = past.estimate.curve or services.latest.curve
            services.control.retry = run.continue_after_resume
        if over:
            self._finish(run, past)

    def _finish(self, run: StageRun, past: StageHistory) -> None:
        services, result = self._services, past.result or self._derive_result(run, past)
        run.done, services.control.retry = True, None
        self._sequence.hand_on(result)
        self._sequence.current = StageRun(services, run.stage, run.take)
        self._sequence.current.done = True

    def _derive_result(self, run: StageRun, past: StageHistory) -> StageResult:
        """Version 0.1 recorded none. Its estimate stands, and the rest follows from the stage's trials."""
        if isinstance(run, Stimulating):
            run.plan_again()
        result = run.result().replace(ended_s=past.ended_s)
        if past.estimate:
            result = result.replace(best=past.estimate.best)
        self._missing.append(result)
        return result

    def _apply_changes(self, past: StageHistory) -> None:
        for text, while_waiting in past.changes:
            try:
                self._engine.change(text, min(past.number + while_waiting, len(self._sequence.stages)))
            except InputError as error:
                onset = self._services.feed.signal.onset
                self._missing.append(Event(kind="warning", text=f"`set {text}` does not hold: {error}", onset=onset))

    def _restore_bad_channels(self) -> None:
        """A kill may have come between a calibration's result and the list of the channels that it found bad."""
        services = self._services
        recorded, calibration = self._reasons(self._history.stages[-1].bad), services.calibrator.calibration
        found = calibration.bad if calibration else {}
        reasons = {index: reason for index, reason in found.items() if index not in self._bad_when_fitted} | recorded
        services.channels.restore(reasons)
        if reasons != recorded:
            labels = services.feed.stream.channels
            self._missing.append(BadChannels(reasons={labels[index]: reasons[index] for index in sorted(reasons)}))

    def _reasons(self, reasons: Reasons) -> dict[int, str]:
        labels = self._services.feed.stream.channels
        return dict(self._named_bad) if reasons is None else {labels.index(key): why for key, why in reasons.items()}

    def _epoch(self, trial: Trial, before_s: float, after_s: float) -> Epoch:
        signal = self._services.feed.signal
        start, zero, stop = signal.span(trial.onset * signal.stream.rate_hz, before_s, after_s)
        start, bad = max(0, start), frozenset(self._reasons(self._history.bad_at[trial.attempt]))
        return Epoch(self._stored.read(start, stop).T, signal.stream, zero - start, bad, trial.attempt)
