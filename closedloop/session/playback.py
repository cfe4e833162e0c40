"""Feed a session's recorded inputs to a new engine, and compare its decisions with the recorded ones."""

import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from threadpoolctl import threadpool_limits

from closedloop.engine.engine import Engine
from closedloop.engine.io import Block, Decision, Input, Job, JobDone, Output
from closedloop.engine.jobs import run_job
from closedloop.session import journal
from closedloop.session.reader import Session
from closedloop.session.resources import stored_resources


@dataclass(frozen=True)
class Step:
    at_s: float
    item: Input
    outputs: list[Output]


class Comparison:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self.unmatched: deque[Decision] = deque()
        """The last step's decisions that the journal has not shown yet."""
        self.same = 0

    def take(self, entry: Step | Decision) -> str:
        """How this entry of `play` differs, or an empty string."""
        if isinstance(entry, Step):
            if self.unmatched:
                return f"{self._when} the replay gives {_name(self.unmatched[0])}, which the session lacks"
            self.unmatched.extend(output for output in entry.outputs if isinstance(output, Decision))
        elif not self.unmatched:
            return f"{self._when} the session has {_name(entry)}, which the replay does not give"
        elif difference := first_difference(entry.model_dump(), self.unmatched.popleft().model_dump()):
            return f"{self._when}, {_name(entry)} differs in {difference}"
        else:
            self.same += 1
        return ""

    @property
    def _when(self) -> str:
        return f"at {self._engine.context.signal.onset:.3f} s"


def fresh_engine(session: Session) -> Engine:
    return session.header.engine(stored_resources(session.header.settings, session.folder))


def play(session: Session, engine: Engine) -> Iterator[Step | Decision]:
    """The journal in order: each input as a step of `engine`, and each decision as it was recorded."""
    jobs: dict[int, Job] = {}
    positions = [0, 0]
    with threadpool_limits(1):
        for at_s, entry in journal.entries(session.folder / "events.jsonl"):
            if isinstance(entry, Decision):
                yield entry
                continue
            item: Input
            if isinstance(entry, journal.BlockEntry):
                start, positions[entry.emg] = positions[entry.emg], positions[entry.emg] + entry.samples
                item = Block(session.read(start, start + entry.samples, emg=entry.emg), entry.stamp_s, entry.emg)
                if len(item.samples) < entry.samples:
                    return  # a power cut kept the journal's end and not the samples'
            else:
                item = entry
            if isinstance(item, JobDone) and item.id in jobs:
                run_job(jobs.pop(item.id))
            outputs = engine.step(at_s, item)
            jobs.update((output.id, output) for output in outputs if isinstance(output, Job))
            yield Step(at_s, item, outputs)


def _name(decision: Decision) -> str:
    number = getattr(decision, "attempt", None) or getattr(decision, "id", None)
    text = getattr(decision, "text", None) or getattr(decision, "reason", None)
    return f"{decision.type} {number}" if number else f"{decision.type} {text!r}" if text else f"the {decision.type}"


def first_difference(recorded: Any, derived: Any, path: str = "") -> str:
    """Numbers may differ by rounding, as they do between processors."""
    if isinstance(recorded, dict) and isinstance(derived, dict):
        pairs = [(f"{path}.{key}".lstrip("."), recorded[key], derived.get(key)) for key in recorded]
    elif isinstance(recorded, list | tuple) and isinstance(derived, list | tuple) and len(recorded) == len(derived):
        pairs = [(f"{path}[{index}]", *pair) for index, pair in enumerate(zip(recorded, derived, strict=True))]
    else:
        numbers = isinstance(recorded, int | float) and isinstance(derived, int | float)
        same = math.isclose(recorded, derived, rel_tol=1e-11, abs_tol=1e-5) if numbers else recorded == derived
        return "" if same else f"{path}: recorded {recorded!r}, replayed {derived!r}"
    return next(filter(None, (first_difference(own, other, key) for key, own, other in pairs)), "")
