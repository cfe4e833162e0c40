"""Open a session folder, finished or not."""

from dataclasses import dataclass, field
from pathlib import Path

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.messages import Command, Pulse, PulseReport
from closedloop.core.records import Best, Event, Summary, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.attempt import interrupted_trial
from closedloop.engine.io import Estimate, Marker, Resume
from closedloop.session import brainvision, journal
from closedloop.session.header import Header, read_header


@dataclass(frozen=True)
class Session:
    folder: Path
    header: Header
    samples: int
    trials: list[Trial]
    """With any pulse that was in flight, if the daemon was killed."""
    events: list[Event]
    notes: list[tuple[float, str]]
    """The operator's: onset and text."""
    markers: list[tuple[float, str]]
    """From the marker stream: onset and text."""
    summary: Summary
    """Its `stop_reason` is `interrupted` if the session has no end."""

    calibration: CalibrationReport | None

    def read(self, start: int = 0, stop: int | None = None, *, emg: bool = False) -> Array:
        """`(samples, channels)` microvolts, exactly as the engine saw them; with `emg`, of the second stream."""
        stream = self.header.emg_stream if emg else self.header.stream
        if stream is None:
            raise InputError(f"{self.folder} has no second stream")
        path, channels = self.folder / ("emg.eeg" if emg else "eeg.eeg"), len(stream.channels)
        held = brainvision.count_samples(path, channels) if emg else self.samples
        stop = held if stop is None else min(stop, held)
        return brainvision.read_samples(path, channels, min(start, stop), stop)


@dataclass
class _Contents:
    """Gathers the journal's entries."""

    header: Header
    trials: list[Trial] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    notes: list[tuple[float, str]] = field(default_factory=list)
    markers: list[tuple[float, str]] = field(default_factory=list)
    in_flight: Trial | None = None
    best: Best | None = None
    summary: Summary | None = None
    calibration: CalibrationReport | None = None
    _samples: int = 0
    _stage: int = 0
    _zero_s: float = 0.0

    def take(self, at_s: float, entry: object) -> None:
        match entry:
            case journal.BlockEntry(emg=False):
                self._samples += entry.samples
                since_first_s = (self._samples - 1) / self.header.stream.rate_hz
                self._zero_s = entry.stamp_s - self.header.settings.eeg.delay_s - since_first_s
            case Event():
                self.events.append(entry)
                self._stage += entry.kind == "stage"
            case Command(action="note"):
                self.notes.append((at_s - self._zero_s, entry.text))
            case Resume():
                self.summary = None
            case Marker():
                self.markers.append((entry.stamp_s - self._zero_s, entry.text))
            case Estimate():
                self.best = entry.best
            case CalibrationReport():
                self.calibration = entry
            case Summary():
                self.summary = entry
            case _:
                self._follow_pulse(entry)

    def trial_of(self, pulse: Pulse) -> Trial:
        return interrupted_trial(pulse, self._stage, pulse.fire_s - self._zero_s)

    def _follow_pulse(self, entry: object) -> None:
        match entry:
            case Pulse():
                self.in_flight = self.trial_of(entry)
            case PulseReport() if self.in_flight and self.in_flight.attempt == entry.id:
                known = self.header.device.confirms or entry.status == "refused"
                self.in_flight = self.in_flight.replace(status=entry.status if known else "unconfirmed")
            case Trial():
                self.trials.append(entry)
                if self.in_flight and self.in_flight.attempt == entry.attempt:
                    self.in_flight = None


def load_session(folder: str | Path) -> Session:
    folder = Path(folder)
    header = read_header(folder)
    contents = _Contents(header)
    try:
        samples = brainvision.count_samples(folder / "eeg.eeg", len(header.stream.channels))
        for at_s, entry in journal.entries(folder / "events.jsonl"):
            contents.take(at_s, entry)
        commands = journal.commands(folder / journal.COMMANDS_FILE)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    trials = contents.trials + ([contents.in_flight] if contents.in_flight else [])
    last = max((trial.attempt for trial in trials), default=0)
    trials += [contents.trial_of(pulse) for pulse in commands if pulse.id > last]
    summary = contents.summary or Summary(
        pulses=sum(trial.given for trial in trials),
        stop_reason="interrupted",
        accepted=sum(trial.accepted for trial in trials),
        refused=sum(not trial.given for trial in trials),
        duration_s=samples / header.stream.rate_hz,
        best=contents.best,
    )
    return Session(
        folder,
        header,
        samples,
        trials,
        contents.events,
        contents.notes,
        contents.markers,
        summary,
        contents.calibration,
    )
