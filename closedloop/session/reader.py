"""Open a session folder, finished or not."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.course import Course
from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse, PulseReport
from closedloop.core.paths import user_path
from closedloop.core.records import BadChannels, Estimate, Event, Marker, Revision, StageResult, Summary, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.engine.attempt import interrupted_trial
from closedloop.engine.io import Resume
from closedloop.engine.tabulate import findings, with_responses
from closedloop.protocol.resolve import resolve, with_named_kinds
from closedloop.session import brainvision, journal
from closedloop.session.header import Header, read_header
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.tally import phase_results


@dataclass(frozen=True)
class Session:
    """A session folder's trials, events, results and samples. `load_session` makes one."""

    folder: Path
    header: Header
    samples: int
    trials: list[Trial]
    """With any pulse that was in flight, if the daemon was killed."""
    events: list[Event]
    markers: list[tuple[float, str]]
    """From the marker stream: onset and text."""
    summary: Summary
    """Its `stop_reason` is `interrupted` if the session has no end."""
    calibration: CalibrationReport | None
    estimates: list[Estimate]
    """A search's, after each pulse."""
    bad_channels: dict[str, str]
    """At the end: label to reason."""
    results: list[StageResult] = field(default_factory=list, kw_only=True)
    """What each finished stage handed on. Version 0.1 recorded none."""
    estimate_stages: list[int] = field(default_factory=list, kw_only=True)
    """The number of the stage that made each of `estimates`."""

    @property
    def notes(self) -> list[tuple[float, str]]:
        """The operator's: onset and text."""
        return [(event.onset, event.text) for event in self.events if event.kind == "note"]

    @property
    def responses(self) -> dict[int, float]:
        """By attempt, of the accepted trials, as they were last scored."""
        rescored = self.summary.rescored
        scored = [trial for trial in self.trials if trial.response is not None]
        return {trial.attempt: rescored.get(str(trial.attempt), trial.response or 0.0) for trial in scored}

    def given_in(self, number: int) -> list[Trial]:
        """The trials that a stage gave. Of a stage that was repeated, those of its last take that gave any."""
        given = [trial for trial in self.trials if trial.given and trial.stage == number]
        return [trial for trial in given if trial.take == given[-1].take]

    @cached_property
    def stages(self) -> tuple[ResolvedStage, ...]:
        """Each with all its settings, as they were at the start."""
        return resolve(self.header.settings)

    @cached_property
    def stream(self) -> Stream:
        """The EEG's, with the kinds that the protocol gives its channels."""
        return with_named_kinds(self.header.stream, self.header.settings)

    def count(self, *, emg: bool = False) -> int:
        """Of the samples."""
        second = self.header.emg_stream
        return (
            brainvision.count_samples(self.folder / "emg.eeg", len(second.channels)) if emg and second else self.samples
        )

    def raw(self) -> Any:
        """As MNE's `Raw`, not loaded yet: 10-05 names and positions, bad channels, and annotations."""
        from closedloop.session.as_mne import to_raw

        return to_raw(self)

    def epochs(self, window_s: tuple[float, float] = (-0.5, 0.5), *, accepted_only: bool = False) -> Any:
        """As MNE's `Epochs`, unprocessed: one per delivered trial, at its test pulse, with its row as metadata."""
        from closedloop.session.as_mne import to_epochs

        return to_epochs(self, window_s, accepted_only)

    def read(self, start: int = 0, stop: int | None = None, *, emg: bool = False) -> Array:
        """`(samples, channels)` microvolts, exactly as the engine saw them; with `emg`, of the second stream."""
        stream = self.header.emg_stream if emg else self.header.stream
        if stream is None:
            raise InputError(f"{self.folder} has no second stream")
        path, channels, held = (
            self.folder / ("emg.eeg" if emg else "eeg.eeg"),
            len(stream.channels),
            self.count(emg=emg),
        )
        stop = held if stop is None else min(stop, held)
        return brainvision.read_samples(path, channels, min(start, stop), stop)


@dataclass
class Contents:
    """Gathers a journal's entries, or the records that a daemon sends."""

    header: Header
    trials: list[Trial] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    markers: list[tuple[float, str]] = field(default_factory=list)
    in_flight: Trial | None = None
    estimates: list[Estimate] = field(default_factory=list)
    results: list[StageResult] = field(default_factory=list)
    estimate_stages: list[int] = field(default_factory=list)
    bad_channels: dict[str, str] | None = None
    summary: Summary | None = None
    calibration: CalibrationReport | None = None
    _samples: int = 0
    _course: Course = field(default_factory=Course)
    _zero_s: float = 0.0

    def take(self, entry: object) -> None:
        self._course.follow(entry)
        match entry:
            case journal.BlockEntry(emg=False):
                self._samples += entry.samples
                since_first_s = (self._samples - 1) / self.header.stream.rate_hz
                self._zero_s = entry.stamp_s - self.header.settings.eeg.delay_s - since_first_s
            case Event():
                self.events.append(entry)
            case BadChannels():
                self.bad_channels = entry.reasons
            case Resume():
                self.summary = None
            case Marker():
                self.markers.append((entry.stamp_s - self._zero_s, entry.text))
            case Estimate():
                self.estimates.append(entry)
                self.estimate_stages.append(self._course.number)
            case StageResult():
                self._take_result(entry)
            case CalibrationReport():
                self.calibration = entry
            case Summary():
                self.summary = entry
            case _:
                self._follow_pulse(entry)

    def _take_result(self, result: StageResult) -> None:
        """A take has a second one if its map or its curve was drawn again."""
        by_take = {(each.stage, each.take): each for each in (*self.results, result)}
        self.results = list(by_take.values())

    def fields(self, samples: int, trials: list[Trial]) -> dict[str, Any]:
        """Of a `Session`, but for its folder."""
        stream = self.header.stream
        named = [stream.channels[stream.index(label, "")] for label in self.header.settings.eeg.bad_channels]
        return {
            "header": self.header,
            "samples": samples,
            "trials": trials,
            "events": list(self.events),
            "markers": self.markers,
            "summary": self._with_responses(self.summary or self._summary_so_far(samples, trials), trials),
            "calibration": self.calibration,
            "results": list(self.results),
            "estimate_stages": list(self.estimate_stages),
            "estimates": list(self.estimates),
            "bad_channels": dict.fromkeys(named, "left out") if self.bad_channels is None else self.bad_channels,
        }

    @cached_property
    def _resolved(self) -> tuple[ResolvedStage, ...]:
        try:
            return resolve(self.header.settings)
        except InputError:  # a protocol that would be refused today must not keep its session from opening
            return ()

    def _with_responses(self, summary: Summary, trials: list[Trial]) -> Summary:
        """An interrupted session has recorded none, and nor did version 0.1."""
        return summary if summary.stages else with_responses(summary, trials, self._resolved, self._course)

    def _summary_so_far(self, samples: int, trials: list[Trial]) -> Summary:
        last = self.estimates[-1] if self.estimates else None
        return Summary(
            pulses=sum(trial.pulses for trial in trials if trial.given),
            stop_reason="interrupted",
            accepted=sum(trial.accepted for trial in trials),
            refused=sum(not trial.given for trial in trials),
            duration_s=samples / self.header.stream.rate_hz,
            best=last.best if last else None,
            map=next((each.map for each in self.results[::-1] if each.map), None),
            threshold=next((each.threshold for each in self.results[::-1] if each.threshold), None),
            results=findings(self.results),
            recruitment=list({each.stage: each.recruitment for each in self.results if each.recruitment}.values()),
            rescored=last.rescored if last else {},
            phase=phase_results(trials),
        )

    def trial_of(self, pulse: Pulse) -> Trial:
        return interrupted_trial(pulse, self._course.number, pulse.fire_s - self._zero_s).replace(
            take=self._course.take
        )

    def _follow_pulse(self, entry: object) -> None:
        match entry:
            case Pulse():
                self.in_flight = self.trial_of(entry)
            case PulseReport() if self.in_flight and self.in_flight.attempt == entry.id:
                known = self.header.device.confirms or entry.status == "refused"
                self.in_flight = self.in_flight.replace(status=entry.status if known else "unconfirmed")
            case Revision():
                self.trials = entry.applied_to(self.trials)
            case Trial():
                self.trials.append(entry)
                if self.in_flight and self.in_flight.attempt == entry.attempt:
                    self.in_flight = None


def load_session(folder: str | Path) -> Session:
    folder = user_path(folder)
    header = read_header(folder)
    contents = Contents(header)
    try:
        samples = brainvision.count_samples(folder / "eeg.eeg", len(header.stream.channels))
        for _, entry in journal.entries(folder / "events.jsonl"):
            contents.take(entry)
        commands = journal.commands(folder / journal.COMMANDS_FILE)
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
    trials = contents.trials + ([contents.in_flight] if contents.in_flight else [])
    last = max((trial.attempt for trial in trials), default=0)
    trials += [contents.trial_of(pulse) for pulse in commands if pulse.id > last]
    return Session(folder, **contents.fields(samples, trials))
