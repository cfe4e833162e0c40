"""One reading of a session's files, as the checks need it."""

from dataclasses import dataclass, field
from pathlib import Path

from closedloop.core.course import Course
from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.core.records import Event, Revision, StageResult, Summary, Threshold, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.io import Resume
from closedloop.session import journal
from closedloop.session.header import Header

_TEXTS = ("summary.json", "trials.tsv", "eeg.vmrk", "eeg.vhdr", "emg.vmrk", "emg.vhdr")


@dataclass(frozen=True)
class Sent:
    """A pulse's command."""

    pulse: Pulse
    thresholds: int
    """How many had been handed on by then."""
    run: int
    """How often the session had been resumed. Each run may have a clock of its own."""
    journal_s: float


@dataclass
class Record:
    """The journal's content. Each `journal_s` is how much EEG the journal had listed by then."""

    folder: Path
    header: Header
    texts: dict[str, str]
    """Of the small files that exist."""
    commands: list[Pulse] = field(default_factory=list)
    samples: dict[str, int] = field(default_factory=lambda: {"eeg": 0, "emg": 0})
    samples_at_last_trial: dict[str, int] = field(default_factory=lambda: {"eeg": 0, "emg": 0})
    sent: list[Sent] = field(default_factory=list)
    happenings: list[tuple[float, Trial | Event]] = field(default_factory=list)
    revisions: list[Trial] = field(default_factory=list)
    """Each time that the operator left a trial out or took it back, the trial as it then was."""
    calibrations: list[CalibrationReport] = field(default_factory=list)
    fitted: set[tuple[int, int]] = field(default_factory=set)
    """The stages, each with its take, during which a calibration was fitted."""
    thresholds: list[Threshold] = field(default_factory=list)
    summary: Summary | None = None
    course: Course = field(default_factory=Course)
    run: int = 0

    @property
    def finished(self) -> bool:
        """Whether its files were closed in order, which `summary.json` is the last sign of."""
        return "summary.json" in self.texts

    @property
    def journal_s(self) -> float:
        return self.samples["eeg"] / self.header.stream.rate_hz

    @property
    def trials(self) -> list[Trial]:
        """As they were measured."""
        return [each for _, each in self.happenings if isinstance(each, Trial)]

    @property
    def revised_trials(self) -> list[Trial]:
        last = {trial.attempt: trial for trial in self.revisions}
        return [last.get(trial.attempt, trial) for trial in self.trials]

    def take(self, entry: object) -> None:
        self.course.follow(entry)
        match entry:
            case journal.BlockEntry():
                self.samples["emg" if entry.emg else "eeg"] += entry.samples
            case Pulse():
                self.sent.append(Sent(entry, len(self.thresholds), self.run, self.journal_s))
            case Trial():
                self.happenings.append((self.journal_s, entry))
                self.samples_at_last_trial = dict(self.samples)
            case Event():
                self.happenings.append((self.journal_s, entry))
            case Revision():
                self.revisions.append(entry.trial)
            case CalibrationReport():
                self._take_calibration(entry)
            case StageResult(threshold=Threshold() as threshold):
                self.thresholds.append(threshold)
            case Summary():
                self.summary = entry
            case Resume():
                self.sent += [Sent(pulse, len(self.thresholds), self.run, self.journal_s) for pulse in entry.unrecorded]
                self.summary, self.run = None, self.run + 1

    def _take_calibration(self, report: CalibrationReport) -> None:
        self.calibrations.append(report)
        if self.course.outcomes.get(now := (self.course.number, self.course.take)) == "cut off":
            self.fitted.add(now)


def read_record(folder: Path, header: Header) -> Record:
    """In the reverse of the order of writing, so that a session that is still running agrees with itself."""
    try:
        paths = [folder / name for name in _TEXTS]
        texts = {path.name: path.read_text("utf-8-sig", "replace") for path in paths if path.is_file()}
        record = Record(folder, header, texts)
        for _, entry in journal.entries(folder / "events.jsonl"):
            record.take(entry)
        record.commands = journal.commands(folder / journal.COMMANDS_FILE)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    return record
