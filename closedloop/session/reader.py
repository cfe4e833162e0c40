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
    """A recorded session: its trials, events, results and samples. `load_session` makes one.

    Every onset is in seconds from the first recorded EEG sample. Onsets count only the samples that were recorded, so
    the time in a gap is not part of them.
    """

    folder: Path
    """The session's folder."""
    header: Header
    """The content of `session.json`.

    It holds the protocol (`settings`), the `seed`, the EEG's `stream`, the stimulator (`device`), the time at which
    the session `started`, and the `versions` of the software.
    """
    samples: int
    """The number of EEG samples that were recorded."""
    trials: list[Trial]
    """Every attempt to stimulate, in order, including those that were refused.

    If the daemon was killed, a pulse that was in flight is here too, with the reason `interrupted`.
    """
    events: list[Event]
    """What happened besides pulses, such as arming, gaps and warnings. Each has a `kind`, a `text` and an `onset`."""
    markers: list[tuple[float, str]]
    """The markers from the marker stream, each as its onset in seconds and its text."""
    summary: Summary
    """The session's counts and results, as in `summary.json`.

    If the session has no end, the summary is made from its trials, and its `stop_reason` is `interrupted`.
    """
    calibration: CalibrationReport | None
    """The report of the last calibration, as in `calibration.json`, or `None` if there was none."""
    estimates: list[Estimate]
    """The estimate that a search made after each pulse, in order. Its `best` is the target."""
    bad_channels: dict[str, str]
    """The channels that were left out at the end of the session, each label with its reason."""
    results: list[StageResult] = field(default_factory=list, kw_only=True)
    """What each finished stage handed on to later stages, such as its `best` target or its `threshold`.

    The list is empty for a session that version 0.1 recorded.
    """
    estimate_stages: list[int] = field(default_factory=list, kw_only=True)
    """For each of `estimates`, the number of the stage that made it, from 1."""

    @property
    def notes(self) -> list[tuple[float, str]]:
        """The operator's notes, each as its onset in seconds and its text."""
        return [(event.onset, event.text) for event in self.events if event.kind == "note"]

    @property
    def responses(self) -> dict[int, float]:
        """The response of each accepted trial, by the trial's `attempt`, in the unit of its stage's first measure.

        A measure that learns, such as the matched filter, scores earlier trials again. These are the last scores, so
        they can differ from `Trial.response`.
        """
        rescored = self.summary.rescored
        scored = [trial for trial in self.trials if trial.response is not None]
        return {trial.attempt: rescored.get(str(trial.attempt), trial.response or 0.0) for trial in scored}

    def given_in(self, number: int) -> list[Trial]:
        """List the trials in which a stage gave a pulse, whether they were accepted or not.

        Args:
            number: The stage's number in the protocol, from 1.

        Returns:
            The trials in order. If the stage was repeated, they are those of the last take that gave any.
        """
        given = [trial for trial in self.trials if trial.given and trial.stage == number]
        return [trial for trial in given if trial.take == given[-1].take]

    @cached_property
    def stages(self) -> tuple[ResolvedStage, ...]:
        """The protocol's stages, each with all the settings that applied to it at the start of the session."""
        return resolve(self.header.settings)

    @cached_property
    def stream(self) -> Stream:
        """The EEG stream: its `channels`, their `kinds` as the protocol gives them, and its `rate_hz`."""
        return with_named_kinds(self.header.stream, self.header.settings)

    def count(self, *, emg: bool = False) -> int:
        """Count the samples that were recorded.

        Args:
            emg: Count those of the second stream, if the session has one, instead of the EEG's.

        Returns:
            The number of samples in each channel.
        """
        second = self.header.emg_stream
        return (
            brainvision.count_samples(self.folder / "emg.eeg", len(second.channels)) if emg and second else self.samples
        )

    def raw(self) -> Any:
        """Open the continuous recording in MNE.

        Returns:
            An `mne.io.Raw` in volts, whose samples are not loaded yet. It has 10-05 names and positions, the bad
            channels, and annotations for pulses, markers, stages, notes and gaps.

        Raises:
            InputError: The session holds no samples.
        """
        from closedloop.session.as_mne import to_raw

        return to_raw(self)

    def epochs(self, window_s: tuple[float, float] = (-0.5, 0.5), *, accepted_only: bool = False) -> Any:
        """Cut an epoch around each delivered trial, with no filter and no baseline correction.

        Args:
            window_s: The start and the end of each epoch, in seconds from the trial's test pulse.
            accepted_only: Leave out the trials that were rejected or excluded.

        Returns:
            An `mne.Epochs` in volts. Its `metadata` holds each trial's row of `trials.tsv`.

        Raises:
            InputError: The session has no such trial.
        """
        from closedloop.session.as_mne import to_epochs

        return to_epochs(self, window_s, accepted_only)

    def read(self, start: int = 0, stop: int | None = None, *, emg: bool = False) -> Array:
        """Read samples exactly as the engine saw them.

        Args:
            start: The index of the first sample, from 0.
            stop: The index after the last sample. By default, and at most, it is the end of the recording.
            emg: Read the second stream instead of the EEG.

        Returns:
            An array of shape `(samples, channels)`, in microvolts.

        Raises:
            InputError: `emg` is true and the session has no second stream.
        """
        stream = self.header.emg_stream if emg else self.header.stream
        if stream is None:
            raise InputError(f"{self.folder} has no second stream; without emg.stream, any EMG is in the first")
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
    """Open a session's folder, whether the session has ended, was interrupted or is still running.

    It changes nothing in the folder, and runs no code that the session names. The samples stay on the disk until
    they are asked for.

    Args:
        folder: The folder that holds `session.json`.

    Returns:
        The `Session`, as far as it has been recorded.

    Raises:
        InputError: The folder is not a session, a file is missing or damaged, or a newer version wrote it.
    """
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
