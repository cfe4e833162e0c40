"""Feed a session's recorded inputs to a new engine, and compare its decisions with the recorded ones."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass

from threadpoolctl import threadpool_limits

from closedloop.core.errors import InputError
from closedloop.core.records import Event
from closedloop.engine.io import Block, Decision, Input, Job, JobDone, Output
from closedloop.engine.jobs import run_job
from closedloop.session import journal
from closedloop.session.consent import require_consent
from closedloop.session.differences import first_difference, without_prose
from closedloop.session.reader import Session
from closedloop.session.resources import stored_resources


@dataclass(frozen=True)
class Step:
    """One input, and what the engine made of it."""

    at_s: float
    item: Input
    outputs: list[Output]


class Player:
    """A new engine with a session's protocol. Building it imports the gates and measures that the protocol names."""

    def __init__(self, session: Session, *, trust_code: bool) -> None:
        if not trust_code:
            require_consent(session.header.settings, session.folder)
        self.session = session
        try:
            self.engine = session.header.engine(stored_resources(session.header.settings, session.folder))
        except InputError as error:
            if session.header.is_current:
                raise
            raise InputError(
                f"{session.folder} is from another version. It opens and verifies, but cannot run again here: {error}"
            ) from None
        self.jobs: dict[int, Job] = {}
        """Those that have been handed out, and have not run yet."""
        self.samples = {"eeg": 0, "emg": 0}
        """How many have been played."""

    @property
    def onset(self) -> float:
        return self.samples["eeg"] / self.session.header.stream.rate_hz

    def play(self) -> Iterator[Step | Decision]:
        """The journal in order: each input as a step of the engine, and each decision as it was recorded."""
        with threadpool_limits(1):
            for at_s, entry in journal.entries(self.session.folder / "events.jsonl"):
                if isinstance(entry, Decision):
                    yield entry
                elif not isinstance(entry, journal.BlockEntry):
                    yield self.feed(at_s, entry)
                elif block := self._read(entry):
                    yield self.feed(at_s, block)
                else:
                    return  # a power cut kept the journal's end and not the samples'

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


class Comparison:
    """Of what was decided, and not of how it was worded. Another version may also log more, or less."""

    def __init__(self, player: Player) -> None:
        self._player, self._other_version = player, not player.session.header.is_current
        self.unmatched: deque[Decision] = deque()
        """The last step's decisions that the journal has not shown yet."""
        self.same = 0

    def take(self, entry: Step | Decision) -> str:
        """How this entry of `Player.play` differs, or an empty string."""
        when = f"at {self._player.onset:.3f} s"
        if isinstance(entry, Step):
            if self.unmatched:
                return f"{when} the replay gives {_name(self.unmatched[0])}, which the session lacks"
            self.unmatched.extend(each for each in entry.outputs if isinstance(each, Decision) and self._counts(each))
        elif not self._counts(entry):
            return ""
        elif not self.unmatched:
            return f"{when} the session has {_name(entry)}, which the replay does not give"
        elif difference := self._difference(entry, self.unmatched.popleft()):
            return f"{when}, {_name(entry)} differs in {difference}"
        else:
            self.same += 1
        return ""

    def _counts(self, decision: Decision) -> bool:
        return not (self._other_version and isinstance(decision, Event) and decision.kind in ("info", "warning"))

    @staticmethod
    def _difference(recorded: Decision, derived: Decision) -> str:
        if recorded.type != derived.type:
            return f"type: the replay gives {_name(derived)}"
        return first_difference(without_prose(recorded.model_dump()), without_prose(derived.model_dump()))


def _name(decision: Decision) -> str:
    number = getattr(decision, "attempt", None) or getattr(decision, "id", None)
    text = getattr(decision, "text", None) or getattr(decision, "reason", None)
    return f"{decision.type} {number}" if number else f"{decision.type} {text!r}" if text else f"the {decision.type}"
