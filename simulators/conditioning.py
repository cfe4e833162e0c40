"""What earlier pulses do to the next MEP. It is a toy for rehearsal, and its sizes are made up."""

from collections import deque

import numpy as np

# Each curve is the corners of a trapezoid.
_SUBTHRESHOLD = (0.5, 0.7, 0.95, 1.1)  # in thresholds
_INHIBITION_S, _INHIBITION = (0.0005, 0.001, 0.005, 0.0065), 0.07
_FACILITATION_S, _FACILITATION = (0.0065, 0.008, 0.02, 0.025), 0.04
_BURST_GAP_S, _BURST_PULSES = 0.025, 3
_LASTING, _LASTING_BURSTS = 0.08, 60.0  # its limit, and the bursts at the trough that bring 63% of that


def _within(value: float, corners: tuple[float, ...]) -> float:
    return float(np.interp(value, corners, (0, 1, 1, 0)))


class Conditioning:
    """Short-interval inhibition, facilitation, and the lasting change after bursts."""

    def __init__(self) -> None:
        self._recent: deque[tuple[float, float]] = deque(maxlen=8)
        self._burst_pulses, self._burst_weight, self._bursts = 0, 0.0, 0.0

    def excitability(self, onset_s: float) -> float:
        """Its share of that pulse's drive. Exactly 0 in a session of single pulses."""
        weights = [(onset_s - at_s, _within(strength, _SUBTHRESHOLD)) for at_s, strength in self._recent]
        inhibition, facilitation = (
            max((weight * _within(gap_s, corners) for gap_s, weight in weights), default=0.0)
            for corners in (_INHIBITION_S, _FACILITATION_S)
        )
        lasting = 1 - float(np.exp(-self._bursts / _LASTING_BURSTS))
        return _FACILITATION * facilitation - _INHIBITION * inhibition + _LASTING * lasting

    def record(self, onset_s: float, strength: float, trough: float) -> None:
        """`strength` is in thresholds at the hot spot. `trough` is 1 at the mu rhythm's trough and -1 at its peak."""
        if strength < _SUBTHRESHOLD[0]:
            return
        if not self._recent or onset_s - self._recent[-1][0] > _BURST_GAP_S:
            self._burst_pulses, self._burst_weight = 0, max(trough, 0.0)
        self._burst_pulses += 1
        self._bursts += self._burst_weight * (self._burst_pulses == _BURST_PULSES)
        self._recent.append((onset_s, strength))
