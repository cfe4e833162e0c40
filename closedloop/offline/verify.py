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
    """The number of decisions that were derived again and found to be the same."""
    difference: str = ""
    """The first problem that was found, or an empty string if there is none."""
    not_derived: str = ""
    """Why the decisions were not derived again although the files are sound, or an empty string."""

    @property
    def ok(self) -> bool:
        """Whether no problem was found."""
        return not self.difference


def verify(folder: str | Path, *, trust_code: bool = False) -> Verdict:
    """Check that a session's files are whole and agree, and that every pulse was within its limits.

    If this version of closedloop recorded the session, every decision is also derived again from the recorded inputs,
    and compared with the record. Nothing in the folder is changed.

    Args:
        folder: The session's folder.
        trust_code: Allow importing the gates, planners and measures that the session names, even if their files
            came with it. Read those files first.

    Returns:
        A `Verdict`. Its `ok` is true if nothing is wrong, and otherwise its `difference` names the first problem.

    Raises:
        InputError: The folder cannot be opened as a session, or the session names code that needs `trust_code`.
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
