"""What every running stage has in common, and the two that only wait."""

from closedloop.core.errors import InputError
from closedloop.core.messages import PulseReport
from closedloop.core.records import SKIPPED, StageResult, Trial
from closedloop.core.status import Level, Manual
from closedloop.engine.services import Services
from closedloop.stages.resolved import ResolvedStage


class StageRun:
    """A stage being run. It is built, and so checked against the rig, before the session starts."""

    def __init__(self, services: Services, stage: ResolvedStage, take: int = 1) -> None:
        self._services, self.stage, self.take = services, stage, take
        self.done = False
        self.progress = 0.0
        self.waiting_for = ""

    @property
    def busy(self) -> bool:
        """Whether ending the session now would lose a record."""
        return False

    @property
    def watches_emg(self) -> bool:
        """Whether the EMG after its last pattern has yet to be looked at."""
        return False

    @property
    def levels(self) -> list[Level]:
        """What its gates are comparing just now."""
        return []

    @property
    def manual(self) -> Manual | None:
        return None

    def obey(self, action: str, text: str) -> None:
        """Take the operator's `pulse`, `target` or `accept`, or raise `InputError`."""
        raise InputError("this is no manual stage")

    def result(self) -> StageResult:
        """What it hands on, once it is done."""
        return StageResult(stage=self.stage.number, take=self.take, ended_s=self._services.feed.elapsed_s)

    def result_so_far(self) -> StageResult:
        """What it hands on if it is skipped."""
        return self.result().replace(stop_reason=SKIPPED)

    def begin(self) -> None:
        """Called once, when the stage's turn comes."""

    def continue_after_repeat(self) -> None:
        """It goes on after another stage, which the operator has repeated."""

    def advance(self, new_samples: int) -> None:
        """Called after every input."""

    def interrupt(self) -> None:
        """The stream has ended here, with the process."""

    def resume(self, unrecorded: list[Trial]) -> None:
        """Those pulses were commanded after the journal's end."""

    def report(self, report: PulseReport) -> None:
        """Take the driver's report of a pulse."""


class Resting(StageRun):
    """A rest. Its time does not run during a pause."""

    def __init__(self, services: Services, stage: ResolvedStage, take: int = 1) -> None:
        super().__init__(services, stage, take)
        self._needed = max(1, round((stage.duration_s or 0) * services.feed.stream.rate_hz))
        self._samples = 0
        self.waiting_for = "the rest to end"

    def restore(self, samples: int) -> None:
        """That much of it has passed."""
        self._samples = samples

    def advance(self, new_samples: int) -> None:
        if not self._services.control.paused:
            self._samples += new_samples
        self.progress = min(1.0, self._samples / self._needed)
        self.done = self._samples >= self._needed


class Waiting(StageRun):
    """The time before a stage is due. It runs during a pause too, as it does for the person."""

    def __init__(self, services: Services, stage: ResolvedStage, due_s: float) -> None:
        super().__init__(services, stage)
        self._due_s, self._shown_s = due_s, -1

    def advance(self, new_samples: int) -> None:
        left_s = self._due_s - self._services.feed.elapsed_s
        self.done, self.progress = left_s <= 0, min(1.0, 1 - left_s / (self.stage.after_s or 1))
        if (whole_s := max(0, round(left_s))) != self._shown_s:
            self._shown_s, self.waiting_for = (
                whole_s,
                f"{self.stage.label} to be due, in {whole_s // 60}:{whole_s % 60:02}",
            )
