"""A coil that was armed from a live console stays armed only while a live console is there."""

import math

ABSENT_S = 3.0


class Attendance:
    """Whether the operator's console has been lost. It reads no clock, and the caller disarms.

    Any live console will do, not only the one that armed. A coil that only a script has armed needs none.
    """

    def __init__(self) -> None:
        self._seen_s = -math.inf
        self._needed = False

    def see_console(self, now_s: float) -> None:
        """A live console has shown that it still runs."""
        self._seen_s = now_s

    def arm(self, now_s: float, *, by_console: bool, was_armed: bool) -> None:
        """An arm was accepted. A script's arm of a coil that is armed already does not lift the need for a console."""
        self._needed = by_console or (was_armed and self._needed)
        if by_console:
            self.see_console(now_s)

    def problem(self, now_s: float, *, armed: bool) -> str:
        """Why to disarm now, or an empty string. `armed` includes an arm that the driver has yet to confirm."""
        if armed and self._needed and now_s - self._seen_s >= ABSENT_S:
            return f"it was armed from a live console, and none has been there for {ABSENT_S:g} s"
        return ""
