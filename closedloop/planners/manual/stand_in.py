"""What a rehearsal does in a manual stage, where nobody is there to do it."""

from closedloop.core.messages import Action
from closedloop.core.status import Manual

_PULSES = 5


def stand_in(manual: Manual | None) -> tuple[Action, str] | None:
    """The next command, if it is time for one: a few pulses at the stage's own target, and then that is accepted."""
    if manual is None or manual.left:
        return None
    count = min(_PULSES - manual.given, manual.max_run)
    return ("pulse", str(count)) if count > 0 else ("accept", "")
