"""Check a session's files, its pulses and, if this version made it, its decisions."""

from dataclasses import dataclass
from pathlib import Path

from closedloop.session.checks import first_problem
from closedloop.session.playback import Comparison, Player
from closedloop.session.reader import load_session


@dataclass(frozen=True)
class Verdict:
    """What `verify` found."""

    decisions: int
    """How many were derived again and found the same."""
    difference: str = ""
    """The first thing that is wrong."""
    not_derived: str = ""
    """Why the decisions were not derived again, if the files are sound and they were not."""

    @property
    def ok(self) -> bool:
        return not self.difference


def verify(folder: str | Path, *, trust_code: bool = False) -> Verdict:
    """Check that the files are whole and agree, and that every pulse was within its limits.

    For a session of this version, also derive every decision again. `trust_code` is consent to import the gates and
    measures that it names, even if they came with it.
    """
    session = load_session(folder)
    if problem := first_problem(session):
        return Verdict(0, problem)
    if not session.header.is_current:
        made_by = session.header.versions.get("closedloop", "unknown")
        return Verdict(0, not_derived=f"another version of closedloop ({made_by}) made this session")
    player = Player(session, trust_code=trust_code)
    comparison = Comparison(player)
    for entry in player.play():
        if difference := comparison.take(entry):
            return Verdict(comparison.same, difference)
    return Verdict(comparison.same)
