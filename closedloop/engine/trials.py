"""The session's trials so far, and the latest estimates from them."""

from collections.abc import Iterable

from closedloop.core.errors import InputError
from closedloop.core.records import EXCLUDED, Best, Curve, MapResult, Revision, StageResult, Threshold, Trial
from closedloop.core.recruitment import Recruitment
from closedloop.core.target import Target
from closedloop.engine.outbox import Outbox
from closedloop.planners.base import Plan

_ALL_SCORES_UP_TO = 200


class TrialLog:
    """Every attempt gets its number here, and its row."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self.attempts = 0
        self.trials: list[Trial] = []
        self.excluded: dict[int, Trial] = {}
        """By attempt, those that the operator has left out, as they were measured."""
        self.rescored: dict[str, float] = {}
        """By attempt, each response under the last template of a measure that learns."""
        self.last_target = Target()
        """Of the last pulse that was planned."""

    def record(self, trial: Trial) -> None:
        self.trials.append(trial)
        self._outbox.emit(trial)

    def rescored_in_brief(self) -> dict[str, float]:
        """For the record after each pulse. Of very many, only those that differ from their trial's own response."""
        if len(self.rescored) <= _ALL_SCORES_UP_TO:
            return dict(self.rescored)
        own = {str(trial.attempt): trial.response for trial in self.trials}
        return {attempt: response for attempt, response in self.rescored.items() if response != own.get(attempt)}

    def find(self, attempt: int) -> Trial:
        if trial := next((each for each in self.trials if each.attempt == attempt), None):
            return trial
        raise InputError(f"there is no trial {attempt}")

    def exclude(self, attempt: int, reason: str) -> None:
        trial = self.find(attempt)
        if not trial.accepted:
            raise InputError(f"trial {attempt} {'is left out already' if trial.excluded else 'was not accepted'}")
        self.excluded[attempt] = trial
        self._revise(trial.replace(accepted=False, response=None, reason=f"{EXCLUDED}: {reason}"))

    def include(self, attempt: int, reason: str) -> None:
        """The reason stays on the record, with the command."""
        if attempt not in self.excluded:
            raise InputError(f"trial {attempt} was not left out by the operator")
        self._revise(self.excluded.pop(attempt))

    def revised(self, trials: list[Trial]) -> list[Trial]:
        """Those trials as they are now."""
        return [self.find(each.attempt) if each.attempt in self.excluded else each for each in trials]

    def _revise(self, trial: Trial) -> None:
        revision = Revision(trial=trial)
        self.trials = revision.applied_to(self.trials)
        self._outbox.emit(revision)


class Latest:
    """The last of each kind of result, also from a stage that is still running. Later stages never read these."""

    def __init__(self) -> None:
        self.best: Best | None = None
        self.curve: Curve | None = None
        self.map: MapResult | None = None
        self.threshold: Threshold | None = None
        self.recruitment: dict[int, Recruitment] = {}
        """By stage."""

    def take_result(self, result: StageResult) -> None:
        """What a stage hands on replaces what it had so far."""
        self.best, self.threshold = result.best or self.best, result.threshold or self.threshold
        if result.map:
            self.map, self.curve = result.map, result.map.curve
        if result.recruitment:
            self.recruitment[result.stage] = result.recruitment

    def keep_only(self, results: Iterable[StageResult]) -> None:
        """After a skip, nothing is kept but what stages have handed on."""
        best, curve = self.best, self.curve
        self.best = self.curve = self.map = self.threshold = None
        self.recruitment = {}
        for result in results:
            if result.stage:
                self.take_result(result)
        if best and self.best and best.response == self.best.response:
            self.curve = curve

    def redraw(self, old: StageResult, new: StageResult) -> None:
        """A finished stage's map or curve has changed."""
        if old.map and old.map == self.map:
            if self.curve == old.map.curve:
                self.curve = new.map.curve if new.map else None
            self.map = new.map
        self.recruitment.pop(old.stage, None)
        if new.recruitment:
            self.recruitment[new.stage] = new.recruitment

    def take_plan(self, plan: Plan) -> None:
        self.best, self.curve = plan.best or self.best, plan.curve or self.curve
        self.map, self.threshold = plan.map or self.map, plan.threshold or self.threshold
        if plan.recruitment:
            self.recruitment[plan.recruitment.stage] = plan.recruitment
