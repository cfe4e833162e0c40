"""A stage's trials as its planner is to see them: without those left out, and as they were last scored."""

from closedloop.core.records import Trial
from closedloop.engine.measuring import Measuring
from closedloop.engine.trials import TrialLog
from closedloop.stages.scores import Score, Scores


class GivenTrials:
    """The trials that a stage has given, and their scores from a measure that learns."""

    def __init__(self, log: TrialLog, measuring: Measuring, *, as_held: bool) -> None:
        """Without `as_held`, a pose that a hand came near to stands as it was asked for."""
        self._log, self._measuring, self._as_held = log, measuring, as_held
        self.trials: list[Trial] = []
        """As they were measured, also those that the operator has left out since."""
        self.revised = False
        """The operator has left one out or taken one back, and no job has been started to score them again."""
        self._left_out: frozenset[int] = frozenset()
        """Those that the measures know to be left out."""
        self._scores: Scores = {}
        self._scored: dict[int, tuple[Score, Trial]] = {}

    def __len__(self) -> int:
        return len(self.trials)

    def view(self) -> tuple[list[Trial], frozenset[int]]:
        """For `scored`, which runs on the slow path while the operator may leave out more."""
        left_out = frozenset(trial.attempt for trial in self.trials if trial.attempt in self._log.excluded)
        return self._log.revised(self.trials), left_out

    def scored(self, trials: list[Trial], left_out: frozenset[int]) -> tuple[Scores, list[Trial]]:
        """On the slow path: the scores that have changed, for `take`; and the trials with their scores."""
        changed = self._measuring.leave_out(left_out) if left_out != self._left_out else {}
        self._left_out, scores = left_out, self._scores | changed
        trials = [self._with(trial, scores.get(trial.attempt)) for trial in trials]
        return changed, trials if self._as_held else [trial.as_asked() for trial in trials]

    def take(self, scores: Scores) -> None:
        self._scores = self._scores | scores
        self._log.rescored |= {str(attempt): score.response for attempt, score in scores.items()}

    def _with(self, trial: Trial, score: Score | None) -> Trial:
        if score is None or not trial.accepted:
            return trial
        if self._scored.get(trial.attempt, (None,))[0] is not score:  # copying them all would slow a long stage
            self._scored[trial.attempt] = score, score.applied_to(trial)
        return self._scored[trial.attempt][1]
