"""What every emulator offers."""

import threading
from abc import ABC, abstractmethod
from typing import Literal, Self

from closedloop.core.target import Target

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


class Emulator(ABC):
    """`faults` may change at any time.

    `late` answers after 0.7 s, `silent` obeys without answering, `recharging` ignores pulses, `stubborn` keeps its
    intensity, and `dud` accepts a pulse and gives none. With `stray pulse`, a serial stimulator fires once
    by itself as soon as it is charged, as from a foot switch.
    """

    driver_settings: dict[str, object]

    def __init__(self) -> None:
        self.faults: set[Fault] = set()
        self.fired: list[tuple[float, Target]] = []
        """On LSL's clock."""
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    @abstractmethod
    def _run(self) -> None: ...

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._closing.set()
        self._thread.join()
