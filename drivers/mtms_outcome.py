"""What became of a trial on the multi-locus system, from its states and its coils' feedback."""

import logging
import math
import queue

from pylsl import local_clock

from closedloop.safety.device import RefusedError
from drivers.mtms_state import MtmsState
from drivers.rosbridge import BridgeError, Message

log = logging.getLogger("closedloop")
_COILS = 5
_ACCEPTED, _SUCCEEDED, _FAILED = range(3)
_LATE, _NOT_ALLOWED = 6, 10
# With any other error, the coil may have fired.
_UNFIRED = {
    1: "invalid execution condition",
    2: "invalid channel",
    3: "invalid number of waveform pieces",
    4: "invalid modes",
    5: "invalid durations",
    _LATE: "late",
    7: "too many pulses",
    8: "overlapping with charging",
    9: "overlapping with discharging",
    _NOT_ALLOWED: "not allowed while the coil is off target",
}
_RESULT_S, _FAILED_RESULT_S = 0.3, 0.45  # the daemon waits 0.5 s for a report
_SETTLE_S = 0.06  # longer than the system takes between two reports of its health


class DeclinedError(RefusedError):
    """The system did not take the trial: it was busy, or had no charge or no cached waveform."""


class Outcome:
    """Made before the trial is sent. Each coil gives its own feedback, under an id that is not the trial's."""

    def __init__(self, state: MtmsState, trial: int, last_s: float, pulses: int = 1) -> None:
        """`last_s` is when its last pulse is due."""
        while not state.results.empty():
            state.results.get()
        self._state, self._trial, self._last_s, self._counts = state, trial, last_s, state.pulse_counts
        self._pulses = pulses
        self._states: list[int] = []
        self._feedback: list[Message] = []
        self._failed_s = math.inf

    def wait(self) -> float:
        """The first pulse's time on the system's clock. `RefusedError` if none fired, and `BridgeError` in doubt."""
        while not self._is_complete():
            if self._never_reached_the_coils():
                raise RefusedError("it reached the mTMS system too late", late=True)
            deadline_s = self._last_s + (_FAILED_RESULT_S if _FAILED in self._states else _RESULT_S)
            if local_clock() > deadline_s and self._state.results.empty():
                what = "the pulse" if self._pulses == 1 else f"each of the {self._pulses} pulses"
                raise BridgeError(f"the system did not confirm {what}")
            self._listen()
        return self._judge()

    def _listen(self) -> None:
        try:
            message = self._state.results.get(timeout=0.01)
        except queue.Empty:
            return
        if "error" in message:
            self._feedback.append(message)
        elif message["id"] == self._trial:
            self._states.append(message["state"])
            if message["state"] == _FAILED:
                self._failed_s = local_clock()

    def _is_complete(self) -> bool:
        if _SUCCEEDED in self._states:  # the system has heard every coil, though some may be lost on their way to us
            return len(self._times_s()) == self._pulses
        if self._states == [_FAILED] and not self._feedback:
            return True
        return _FAILED in self._states and len(self._feedback) >= _COILS * self._pulses

    def _times_s(self) -> dict[int, float]:
        """Of each pulse that some coil has confirmed, by its place."""
        return {each["place"]: float(each["execution_time"]) for each in self._feedback if "place" in each}

    def _never_reached_the_coils(self) -> bool:
        """Accepted and failed, with no feedback. Feedback can be lost, so a later report of health must agree."""
        state = self._state
        return (
            state.health_s > max(self._failed_s, self._last_s) + _SETTLE_S
            and not self._feedback
            and state.results.empty()
            and state.pulse_counts == self._counts
            and state.charged
        )

    def _judge(self) -> float:
        errors = {each["error"]["value"] for each in self._feedback}
        if not errors:
            raise DeclinedError("the mTMS system refused the trial: it was busy, uncached or uncharged", late=True)
        if errors == {0}:
            if len(times_s := self._times_s()) < self._pulses:
                raise BridgeError("the pulses did not come at their offsets")
            if _FAILED in self._states:
                log.warning("warning: the pulse was given, but a trigger output of the mTMS system failed")
            return times_s[0]
        named = ", ".join(_UNFIRED.get(error, f"error {error}") for error in sorted(errors - {0}))
        if errors <= set(_UNFIRED):
            raise RefusedError(f"the mTMS system refused the pulse: {named}", late=errors <= {_LATE, _NOT_ALLOWED})
        raise BridgeError(f"some coils may have fired: {named}")
