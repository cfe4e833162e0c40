"""While a command is near, the daemon's other threads stand aside.

Any of them would otherwise take the interpreter at each of the fast path's library calls.
"""

import selectors
import threading
import time
from typing import Any

_LONGEST_S = 0.015
_AWAKE_S = 0.04


class RightOfWay:
    """Lets the thread that will send a pulse claim the interpreter for a few milliseconds."""

    def __init__(self) -> None:
        self.claimed = False
        self._released = threading.Event()
        self._awake_until_s = 0.0

    @property
    def may_wait_awake(self) -> bool:
        """It ends by the clock. A thread that spins at real-time priority can starve those that would release it."""
        return self.claimed and time.monotonic() < self._awake_until_s

    def claim(self, claimed: bool) -> None:
        if claimed:
            self._awake_until_s = time.monotonic() + _AWAKE_S
        if claimed != self.claimed:
            (self._released.clear if claimed else self._released.set)()
            self.claimed = claimed

    def stand_aside(self, *_: Any) -> None:
        """Never call this with the engine's lock held. A claim that is not released lapses."""
        if self.claimed and not self._released.wait(_LONGEST_S):
            self.claimed = False


class YieldingSelector(selectors.DefaultSelector):
    """Makes an event loop stand aside before each round of callbacks."""

    def __init__(self, way: RightOfWay) -> None:
        super().__init__()
        self._way = way

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        ready = super().select(timeout)
        self._way.stand_aside()
        return ready
