"""The way that a session takes through its stages, which the operator may change."""

from typing import Literal

from closedloop.core.model import Model
from closedloop.core.records import SKIPPED, Event, StageResult, Summary
from closedloop.core.responses import Outcome

CUT_SHORT = ("interrupted", "stopped", "fault", "budget", "bad_input", "source_ended")
"""The stop reasons of a session that ended in the middle of a stage."""


class Turn(Model):
    """A record that comes before a `stage` event, if that stage is not simply the protocol's next."""

    type: Literal["turn"] = "turn"
    why: Literal["repeat", "return", "restart"]
    """The operator has repeated the stage; or a stage that a repeat had set aside returns; or it restarts, because its
    target has changed meanwhile."""
    stage: int
    """The number of the stage that begins."""
    take: int
    """The take that begins or goes on."""


class Course:
    """Which stage has begun last, and what has become of each take."""

    def __init__(self) -> None:
        self.number = self.reached = 0
        """Of the stage that has begun last, and of the furthest; 0 before the start."""
        self.take = 1
        self.turn: Turn | None = None
        """By which that stage began."""
        self.outcomes: dict[tuple[int, int], Outcome] = {}
        """By stage and take. One is `cut off` until it has its result."""
        self._announced: Turn | None = None

    def takes(self, number: int) -> int:
        """How often that stage has begun from its start."""
        return max((take for stage, take in self.outcomes if stage == number), default=0)

    def begin(self, turn: Turn | None) -> None:
        if turn is None:
            self._complete()
        self.number, self.take = (turn.stage, turn.take) if turn else (self.reached + 1, 1)
        self.reached, self.turn = max(self.reached, self.number), turn
        self.outcomes[self.number, self.take] = "cut off"

    def finish(self, result: StageResult) -> None:
        self.outcomes[result.stage, result.take] = "skipped" if result.stop_reason == SKIPPED else "completed"

    def follow(self, entry: object) -> None:
        """Any entry of a journal."""
        # A kill may come between a turn and its event, and then the turn was not taken.
        announced, self._announced = self._announced, entry if isinstance(entry, Turn) else None
        match entry:
            case Event(kind="stage"):
                self.begin(announced)
            case StageResult():
                self.finish(entry)
            case Summary() if not entry.stages and entry.stop_reason not in CUT_SHORT:
                self._complete()

    def _complete(self) -> None:
        """Version 0.1 recorded no results."""
        if self.outcomes.get((self.number, self.take)) == "cut off":
            self.outcomes[self.number, self.take] = "completed"
