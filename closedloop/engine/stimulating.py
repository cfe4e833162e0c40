"""The trial cycle: plan, wait, command, measure, plan again. One pulse is in flight at a time."""

import math

from closedloop.core.errors import InputError
from closedloop.core.messages import DriverState, Prepare, Pulse, PulseReport, Standby
from closedloop.core.protocol import Config, Stage
from closedloop.core.records import Estimate, Trial
from closedloop.core.status import Level
from closedloop.engine.attempt import Attempt
from closedloop.engine.context import Context
from closedloop.engine.gating import Gating
from closedloop.engine.io import Job
from closedloop.engine.measuring import Measuring
from closedloop.engine.planning import check_timing, prepare_planner
from closedloop.engine.stage import StageRun
from closedloop.search.plan import Plan, Planner, rescored

_MOST_MISSED = 20
_GROSS_WINDOW_S = 0.5
_SHORT_BLOCK_S = 0.005
_LOOK_AHEAD_S = 0.02
_BLOCK_SLACK_S = 0.001
_STANDBY_S = 0.008  # longer than one library call of the slow path, which then has stood aside


class Stimulating(StageRun):
    _planner: Planner

    def __init__(self, context: Context, stage: Stage, number: int) -> None:
        super().__init__(context)
        self._make_planner, self.targets = prepare_planner(stage, context, context.rng(number, 1))
        self._stage, self._number = stage, number
        if refusal := self.dose_refusal(context.config):
            raise InputError(f"the target is not allowed: {refusal}")
        self._measuring = Measuring(stage, context)
        self._gating = Gating(stage, context, context.rng(number, 2))
        self.columns = [*self._gating.columns, *self._measuring.columns]
        context.vital |= self._measuring.needs
        self._rng = context.rng(number, 0)
        self._given: list[Trial] = []
        self._scores: dict[int, tuple[float, float]] = {}
        self._plan: Plan | None = None
        self._planning = False
        self._planned_with, self._planned_after = context.config, 0
        self._refusal = ""
        self._commanded: Pulse | None = None
        self._attempt: Attempt | None = None
        self._due_s = self._ready_s = -math.inf
        self._missed = 0
        self._answered: DriverState | None = None
        self._prepared = False

    @property
    def busy(self) -> bool:
        return bool(self._commanded or self._attempt or self._planning)

    @property
    def levels(self) -> list[Level]:
        return self._gating.levels()

    @property
    def dose(self) -> tuple[float, float]:
        """The intensity of its next pulse, and the highest that it may give."""
        low, high = self._context.config.intensity_span(self._stage)
        if self._stage.where == "best" and self._context.best and not self._awaits_search():
            low = high = self._context.best.intensity
        return self._plan.target.intensity if self._plan else self._given[-1].intensity if self._given else low, high

    def dose_refusal(self, config: Config) -> str:
        """Why the limits, as they stand now, forbid this stage at that protocol's pace; or an empty string."""
        context = self._context
        low, high = config.intensity_span(self._stage)
        if self._stage.where == "best" and context.best and not self._awaits_search():
            high = context.best.intensity
        elif context.threshold and self._stage.where in ("threshold", "best"):
            high = low  # a later staircase ends at the limits, and a later search is judged itself
        return context.pacing.dose_refusal(config, high)

    def check(self, config: Config) -> None:
        """Refuse a change of settings as it would have been refused at the start."""
        check_timing(self._stage, self._context, config)
        if refusal := self.dose_refusal(config):
            raise InputError(refusal)

    def _awaits_search(self) -> bool:
        searches = [n for n, each in enumerate(self._context.config.stages, 1) if each.where == "search"]
        return any(self._context.stages_done < number < self._number for number in searches)

    def begin(self) -> None:
        self._planner = self._make_planner()
        if reason := self._context.pacing.slower_than_asked(self._context.config):
            self._context.tell("warning", reason)
        self._gating.begin()
        self._replan()

    def interrupt(self) -> None:
        self._open_attempt()
        if self._attempt:
            self._attempt.interrupt()

    def resume(self, unrecorded: list[Trial]) -> None:
        self._given += unrecorded
        self._due_s = self._ready_s = -math.inf
        self._gating.resume()

    def report(self, report: PulseReport) -> None:
        self._open_attempt()
        if self._attempt:
            self._attempt.report(report)

    def advance(self, new_samples: int) -> None:
        self._open_attempt()
        # With short blocks the upkeep waits until after the decision, and skips a block that has something to send.
        short = self._context.signal.block_s < _SHORT_BLOCK_S
        if new_samples and not short:
            self._gating.update()
        self._cycle(new_samples)
        if new_samples and short and not self._context.outputs:
            self._gating.update()

    def _cycle(self, new_samples: int) -> None:
        if self._attempt:
            self.waiting_for = self._attempt.waiting_for
            self._attempt.advance()
        elif self._plan and self._plan_is_stale():
            self._replan()
        elif self._plan:
            self._prepare(self._plan)
            hold = self._hold()
            if hold:
                self.waiting_for, self._ready_s = hold, self._context.now_s
            elif new_samples:
                self._consider(self._plan)

    def _plan_is_stale(self) -> bool:
        """A setting has changed, a resumed session has found a pulse, or unasked discharges have spent the budget."""
        config, pacing = self._context.config, self._context.pacing
        changed = self._planned_with is not config or self._planned_after < len(self._given)
        return changed or pacing.pulses >= pacing.budget

    def _prepare(self, plan: Plan) -> None:
        """Once for each word of the driver's that does not say that it is ready."""
        context, state = self._context, self._context.arming.driver
        if context.device.prepares and context.arming.armed and state is not self._answered and not self._refusal:
            self._answered = state
            self._prepared = bool(state and state.ready == plan.target)
            if not self._prepared:
                context.emit(Prepare(token=context.arming.token, target=plan.target))

    def _hold(self) -> str:
        context = self._context
        if context.paused:
            return "the operator to resume"
        if not context.arming.armed:
            return "the operator to arm"
        return "the interval" if context.now_s < self._due_s - 0.25 else ""

    def _consider(self, plan: Plan) -> None:
        context, timing = self._context, self._context.config.timing
        if bad := self._measuring.needs & context.signal.bad:
            label = context.stream.channels[min(bad)]
            context.end("bad_input", f"{label} is a bad channel, and the protocol cannot do without it")
            return
        if context.now_s - self._ready_s > timing.stall_s:
            context.arming.disarm(f"no pulse for {timing.stall_s:g} s, waiting for {self.waiting_for}")
            return
        # Later than this, the next block can decide, with fresher data.
        latest_s = context.now_s + timing.lead_s + min(context.signal.block_s + _BLOCK_SLACK_S, _LOOK_AHEAD_S)
        moment = self._moment(plan, latest_s + _STANDBY_S)
        if isinstance(moment, str):
            self.waiting_for = moment
        elif moment <= latest_s:
            self._command(moment, plan)
        else:
            context.emit(Standby(fire_s=moment, target=plan.target))

    def _moment(self, plan: Plan, until_s: float) -> float | str:
        """When the pulse could be given, if before `until_s`; else what it waits for."""
        context = self._context
        fire_s = max(context.now_s + context.config.timing.lead_s, self._due_s)
        if fire_s > until_s:
            return "the interval"
        if context.device.prepares and not (self._prepared or self._refusal):
            return self._answered.waiting_for if self._answered and self._answered.waiting_for else "the stimulator"
        for signal in context.signals:
            if not signal.is_clean(self._measuring.before_s):
                return "samples without gaps or invalid values"
        if not self._stage.when and (artefact := context.gross_artefact(_GROSS_WINDOW_S)):
            return f"usable EEG: {artefact}"
        moment = self._gating.offer(fire_s, until_s, fire_s - max(self._due_s, self._ready_s))
        if not isinstance(moment, str) and (too_soon := context.pacing.too_soon(moment, plan.target)):
            return f"the safety limits: {too_soon}"
        return moment

    def _command(self, fire_s: float, plan: Plan) -> None:
        """Only what must precede the command. The attempt is opened at the next input."""
        context = self._context
        context.attempts += 1
        self._commanded = Pulse(
            id=context.attempts,
            token=context.arming.token,
            fire_s=fire_s,
            deadline_s=fire_s + context.config.timing.tolerance_s,
            target=plan.target,
            sham=self._gating.sham and self._stage.sham_by == "driver",
        )
        if self._refusal:
            self.report(PulseReport(id=context.attempts, status="refused", reason=self._refusal))
        else:
            context.emit(self._commanded)

    def _open_attempt(self) -> None:
        if pulse := self._commanded:
            states, self._commanded = self._gating.states(pulse.fire_s), None
            self._attempt = Attempt(self._context, pulse, self._number, states, self._measuring, self._close)

    def _close(self, trial: Trial) -> None:
        context = self._context
        if self._plan and self._plan.left_out and trial.accepted:
            trial = trial.replace(accepted=False, response=None, reason=self._plan.left_out)
        if self._attempt and self._attempt.rescored:
            self._scores = self._attempt.rescored
            context.rescored |= {str(attempt): response for attempt, (response, _) in self._scores.items()}
        self._attempt, self._prepared, self._answered = None, False, context.arming.driver
        context.record(trial)
        self._missed = 0 if trial.given else self._missed + 1
        if trial.given:
            self._given.append(trial)
            self._gating.spent()
            self._replan()
        elif self._missed % _MOST_MISSED == 0:
            context.arming.disarm(f"{_MOST_MISSED} pulses in a row came too late; raise timing.lead_s")

    def _replan(self) -> None:
        context, given, scores = self._context, tuple(self._given), self._scores
        config, calibration, bad = context.config, context.calibration, context.signal.bad
        self._plan, self._planning, self.waiting_for = None, True, "the next target"
        self._planned_with, self._planned_after = config, len(given)

        def work() -> Plan:
            self._measuring.prepare(calibration, bad)
            return self._planner.plan(rescored(given, scores), config)

        context.jobs.submit("the planner", work, self._adopt, self._abort)

    def _abort(self, job: Job) -> None:
        self._planning = False
        self._context.abort(job, self._replan)

    def _adopt(self, plan: Plan) -> None:
        context = self._context
        self._planning, self.progress = False, min(1.0, plan.progress)
        context.curve, context.map = plan.curve or context.curve, plan.map or context.map
        context.threshold = plan.threshold or context.threshold
        if plan.best:
            context.best = plan.best
            context.emit(
                Estimate(
                    pulses=context.pacing.pulses,
                    best=plan.best,
                    curve=plan.curve,
                    surface=plan.surface,
                    rescored=context.rescored,
                )
            )
        if plan.stop_reason:
            self.done, self.stop_reason = True, plan.stop_reason
            self._hand_on(plan)
        elif context.pacing.pulses >= context.pacing.budget:
            context.end("budget", f"the budget of {context.pacing.budget} pulses is spent", self._replan)
        else:
            wait_s = context.pacing.interval_s(context.config) + self._rng.uniform(0, context.config.timing.jitter_s)
            self._plan, self._ready_s, self._prepared = plan, context.now_s, False
            self._refusal, context.last_target = context.pacing.target_refusal(plan.target), plan.target
            self._gating.aim(plan.phase_deg)
            self._due_s = context.pacing.last_s + max(wait_s, plan.break_s)

    def _hand_on(self, plan: Plan) -> None:
        """What the stage's last plan means for the stages after it."""
        context = self._context
        for name, result in (("estimate", plan.best), ("threshold", plan.threshold)):
            if result:
                doubt = f"the {name} of stage {self._number} is not reliable: {result.doubt}"
                context.doubts[name] = "" if result.reliable else doubt
        if plan.best:
            context.no_target = plan.no_target and f"the search of stage {self._number} found none: {plan.no_target}"
        if plan.threshold:
            context.pacing.bind(plan.threshold.intensity)
