"""The session's trials so far, and the latest estimates from them."""

from closedloop.core.records import Best, Curve, MapResult, Threshold, Trial
from closedloop.core.recruitment import Recruitment
from closedloop.core.target import Target
from closedloop.engine.outbox import Outbox
from closedloop.planners.base import Plan


class TrialLog:
    """Every attempt gets its number here, and its row."""

    def __init__(self, outbox: Outbox) -> None:
        self._outbox = outbox
        self.attempts = 0
        self.trials: list[Trial] = []
        self.rescored: dict[str, float] = {}
        """By attempt, each response under the last template of a measure that learns."""
        self.last_target = Target()
        """Of the last pulse that was planned."""

    def record(self, trial: Trial) -> None:
        self.trials.append(trial)
        self._outbox.emit(trial)


class Latest:
    """The last of each kind of result, also from a stage that is still running. Later stages never read these."""

    def __init__(self) -> None:
        self.best: Best | None = None
        self.curve: Curve | None = None
        self.map: MapResult | None = None
        self.threshold: Threshold | None = None
        self.recruitment: dict[int, Recruitment] = {}
        """By stage."""

    def take(self, plan: Plan) -> None:
        self.best, self.curve = plan.best or self.best, plan.curve or self.curve
        self.map, self.threshold = plan.map or self.map, plan.threshold or self.threshold
        if plan.recruitment:
            self.recruitment[plan.recruitment.stage] = plan.recruitment
