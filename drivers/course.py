"""The steps that bring a serial stimulator to an intensity and enable it. It reads no port and no clock."""

import math
from dataclasses import dataclass
from typing import Literal

from drivers.forms import SINGLE, Form, Powers

Step = Literal["", "intensity", "enable", "disable"]
_TAKE_S = 2.5  # for an intensity or an enabling to show in the status


@dataclass(frozen=True)
class Reading:
    """The stimulator's state, as it tells it."""

    intensity: int
    enabled: bool
    charged: bool
    temperature_c: float
    fault: str = ""
    waits_for: str = "the stimulator to charge"
    """While it is not `charged`."""
    form: Form = SINGLE
    """Told only where the driver gives patterns. Elsewhere any other form is a `fault`."""
    second: int | None = None
    """The second pulse's intensity, in a form that sets it together with the first's."""

    @property
    def powers(self) -> Powers:
        return (self.intensity,) if self.second is None else (self.intensity, self.second)


def in_words(powers: Powers) -> str:
    return " and ".join(map(str, powers))


@dataclass
class Course:
    """From one arming to the next disarm. A new one forgets the old one's faults."""

    armed: bool = False
    sets_while_disabled: bool = True
    """If not, an intensity counts only once it has been sent to the enabled stimulator."""
    form: Form = SINGLE
    wanted: Powers | None = None
    sent: Powers | None = None
    taken: Powers | None = None
    asked_s: float = 0.0
    settled_s: float = 0.0
    used_s: float = math.inf
    """When the stimulator was last enabled or fired."""
    enabling: bool = False
    enabled: bool = False
    fault: str = ""

    def follow(self, reading: Reading, now_s: float) -> Step:
        """What to send after this reading."""
        step: Step = ""
        if self.armed and not self.fault and (wanted := self.wanted) is not None:
            step = self._follow_enabling(reading, now_s) or self._follow_intensity(wanted, reading, now_s)
        if reading.enabled and (self.fault or not self.enabling):
            self.sent = self.sent if step != "intensity" else None  # that step is taken at the next reading
            return "disable"
        return "" if self.fault else step

    def hold_off(self, reading: Reading) -> Step:
        """In place of `follow` while the form changes. Nothing that was set before is relied on afterwards."""
        if self.enabled:
            self._follow_enabling(reading, self.asked_s)  # someone's stopping it must not pass for our own
        self.enable_again()
        self.sent = self.taken = None
        return "disable" if reading.enabled else ""

    def settle(self, until_s: float) -> None:
        self.settled_s = max(self.settled_s, until_s)

    def enable_again(self) -> None:
        """The next steps disable the stimulator and enable it."""
        self.enabling = self.enabled = False
        self.used_s = math.inf

    def _follow_enabling(self, reading: Reading, now_s: float) -> Step:
        if self.enabled:
            if not reading.enabled:
                self.fault = self.fault or "the stimulator has disabled itself, or someone has"
        elif self.enabling and reading.enabled:
            if not self.sets_while_disabled:
                self.sent = None
            self.enabled = True
        elif self.enabling:
            if now_s > self.asked_s + _TAKE_S:
                self.fault = self.fault or "the stimulator does not enable"
        elif not reading.enabled and self._may_enable(reading):
            self.enabling, self.asked_s, self.used_s = True, now_s, now_s
            return "enable"
        return ""

    def _may_enable(self, reading: Reading) -> bool:
        # Even where it may be ignored, the intensity goes first: a unit that keeps it is never live at an old one.
        return self.taken == reading.powers if self.sets_while_disabled else self.sent is not None

    def _follow_intensity(self, wanted: Powers, reading: Reading, now_s: float) -> Step:
        if self.taken is not None and reading.powers != self.taken:
            change = f"from {in_words(self.taken)} to {in_words(reading.powers)}%"
            self.fault = self.fault or f"the intensity was changed on the stimulator, {change}"
        elif self.sent != wanted:
            self.sent, self.taken, self.asked_s = wanted, None, now_s
            return "intensity"
        elif not (self.enabled or self.sets_while_disabled):
            pass  # what it shows now proves nothing
        elif reading.powers == wanted:
            self.taken = wanted
        elif now_s > self.asked_s + _TAKE_S:
            miss = f"an intensity of {in_words(wanted)}%, and is at {in_words(reading.powers)}%"
            self.fault = self.fault or f"the stimulator did not take {miss}"
        return ""
