"""The trial cycle: plan, wait, command, measure, plan again. One pulse is in flight at a time."""

import math
from collections.abc import Callable

import numpy as np

from closedloop.core.messages import Pulse, PulseReport
from closedloop.core.records import Estimate, StageResult, Trial, Values
from closedloop.core.status import Level, Manual
from closedloop.core.target import Target
from closedloop.engine.attempt import Attempt
from closedloop.engine.emg_watch import WAITING_FOR_EMG, EmgWatch
from closedloop.engine.gating import Gating
from closedloop.engine.given import GivenTrials
from closedloop.engine.io import Job
from closedloop.engine.measuring import Measuring
from closedloop.engine.next_pulse import NextPulse
from closedloop.engine.planning import Planning
from closedloop.engine.services import Services
from closedloop.engine.stage import StageRun
from closedloop.gates.base import BaseGate
from closedloop.planners.base import Plan
from closedloop.protocol.resolve import naming
from closedloop.stages.epoch import Epoch
from closedloop.stages.prose import pattern_in_words
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores

_MOST_REFUSED = 20
_SHORT_BLOCK_S = 0.005


class Stimulating(StageRun):
    """A stage that gives pulses."""

    def __init__(self, services: Services, stage: ResolvedStage, take: int = 1) -> None:
        super().__init__(services, stage, take)
        self._feed, self._arming, self._pacing = services.feed, services.arming, services.pacing
        self.planning = Planning(stage, services)
        with naming(stage.label):
            self._gating = Gating(stage, services, self._generator(2))
            self._measuring = Measuring(stage, services.feed)
        self.columns = [*self._gating.columns, *self.planning.planner.columns, *self._measuring.columns]
        self.columns += services.placing.columns
        services.channels.required |= self._measuring.required_channels
        self._rng = self._generator(0)
        self.given = GivenTrials(services.log, self._measuring, as_held=self.planning.planner.takes_any_pose)
        self._dealt = False
        """The next trial has its condition. After a resume it has none, until every pulse is counted."""
        self._next: NextPulse | None = None
        self._last_plan: Plan | None = None
        self._awaits_plan = False
        self._variant, self._trials_at_plan = stage.variants[0], 0
        """The condition that the plan was made for, and the number of this stage's trials then."""
        self._pulses_at_plan = 0
        """The session's pulses then."""
        self._orders: object = None
        """The operator's, that the plan was made for."""
        self._hand = services.placing.state
        """The same, about the coil."""
        self._coil_values: Values = {}
        self._emg_watch = EmgWatch(services.feed)
        self._last_trial_is_in = False
        """Its last trial is in, and it is done once the muscles have been looked at."""
        unit = services.device.intensity_unit
        self.pattern_words = list(
            dict.fromkeys(filter(None, (pattern_in_words(each, unit) for each in stage.variants)))
        )
        self._commanded: Pulse | None = None
        """Sent in this step. It becomes an attempt in the next, so that nothing delays the command."""
        self._attempt: Attempt | None = None
        self._refused_in_a_row = 0

    def _generator(self, purpose: int) -> np.random.Generator:
        """Each take has an order of its own."""
        return self._services.rng(self.stage.number, purpose, *[self.take] * (self.take > 1))

    @property
    def pulses(self) -> int:
        return len(self.given)

    @property
    def busy(self) -> bool:
        return bool(self._commanded or self._attempt or self._awaits_plan)

    @property
    def watches_emg(self) -> bool:
        return self._emg_watch.pending

    @property
    def is_planned(self) -> bool:
        """Whether its next pulse has a target, and has not been commanded."""
        return bool(self._next) and not self.busy

    @property
    def gates(self) -> list[BaseGate]:
        return self._gating.gates

    @property
    def levels(self) -> list[Level]:
        return [*self._gating.levels(), *self._measuring.levels()]

    @property
    def counted(self) -> int:
        """The pulses so far that count towards its end."""
        extent = self.planning.planner.extent
        return round(self.progress * extent.most) if extent.repeats_rejected and extent.most else len(self.given)

    @property
    def next_intensity(self) -> float | None:
        """Of the strongest pulse in its next trial, if that is known."""
        results, planner, (low, high) = self._services.results, self.planning.planner, self.planning.intensities
        between_plans = None if self.stage.conditions else self._last_plan
        if plan := self._next.plan if self._next else between_plans:
            pattern = results.pattern(self._variant, plan.target)
            return max(each.intensity for each in (pattern.targets if pattern else [plan.target]))
        known = results.is_settled(self.stage) and not self.stage.conditions
        if known and self.stage.pattern.pulses > 1 and not planner.steered:
            return high
        return low if known or low == high or planner.own_intensities else None

    @property
    def manual(self) -> Manual | None:
        planner = self.planning.planner
        return planner.manual(self._given_or_sent()) if planner.orders else None

    def obey(self, action: str, text: str) -> None:
        self.planning.planner.obey(action, text, self._given_or_sent())

    def _given_or_sent(self) -> list[Target]:
        in_flight = [self._next.plan.target] if self._next and (self._commanded or self._attempt) else []
        return [*(trial.as_asked() for trial in self.given.trials), *in_flight]

    def result(self) -> StageResult:
        result, plan = super().result(), self._last_plan
        if plan is None:
            return result
        found = {"best": plan.best, "threshold": plan.threshold, "map": plan.map, "recruitment": plan.recruitment}
        return result.replace(stop_reason=plan.stop_reason, no_target=plan.no_target, **found)

    def result_so_far(self) -> StageResult:
        result, finds = super().result_so_far(), self.planning.planner.finds
        if not finds:
            return result
        found = result.threshold if finds == "threshold" else result.best
        if not (found and any(trial.accepted for trial in self.given.view()[0])):
            return result.replace(best=None, threshold=None, no_target="it was skipped before it had a result")
        doubted = found.replace(reliable=False, doubt="its stage was skipped before the end")
        return result.replace(**{"threshold" if finds == "threshold" else "best": doubted})

    def begin(self) -> None:
        outbox, best = self._services.outbox, self._services.results.place(self.stage)
        if best and not best.reliable:
            outbox.warn("this stage stimulates at an estimate that is not reliable", until="stage")
        for reason in dict.fromkeys(self._pacing.slower_than_asked(each.timing) for each in self.stage.variants):
            if reason:
                outbox.warn(reason, until="stage")
        self.planning.planner.begin(self._generator(1))
        self._gating.begin()
        self._dealt = True
        self._replan()

    def restore(self, given: list[Trial], epoch_of: Callable[[Trial, float, float], Epoch], *, over: bool) -> None:
        """In place of `begin`, with its pulses so far. Unless it is `over`, `continue_after_resume` follows."""
        services, self.given.trials = self._services, given
        scores = self._measuring.recall(given, epoch_of, services.calibrator.calibration, self._feed.signal.bad)
        self.given.take(scores)
        self.given.take(self.given.scored(*self.given.view())[0])
        self._rng.uniform(size=len(given))  # so that the intervals do not repeat the first ones
        self.planning.planner.begin(self._generator(1))
        if not over:
            self._gating.restore()

    def continue_after_resume(self) -> None:
        """Go on, now that every pulse of the last process is counted."""
        self._gating.deal_after(self.given.trials)
        self._dealt = True
        self._replan()

    def continue_after_repeat(self) -> None:
        self._gating.restore()
        self._gating.resume()
        self.planning.planner.cancel_orders()
        if self._dealt:
            self._replan()
        else:
            self.continue_after_resume()

    def plan_again(self) -> None:
        """For its `result`, if the record has none."""
        self._last_plan = self.planning.planner.plan(self.given.scored(*self.given.view())[1], self.stage.variants[0])

    def interrupt(self) -> None:
        self._open_attempt()
        if self._attempt:
            self._attempt.interrupt()

    def resume(self, unrecorded: list[Trial]) -> None:
        self.given.trials += unrecorded
        if self._next:
            self._next.due_s = self._next.ready_s = -math.inf
        self._gating.resume()
        self._emg_watch.forget()

    def report(self, report: PulseReport) -> None:
        self._open_attempt()
        if self._attempt:
            self._attempt.report(report)

    def advance(self, new_samples: int) -> None:
        self._open_attempt()
        if self._orders and (self._services.control.paused or not self._arming.armed):
            self.planning.planner.cancel_orders()
        if self._emg_watch.pending or self._last_trial_is_in:
            self._look_at_emg()
        # With short blocks the upkeep waits until after the decision, and skips a block that has something to send.
        short = self._feed.signal.block_s < _SHORT_BLOCK_S
        if new_samples and not short:
            self._gating.update()
        self._cycle(new_samples)
        if new_samples and short and not self._services.outbox.outputs:
            self._gating.update()

    def _look_at_emg(self) -> None:
        control = self._services.control
        if not (self._attempt and self._attempt.unreported) and (finding := self._emg_watch.finding()):
            control.hold_for(finding)
        if self._last_trial_is_in:
            self.waiting_for = "the operator to resume" if control.hold else WAITING_FOR_EMG
            self.done = not (self._emg_watch.pending or control.hold)

    def _cycle(self, new_samples: int) -> None:
        if self._attempt:
            self.waiting_for = self._attempt.waiting_for
            self._attempt.advance()
        elif self._next and self._plan_is_stale():
            self._replan()
        elif self._next:
            # Only what must precede the command is done here. The attempt is opened at the next input.
            self._commanded, self.waiting_for = self._next.advance(new_samples), self._next.waiting_for
            if self._commanded and self._next.refusal:
                self.report(PulseReport(id=self._commanded.id, status="refused", reason=self._next.refusal))
            elif self._commanded:
                self._services.outbox.emit(self._commanded)
                self._coil_values = self._services.placing.values() if self._feed.coil.present else {}
            elif new_samples:
                self._services.placing.sample_calm_eeg()

    def _plan_is_stale(self) -> bool:
        """The condition, a setting or an order has changed, or pulses have come to light that it does not know of."""
        changed = self.given.revised or self._variant is not self.stage.variants[self._gating.variant]
        changed |= self._orders is not self.planning.planner.orders or self._hand is not self._services.placing.state
        return changed or self._trials_at_plan < len(self.given) or self._pulses_at_plan != self._pacing.pulses

    def _open_attempt(self) -> None:
        if pulse := self._commanded:
            values = self._gating.states(pulse.fire_s) | (self._next.plan.values if self._next else {})
            self._commanded, values = None, values | self._coil_values
            self._emg_watch.follow(pulse.fire_s, pulse.duration_s or None, self._variant.condition)
            self._attempt = Attempt(self._services, pulse, self._variant, values, self._measuring, self._close_attempt)

    def _close_attempt(self, trial: Trial) -> None:
        log, trial = self._services.log, trial.replace(take=self.take)
        if self._next:
            plan = self._next.plan
            trial = trial.replace(asked=plan.target if self.stage.coil.by_hand else None)
            if plan.left_out and trial.accepted:
                trial = trial.replace(accepted=False, response=None, reason=plan.left_out)
            self._next.ask_again()
        if self._attempt and self._attempt.rescored:
            self.given.take(self._attempt.rescored)
        self._attempt = None
        log.record(trial)
        if trial.pattern and not trial.given:
            self._emg_watch.withdraw()
        self._refused_in_a_row = 0 if trial.given else self._refused_in_a_row + 1
        if trial.given:
            self.given.trials.append(trial)
            self._gating.spent()
            self._replan()
        elif self._refused_in_a_row % _MOST_REFUSED == 0:
            self._arming.disarm(f"{_MOST_REFUSED} pulses in a row came too late; raise timing.lead_s")

    def _replan(self) -> None:
        services, planner = self._services, self.planning.planner
        (given, left_out), self.given.revised = self.given.view(), False
        variant = self._variant = self.stage.variants[self._gating.variant]
        self._orders, self._hand = planner.orders, services.placing.state
        if variant.coil.by_hand:
            coil = variant.coil.replace(range_deg=self._hand.range_deg)
            variant = variant.replace(coil=coil, declined=self._hand.declined)
        variant = variant.replace(orders=planner.orders) if planner.orders else variant
        calibration, bad = services.calibrator.calibration, self._feed.signal.bad
        self._next, self._awaits_plan, self._trials_at_plan = None, True, len(given)
        self.waiting_for = "the next target"

        def work() -> tuple[Scores, Plan]:
            self._measuring.prepare(calibration, bad)
            changed, trials = self.given.scored(given, left_out)
            return changed, planner.plan(trials, variant)

        def adopt(outcome: tuple[Scores, Plan]) -> None:
            self.given.take(outcome[0])
            if self.given.revised:  # it must not end the stage by a trial that has just been left out
                self._replan()
            else:
                self._adopt(outcome[1])

        services.jobs.submit("the planner", work, adopt, self._abort, is_plugin=planner.is_plugin)

    def _abort(self, job: Job) -> None:
        self._awaits_plan = False
        self._services.control.abort(job, self._replan)

    def _adopt(self, plan: Plan) -> None:
        services, pacing, timing = self._services, self._pacing, self._variant.timing
        self._awaits_plan, self._last_plan, self.progress = False, plan, min(1.0, plan.progress)
        services.latest.take_plan(plan)
        if plan.best:
            found = Estimate(pulses=pacing.pulses, best=plan.best, curve=plan.curve, surface=plan.surface)
            services.outbox.emit(found.replace(rescored=services.log.rescored_in_brief()))
        self._pulses_at_plan = pacing.pulses
        if plan.stop_reason:
            self._last_trial_is_in = self._emg_watch.pending or bool(services.control.hold and self.pattern_words)
            self.done = not self._last_trial_is_in
        elif spent := pacing.budget_refusal(services.results.pattern(self._variant, plan.target)):
            services.control.end("budget", spent, self._replan)
        else:
            due_s = pacing.last_s + max(pacing.wait_s(timing) + self._rng.uniform(0, timing.jitter_s), plan.break_s)
            self._next = NextPulse(services, self._variant, plan, due_s, self._gating, self._measuring, self._emg_watch)
            services.log.last_target = plan.target
            services.placing.ask(plan.target)
            self._gating.aim(plan.phase_deg)
