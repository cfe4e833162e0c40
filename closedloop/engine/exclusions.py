"""Trials that the operator leaves out or takes back, and the scores and curves that change with them."""

from collections.abc import Callable

from closedloop.core.errors import InputError
from closedloop.core.records import StageResult
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure
from closedloop.engine.sequence import StageSequence
from closedloop.engine.services import Services
from closedloop.engine.stimulating import Stimulating
from closedloop.planners.base import Plan
from closedloop.stages.scores import Scores


class Exclusions:
    """Changes the trial at once, and has the other trials of its stage scored again on the slow path."""

    def __init__(self, services: Services, sequence: StageSequence) -> None:
        self._services, self._sequence = services, sequence
        self._runs: list[Stimulating] = []
        """The stages whose trials have changed, until they are scored again."""
        self._scoring: set[Stimulating] = set()

    @property
    def busy(self) -> bool:
        """Whether ending the session now would leave scores that still depend on a trial which is left out."""
        return any(map(self._is_outdated, self._runs))

    def exclude(self, text: str) -> None:
        """`text` is the trial's number and a reason."""
        self._revise(self._services.log.exclude, text)

    def include(self, text: str) -> None:
        self._revise(self._services.log.include, text)

    def review(self) -> None:
        """Called at each step. The running stage scores its own trials, when it plans its next pulse."""
        if not self._runs:
            return
        self._runs = list(filter(self._is_outdated, self._runs))
        for run in self._runs:
            running = run is self._sequence.current and not (run.done or self._services.control.ending)
            if run.given.revised and not (run in self._scoring or running or run.busy):
                self._score_again(run)

    def _is_outdated(self, run: Stimulating) -> bool:
        return run.given.revised or run in self._scoring

    def _revise(self, change: Callable[[int, str], None], text: str) -> None:
        number, _, reason = " ".join(text.split()).partition(" ")
        if not (number.isdecimal() and reason):
            raise InputError("give the trial's number and a reason, such as: 12 the coil slipped")
        if self._services.control.ending:
            raise InputError("the session is ending")
        trial = self._services.log.find(int(number))
        change(trial.attempt, reason)
        if isinstance(run := self._sequence.begun[trial.stage, trial.take], Stimulating):
            run.given.revised = True
            self._runs.append(run)

    def _score_again(self, run: Stimulating) -> None:
        result, view = self._result_of(run), run.given.view()
        has_curve = bool(result and (result.map or result.recruitment))
        run.given.revised = False
        self._scoring.add(run)

        def work() -> tuple[Scores, Plan | None]:
            changed, trials = run.given.scored(*view)
            return changed, run.planning.planner.plan(trials, run.stage.variants[0]) if has_curve else None

        def adopt(outcome: tuple[Scores, Plan | None]) -> None:
            self._scoring.discard(run)
            run.given.take(outcome[0])
            self._update_result(run, outcome[1])

        def failed(job: Job) -> None:
            self._scoring.discard(run)
            self._services.control.fail(describe_failure(job))

        self._services.jobs.submit("scoring again", work, adopt, failed)

    def _result_of(self, run: Stimulating) -> StageResult | None:
        result = self._services.results.by_stage.get(run.stage.number)
        return result if result and result.take == run.take else None

    def _update_result(self, run: Stimulating, plan: Plan | None) -> None:
        """A map or a curve is drawn again. A target or a threshold may be in use, so only a repeat replaces it."""
        services, result = self._services, self._result_of(run)
        if result and plan:
            revised = result.replace(map=plan.map, recruitment=plan.recruitment)
            services.results.add(revised)
            services.outbox.emit(revised)
            services.latest.redraw(result, revised)
        if result and (result.best or result.threshold):
            services.outbox.warn(
                f"{run.stage.label} has handed on its result; only a repeat changes that", until="stage"
            )
