"""One planned pulse: what it waits for, and its command when the moment has come."""

from closedloop.core.messages import DriverState, Prepare, Pulse, Standby
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.engine.emg_watch import AFTER_S, WAITING_FOR_EMG, EmgWatch
from closedloop.engine.gating import Gating
from closedloop.engine.measuring import Measuring
from closedloop.engine.services import Services
from closedloop.planners.base import Plan
from closedloop.stages.ages import LOOK_AHEAD_S
from closedloop.stages.resolved import ResolvedStage

_BLOCK_SLACK_S = 0.001
_STANDBY_S = 0.008  # longer than one library call of the slow path, which then has stood aside


def for_driver(services: Services, target: Target, pattern: Pattern | None) -> tuple[Target, Pattern | None]:
    """Of a coil that is moved by hand, the driver sets only the intensity."""
    if not services.placing.settings.by_hand:
        return target, pattern
    return Target(intensity=target.intensity), pattern and pattern.moved_to(Target())


class NextPulse:
    """Everything that can hold a planned pulse back, in the order in which the operator is told of it."""

    def __init__(
        self,
        services: Services,
        stage: ResolvedStage,
        plan: Plan,
        due_s: float,
        gating: Gating,
        measuring: Measuring,
        emg_watch: EmgWatch,
    ) -> None:
        """`stage` is the trial's condition."""
        self._services, self._feed = services, services.feed
        self._arming, self._pacing = services.arming, services.pacing
        self._stage, self.plan, self.due_s = stage, plan, due_s
        self._gating, self._measuring, self._emg_watch = gating, measuring, emg_watch
        self.pattern = services.results.pattern(stage, plan.target)
        self.refusal = self._pacing.target_refusal(plan.target) or self._pacing.pattern_refusal(
            self.pattern, stage.pattern.nerve_offset_s
        )
        """Why the limits forbid it. It is then recorded as refused at its moment, and never sent."""
        self._sent_target, self._sent_pattern = for_driver(services, plan.target, self.pattern)
        self.waiting_for = "the interval"
        self.ready_s = self._feed.now_s
        """Since when only the gates and the stimulator have held it back."""
        self._last_state: DriverState | None = self._arming.driver
        self._prepared = False

    def ask_again(self) -> None:
        """The driver's last state is no longer about this pulse."""
        self._last_state, self._prepared = self._arming.driver, False

    def advance(self, new_samples: int) -> Pulse | None:
        """The command, if this is its moment."""
        self._prepare()
        if wait := self._long_wait():
            self.waiting_for, self.ready_s = wait, self._feed.now_s
            return None
        return self._decide() if new_samples else None

    def _prepare(self) -> None:
        """Once for each state from the driver that does not say that it is ready."""
        arming, state = self._arming, self._arming.driver
        if self._services.device.prepares and arming.armed and state is not self._last_state and not self.refusal:
            self._last_state = state
            target, pattern = self._sent_target, self._sent_pattern
            self._prepared = bool(state and (state.ready, state.ready_pattern) == (target, pattern))
            if not self._prepared:
                self._services.outbox.emit(Prepare(token=arming.token, target=target, pattern=pattern))

    def _long_wait(self) -> str:
        control = self._services.control
        if control.paused:
            return "the operator to resume"
        if control.stage_change:
            return "the change of stage"
        if not self._arming.armed:
            return "the operator to arm"
        return self.plan.waits_for or ("the interval" if self._feed.now_s < self.due_s - 0.25 else "")

    def _decide(self) -> Pulse | None:
        feed, timing = self._feed, self._stage.timing
        if bad := self._measuring.required_channels & feed.signal.bad:
            label = feed.stream.channels[min(bad)]
            self._services.control.end("bad_input", f"{label} is a bad channel, and the protocol cannot do without it")
            return None
        if feed.now_s - self.ready_s > timing.stall_s:
            self._arming.disarm(f"no pulse for {timing.stall_s:g} s, waiting for {self.waiting_for}")
            return None
        # Later than this, the next block can decide, with fresher data.
        latest_s = feed.now_s + timing.lead_s + min(feed.signal.block_s + _BLOCK_SLACK_S, LOOK_AHEAD_S)
        moment = self._moment(latest_s + _STANDBY_S)
        if isinstance(moment, str):
            self.waiting_for = moment
        elif moment <= latest_s:
            return self._command(moment)
        else:
            self._services.outbox.emit(Standby(fire_s=moment, target=self._sent_target))
        return None

    def _moment(self, until_s: float) -> float | str:
        """When the pulse could be given, if before `until_s`; else what it waits for."""
        fire_s = max(self._feed.now_s + self._stage.timing.lead_s, self.due_s)
        if fire_s > until_s:
            return "the interval"
        if wait := self._wait_for_coil() or self._wait_for_signals():
            return wait
        moment = self._gating.offer(fire_s, until_s, fire_s - max(self.due_s, self.ready_s))
        if not isinstance(moment, str) and (too_soon := self._pacing.too_soon(moment, self.plan.target, self.pattern)):
            return f"the safety limits: {too_soon}"
        return moment

    def _wait_for_coil(self) -> str:
        placing = self._services.placing
        if placing.settings.by_hand and not self.refusal:
            if wait := placing.waiting_for():
                return wait
            if refusal := self._pacing.place_refusal(placing.held(self.plan.target) or self.plan.target):
                return f"the coil to come within the limits: {refusal}"
        if self._services.device.prepares and not (self._prepared or self.refusal):
            return (self._last_state and self._last_state.waiting_for) or "the stimulator"
        return ""

    def _wait_for_signals(self) -> str:
        for signal in self._feed.signals:
            if not signal.is_clean(self._measuring.before_s):
                return "samples without gaps or invalid values"
        if self._emg_watch.pending and self.due_s - self._pacing.last_s > AFTER_S[1] + LOOK_AHEAD_S:
            return WAITING_FOR_EMG
        return self._measuring.waiting_for()

    def _command(self, fire_s: float) -> Pulse:
        log, stage = self._services.log, self._stage
        log.attempts += 1
        return Pulse(
            id=log.attempts,
            token=self._arming.token,
            fire_s=fire_s,
            deadline_s=fire_s + stage.timing.tolerance_s,
            target=self._sent_target,
            sham=self._gating.sham and stage.sham_by == "driver",
            pattern=self._sent_pattern,
            nerve_s=stage.pattern.nerve_offset_s,
            held=self._services.placing.held(self.plan.target),
        )
