"""What the driver's gate needs of a stimulator, and of whatever remembers its pulses."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from closedloop.core.errors import ClosedLoopError
from closedloop.core.limits import DeviceInfo
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target

UNASKED_FAULT = "it gave a discharge that nobody asked for"


class RefusedError(ClosedLoopError):
    """It is certain that nothing fired."""

    def __init__(self, reason: str, *, late: bool = False) -> None:
        super().__init__(reason)
        self.late = late
        """Only the moment was missed, which is no fault."""


class Device(ABC):
    """A stimulator, built from its table of settings. Only the methods that fire may wait.

    The methods for patterns and for the nerve are called only if `info` declares those.
    """

    info: DeviceInfo

    @abstractmethod
    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        """Called `info.handover_s` before `fire_s`. Returns when the pulse was given, within 0.3 s of that.

        `RefusedError` means that nothing fired. Any other exception means that the outcome is unknown.
        """

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        """As `fire`, for a pattern that the device times. Returns the first pulse's time, once all are confirmed."""
        raise RefusedError(f"the {self.info.name} driver cannot time a pattern")

    def fire_next(self, fire_s: float, target: Target, sham: bool) -> float:
        """As `fire`, for each pulse after the first of a pattern that the host times."""
        return self.fire(fire_s, target, sham)

    def trigger_nerve(self, at_s: float) -> None:
        """Called at that time. `RefusedError` means that no edge was sent."""
        raise RefusedError(f"the {self.info.name} driver has no output for a nerve stimulator")

    def fault(self) -> str:
        """What is wrong with it now, or an empty string."""
        return ""

    def unasked(self) -> int:
        """How many discharges it has seen that `fire` did not ask for, since it was made. Each disarms and counts."""
        return 0

    def set_armed(self, armed: bool) -> None:
        return

    def expect(self, targets: Sequence[Target]) -> None:
        """These may be asked for later."""
        return

    def prepare(self, target: Target) -> None:
        """Begin to get ready for this one. It is called again until `unready` is empty."""
        return

    def unready(self, target: Target) -> str:
        """What it waits for before it could fire at that target, or an empty string."""
        return ""

    def expect_patterns(self, patterns: Sequence[Pattern]) -> None:
        """As `expect`."""
        return

    def prepare_pattern(self, pattern: Pattern) -> None:
        """As `prepare`. A later `prepare` must bring the device back to single pulses."""
        self.prepare(pattern.targets[0])

    def unready_for(self, pattern: Pattern) -> str:
        """As `unready`."""
        return self.unready(pattern.targets[0])

    def close(self) -> None:
        """Leave the stimulator disarmed."""
        return


class Ledger:
    """The budget and the last pulse's time. This one forgets them, as the simulated coil does."""

    problem = ""
    """Why the last `store` failed."""

    def spent(self) -> tuple[int, float]:
        """The pulses before this run, and when the last may have been."""
        return 0, -math.inf

    def counts(self) -> Mapping[tuple[int, ...], int]:
        """How often each pattern was given before this run, by its key."""
        return {}

    def note_patterns(self, counts: Mapping[tuple[int, ...], int], approved: Sequence[tuple[int, ...]]) -> None:
        """For the next `store`. While armed, any of the approved may be given once more."""

    def store(self, pulses: int, last_s: float, *, armed: bool) -> None:
        """While `armed`, one more pulse may be given before the next call."""
