"""What every stage has in common, and the simplest one."""

from closedloop.core.messages import PulseReport
from closedloop.core.records import Trial
from closedloop.core.status import Level
from closedloop.engine.context import Context


class StageRun:
    """A stage being run. It is built, and so checked against the rig, before the session starts."""

    def __init__(self, context: Context) -> None:
        self._context = context
        self.done = False
        self.progress = 0.0
        self.waiting_for = ""
        self.stop_reason = ""

    @property
    def busy(self) -> bool:
        """Whether ending the session now would lose a record."""
        return False

    @property
    def levels(self) -> list[Level]:
        """What its gates are comparing just now."""
        return []

    def begin(self) -> None:
        """Called once, when the stage's turn comes."""

    def advance(self, new_samples: int) -> None:
        """Called after every input."""

    def interrupt(self) -> None:
        """The stream has ended here, with the process."""

    def resume(self, unrecorded: list[Trial]) -> None:
        """Those pulses were commanded after the journal's end."""

    def report(self, report: PulseReport) -> None:
        """The driver's word on a pulse."""


class Resting(StageRun):
    def __init__(self, context: Context, duration_s: float) -> None:
        super().__init__(context)
        self._needed = max(1, round(duration_s * context.stream.rate_hz))
        self._samples = 0
        self.waiting_for = "the rest to end"

    def advance(self, new_samples: int) -> None:
        if not self._context.paused:
            self._samples += new_samples
        self.progress = min(1.0, self._samples / self._needed)
        self.done = self._samples >= self._needed
