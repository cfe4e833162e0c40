"""Feed a session's recorded inputs to a new engine, and compare its decisions with the recorded ones."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from closedloop.core.errors import InputError
from closedloop.engine.engine import Engine
from closedloop.engine.history import History
from closedloop.engine.io import Block, Decision, Input, Job, JobDone, Output, RecordedInput, Resume
from closedloop.engine.jobs import run_job
from closedloop.engine.restoring import Stored, restore_engine
from closedloop.session import brainvision, journal
from closedloop.session.consent import require_consent
from closedloop.session.differences import first_difference, without_prose
from closedloop.session.header import Header
from closedloop.session.reader import Session
from closedloop.session.resources import calibration_stem, read_rest, stored_resources


@dataclass(frozen=True)
class Step:
    """One input, and what the engine made of it."""

    at_s: float
    item: Input
    outputs: list[Output]


def new_engine(folder: Path, header: Header) -> Engine:
    """With the session's protocol. It imports the code that this names, so ask for consent first."""
    try:
        return header.engine(stored_resources(header.settings, folder))
    except InputError as error:
        if header.is_current:
            raise
        raise InputError(
            f"{folder} is from another version. It opens and verifies, but cannot run again here: {error}"
        ) from None


def restored_engine(folder: Path, header: Header, history: History) -> Engine:
    """The one way in which a session goes on, for the daemon and for whoever checks it."""
    engine = new_engine(folder, header)
    stored = Stored(
        partial(brainvision.read_samples, folder / "eeg.eeg", len(header.stream.channels)),
        lambda number: read_rest(folder / f"{calibration_stem(number)}.npz"),
    )
    with threadpool_limits(1):
        restore_engine(engine, history, stored)
    return engine


class Player:
    """A new engine with a session's protocol. Building it imports the gates and measures that the protocol names."""

    def __init__(self, session: Session, *, trust_code: bool) -> None:
        if not trust_code:
            require_consent(session.header.settings, session.folder)
        self.session = session
        self.engine = new_engine(session.folder, session.header)
        self.jobs: dict[int, Job] = {}
        """Those that have been handed out, and have not run yet."""
        self.samples = {"eeg": 0, "emg": 0}
        """How many have been played."""

    @property
    def onset(self) -> float:
        return self.samples["eeg"] / self.session.header.stream.rate_hz

    def play(self) -> Iterator[Step | Decision]:
        """The journal in order: each input as a step of the engine, and each decision as it was recorded."""
        session, header = self.session, self.session.header
        history = History(header.stream.rate_hz, header.settings.eeg.delay_s)
        with threadpool_limits(1):
            for at_s, entry, decisions, last_of_run in _steps(session.folder / "events.jsonl"):
                if entry is not None:
                    item = self._read(entry) if isinstance(entry, journal.BlockEntry) else entry
                    if item is None:
                        return  # a power cut kept the journal's end and not the samples'
                    if isinstance(item, Resume) and item.away_s is not None:
                        self.engine, self.jobs = restored_engine(session.folder, header, history), {}
                    step = self.feed(at_s, item)
                    yield _as_far_as(step, len(decisions)) if last_of_run and header.is_current else step
                yield from decisions
                for each in (entry, *decisions):
                    journal.add_to(history, each)

    def feed(self, at_s: float, item: Input) -> Step:
        if isinstance(item, JobDone) and item.id in self.jobs:
            run_job(self.jobs.pop(item.id))
        outputs = self.engine.step(at_s, item)
        self.jobs.update((output.id, output) for output in outputs if isinstance(output, Job))
        return Step(at_s, item, outputs)

    def _read(self, entry: journal.BlockEntry) -> Block | None:
        stem = "emg" if entry.emg else "eeg"
        samples = self.session.read(self.samples[stem], self.samples[stem] + entry.samples, emg=entry.emg)
        if len(samples) < entry.samples:
            return None
        self.samples[stem] += entry.samples
        return Block(samples, entry.stamp_s, entry.emg)


def _steps(path: Path) -> Iterator[tuple[float, journal.BlockEntry | RecordedInput | None, list[Decision], bool]]:
    """Each input with its time and its decisions, and whether the session was resumed after it."""
    step_s, item, decisions = 0.0, None, list[Decision]()
    for at_s, entry in journal.entries(path):
        if isinstance(entry, Decision):
            decisions.append(entry)
        else:
            yield step_s, item, decisions, isinstance(entry, Resume)
            step_s, item, decisions = at_s, entry, []
    yield step_s, item, decisions, False


def _as_far_as(step: Step, recorded: int) -> Step:
    """A kill may keep a run's last decisions from the journal, and the next run knows only those that are there."""
    places = [place for place, output in enumerate(step.outputs) if isinstance(output, Decision)]
    return Step(step.at_s, step.item, step.outputs[: places[recorded]]) if recorded < len(places) else step


class Comparison:
    """Of what was decided, and not of how it was worded."""

    def __init__(self, player: Player) -> None:
        self._player = player
        self.unmatched: deque[Decision] = deque()
        """The last step's decisions that the journal has not shown yet."""
        self.same = 0

    def take(self, entry: Step | Decision) -> str:
        """How this entry of `Player.play` differs, or an empty string."""
        when = f"at {self._player.onset:.3f} s"
        if isinstance(entry, Step):
            if self.unmatched:
                return f"{when} the replay gives {_name(self.unmatched[0])}, which the session lacks"
            self.unmatched.extend(each for each in entry.outputs if isinstance(each, Decision))
        elif not self.unmatched:
            return f"{when} the session has {_name(entry)}, which the replay does not give"
        elif difference := self._difference(entry, self.unmatched.popleft()):
            return f"{when}, {_name(entry)} differs in {difference}"
        else:
            self.same += 1
        return ""

    @staticmethod
    def _difference(recorded: Decision, derived: Decision) -> str:
        if recorded.type != derived.type:
            return f"type: the replay gives {_name(derived)}"
        return first_difference(without_prose(recorded.model_dump()), without_prose(derived.model_dump()))


def _name(decision: Decision) -> str:
    number = getattr(decision, "attempt", None) or getattr(decision, "id", None)
    text = getattr(decision, "text", None) or getattr(decision, "reason", None)
    return f"{decision.type} {number}" if number else f"{decision.type} {text!r}" if text else f"the {decision.type}"
