"""What one trigger gives, and the steps that change it. It reads no port and no clock."""

import math
from dataclasses import dataclass
from typing import Literal

from closedloop.core.patterns import Pattern

LONGEST_S = 0.3  # the driver's loop waits for a pattern that the device times, and must not miss a heartbeat
ANY_RATIO = (0.01, 100.0)  # of two whole percentages, neither of them 0
_TAKE_S = 3.0  # for a change to show

Powers = tuple[int, ...]
"""What the command for the intensity sets, in %: one value, or two where it sets both pulses of a pair."""


@dataclass(frozen=True)
class Form:
    """A stimulator's mode, with the values that act in it."""

    mode: Literal["single", "twin", "dual", "burst", "bistim", "other"] = "single"
    pulses: int = 1
    gap_tenths_ms: int = 0
    second: int = 0
    """The second pulse: in % of the first for `twin`, and in % of the output for `bistim`."""

    def __str__(self) -> str:
        if self.mode in ("single", "other"):
            return "single pulses" if self.mode == "single" else "another mode"
        second = {"twin": f", B/A {self.second / 100:g}", "bistim": f", the second at {self.second}%"}
        return f"{self.mode} with {self.pulses} pulses {self.gap_tenths_ms / 10:g} ms apart{second.get(self.mode, '')}"


SINGLE, OTHER = Form(), Form("other")


def gap_tenths_ms(pattern: Pattern) -> int:
    return round(1e4 * pattern.offsets_s[1])


class FormKeeper:
    """It outlasts a disarm. It changes only a form that it has set itself, so one from the panel stays a fault."""

    def __init__(self, change_s: float) -> None:
        """A change is allowed `change_s`, even if it shows sooner."""
        self.held = SINGLE
        """What was last read back as it was set."""
        self._sent: Form | None = None
        self._change_s, self._sent_s = change_s, -math.inf

    @property
    def is_ours(self) -> bool:
        """The stimulator is, or may soon be, in a form that must be undone."""
        return self.held != SINGLE or self._sent is not None

    def holds(self, form: Form) -> bool:
        return self._sent is None and self.held == form

    def check(self, shown: Form, now_s: float) -> str:
        """Take in a reading. Returns the fault, if the form is not the one that was set."""
        sent, held = self._sent, self.held
        if sent is None:
            if shown == held:
                return ""
            self.held = SINGLE
            if held == SINGLE:
                return f"it is set to {shown}, and not by this driver; set it to single pulses"
            return f"the pattern was changed on the stimulator, from {held} to {shown}"
        if shown == sent and now_s >= self._sent_s + self._change_s:
            self.held, self._sent = sent, None
        elif now_s > self._sent_s + _TAKE_S:
            self.held, self._sent = SINGLE, None
            return f"the stimulator did not take {sent}, and is set to {shown}"
        return ""

    def begin(self, wanted: Form, shown: Form, now_s: float) -> bool:
        """Whether to send that form now, to a stimulator that is disabled."""
        if self._sent is not None or shown != self.held or wanted == self.held:
            return False
        self._sent, self._sent_s = wanted, now_s
        return True
