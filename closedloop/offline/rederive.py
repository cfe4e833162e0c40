"""What a session's recorded inputs give with this version, for as long as it gives the same pulses."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from closedloop.core.errors import ClosedLoopError
from closedloop.core.messages import HEARTBEAT_S, Pulse
from closedloop.core.records import Result, Revision, Trial
from closedloop.engine.io import End, JobDone, Tick
from closedloop.session.differences import first_difference
from closedloop.session.playback import Player, Step
from closedloop.session.reader import Session
from closedloop.session.writer import SessionWriter

DEPARTED = "departed"
_MOST_CLOSING_STEPS = 10_000
_WHAT_A_PULSE_IS = {"id", "fire_s", "target", "sham", "pattern", "nerve_s"}


@dataclass(frozen=True)
class _Course:
    """How far a replay can follow the record, and how it then ends unless it has ended by itself."""

    steps: int
    end: End


def rederive(session: Session, out: Path | None, *, trust_code: bool = False) -> Result:
    """The EEG after a pulse belongs to that pulse, so nothing is derived past the first that differs."""
    player = Player(session, trust_code=trust_code)
    trials: list[Trial] = []
    course = _follow(session, player, trials)
    if out or course.end.stop_reason == DEPARTED or not player.engine.summary:
        # An engine cannot take back the step in which it departed, so a second one stops before it.
        player = Player(session, trust_code=trust_code)
        trials = _play(session, player, course, out)
    if (summary := player.engine.summary) is None:
        raise ClosedLoopError(f"the replay of {session.folder} came to no end")
    if course.end.stop_reason == DEPARTED:
        summary = summary.replace(stop_reason=DEPARTED, detail=course.end.detail)
    return Result(summary, trials, out)


def _follow(session: Session, player: Player, trials: list[Trial]) -> _Course:
    derived: deque[Pulse] = deque()
    steps = sound = 0  # the steps before `sound` gave no pulse that is in doubt, and did not end the session
    for entry in player.play():
        if isinstance(entry, Step):
            if derived:
                return _departure(
                    player, sound, f"it gives a pulse {derived[0].id} that the session does not have then"
                )
            derived.extend(output for output in entry.outputs if isinstance(output, Pulse))
            _gather(trials, entry)
            steps += 1
            sound = sound if derived or player.engine.summary else steps
        elif isinstance(entry, Pulse):
            if not derived:
                return _departure(player, sound, f"it does not give the session's pulse {entry.id} then")
            pair = (each.model_dump(include=_WHAT_A_PULSE_IS) for each in (entry, derived.popleft()))
            if difference := first_difference(next(pair), next(pair)):
                return _departure(player, sound, f"pulse {entry.id} differs in {difference}")
            sound = steps
    if player.engine.summary or session.summary.stop_reason == "interrupted":
        return _Course(steps, End(stop_reason="interrupted"))
    return _departure(player, sound, "the record ends, and the replay would go on")


def _gather(trials: list[Trial], step: Step) -> None:
    for output in step.outputs:
        if isinstance(output, Trial):
            trials.append(output)
        elif isinstance(output, Revision):
            trials[:] = output.applied_to(trials)


def _departure(player: Player, steps: int, how: str) -> _Course:
    detail = f"the replay departs from the record at {player.onset:.3f} s, and stops there: {how}"
    return _Course(steps, End(stop_reason=DEPARTED, detail=detail))


def _play(session: Session, player: Player, course: _Course, out: Path | None) -> list[Trial]:
    trials: list[Trial] = []
    with ExitStack() as stack:
        writer = SessionWriter(out, session.header.for_replay(), player.engine) if out else None
        if writer:
            stack.callback(writer.close)
        for step in _steps(player, course):
            _gather(trials, step)
            if writer:
                writer.add(step.at_s, step.item, step.outputs)
                writer.flush()
    return trials


def _steps(player: Player, course: _Course) -> Iterator[Step]:
    """The recorded inputs, and then what the engine needs to account for its last attempt."""
    at_s = 0.0
    for step in islice((entry for entry in player.play() if isinstance(entry, Step)), course.steps):
        at_s = step.at_s
        yield step
    if not player.engine.summary:
        yield player.feed(at_s, course.end)
    for _ in range(_MOST_CLOSING_STEPS):
        if player.engine.summary:
            return
        at_s += 0.0 if player.jobs else HEARTBEAT_S
        yield player.feed(at_s, JobDone(id=min(player.jobs)) if player.jobs else Tick())
