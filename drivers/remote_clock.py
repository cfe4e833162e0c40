"""Another machine's clock against ours, from the times that it announces."""

from collections import deque
from statistics import linear_regression

_MEMORY_S = 30
_FEWEST = 10
_DRIFT_AFTER_S = 5
_MOST_DRIFT = 1e-3


class RemoteClock:
    """A message can be late but not early, so the line follows the earliest of each second.

    It is too late by the shortest time that a message takes.
    """

    def __init__(self) -> None:
        self._earliest: deque[tuple[float, float]] = deque(maxlen=_MEMORY_S)
        self._line = (0.0, 0.0)
        self._count = 0

    @property
    def is_known(self) -> bool:
        return self._count >= _FEWEST

    def add(self, remote_s: float, arrived_s: float) -> None:
        offset_s, earliest = arrived_s - remote_s, self._earliest
        if not earliest or int(remote_s) != int(earliest[-1][0]):
            earliest.append((remote_s, offset_s))
        elif offset_s < earliest[-1][1]:
            earliest[-1] = (remote_s, offset_s)
        drift = 0.0
        if len(earliest) > _DRIFT_AFTER_S:  # the newest second is not over, so it has seen too few
            slope = linear_regression(*zip(*list(earliest)[:-1], strict=True)).slope
            drift = max(-_MOST_DRIFT, min(_MOST_DRIFT, slope))
        self._line = min(own_s - drift * at_s for at_s, own_s in earliest), drift
        self._count += 1

    def local_s(self, remote_s: float) -> float:
        offset_s, drift = self._line
        return offset_s + (1 + drift) * remote_s

    def remote_s(self, local_s: float) -> float:
        offset_s, drift = self._line
        return (local_s - offset_s) / (1 + drift)
