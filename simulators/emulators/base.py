"""What every emulator offers."""

from typing import Literal

from closedloop.core.target import Target
from simulators.threaded import Threaded

Fault = Literal[
    "late",
    "silent",
    "garbled",
    "overheated",
    "unplugged",
    "front panel",
    "recharging",
    "stubborn",
    "dud",
    "stray pulse",
]
LATE_S = 0.7


class Emulator(Threaded):
    """A stimulator as its driver sees it. `faults` may change at any time.

    `late` answers after 0.7 s, `silent` obeys without answering, `recharging` ignores pulses, `stubborn` keeps its
    intensity, and `dud` accepts a pulse and gives none. With `stray pulse`, a serial stimulator fires once
    by itself as soon as it is charged, as from a foot switch.
    """

    driver_settings: dict[str, object]

    def __init__(self) -> None:
        super().__init__()
        self.faults: set[Fault] = set()
        self.fired: list[tuple[float, Target]] = []
        """On LSL's clock."""
