"""Tell the discharges that were asked for from the rest, for a stimulator that reports each."""

import math
import threading

_OWED_S = 2.0  # a report that comes too late to confirm a pulse is still that pulse's, which has been counted
_TRAIN_S = 0.5  # how far a train's first report may be from the news that it runs


class Discharges:
    """The firing thread calls `ask`, and the listening thread the rest."""

    def __init__(self) -> None:
        self.unasked = 0
        self.last_s = -math.inf
        self.train_running = False
        self.confirmed = threading.Event()
        self._asked = self._owed = 0
        self._owed_until_s = -math.inf
        self._silent_train_s = math.inf

    def ask(self, now_s: float, pulses: int = 1) -> None:
        """Just before a trigger that gives so many."""
        self.confirmed.clear()
        self._asked = self._owed = pulses
        self._owed_until_s = now_s + _OWED_S

    def report(self, count: int, now_s: float) -> None:
        owed = self._owed if now_s <= self._owed_until_s else 0
        if 0 < owed < self._asked == count == 2:
            count = 1  # a pair's second report may repeat its first pulse
        self._owed = max(0, owed - count)
        self.unasked += max(0, count - owed)
        self.last_s, self._silent_train_s = now_s, math.inf
        if 0 < owed <= count:
            self.confirmed.set()

    def train(self, running: bool, now_s: float) -> None:
        if running and not self.train_running and now_s > self.last_s + _TRAIN_S:
            self._silent_train_s = min(self._silent_train_s, now_s)
        self.train_running = running

    def settle(self, now_s: float) -> None:
        """A train of which no pulse was reported counts as one."""
        if now_s > self._silent_train_s + _TRAIN_S:
            self.unasked, self._silent_train_s = self.unasked + 1, math.inf
