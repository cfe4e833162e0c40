"""Armed or not: the daemon's half of the agreement with the driver."""

import math
from collections.abc import Callable
from typing import Literal

from closedloop.core.messages import HEARTBEAT_TIMEOUT_S, Arm, Disarm, DriverState
from closedloop.engine.io import Output

_ARM_WITHIN_S = 0.5
_MOST_UNASKED = 1000  # in one message, so that a nonsense count cannot stall the loop


def _boot_of(token: str) -> str:
    return token.rpartition("-")[0]


class Arming:
    """Whether the session is armed, which needs both the operator's command and the driver's confirmation."""

    def __init__(
        self, emit: Callable[[Output], None], tell: Callable[[Literal["armed", "disarmed"], str], None]
    ) -> None:
        self._emit, self._tell = emit, tell
        self._heard_s = -math.inf
        self._asked_s: float | None = None
        self.armed = False
        self.token = ""
        self.reason = "not armed yet"
        self.disarms = 0
        self.driver: DriverState | None = None
        """Its last state."""
        self._unasked: tuple[str, int] | None = None

    @property
    def armed_or_asked(self) -> bool:
        """Armed, or waiting for the driver to confirm it."""
        return self.armed or self._asked_s is not None

    def problem(self, now_s: float) -> str:
        if now_s - self._heard_s > HEARTBEAT_TIMEOUT_S:
            return "the driver does not answer"
        if self._asked_s is not None and now_s - self._asked_s > HEARTBEAT_TIMEOUT_S:
            return "the driver did not arm"
        return ""

    def arm(self, now_s: float) -> None:
        if not self.armed_or_asked:
            self._asked_s = now_s
            self._emit(Arm(token=self.token, deadline_s=now_s + _ARM_WITHIN_S))

    def disarm(self, reason: str) -> None:
        if self.armed_or_asked:
            self._emit(Disarm(reason=reason))
            self.armed, self._asked_s, self.reason = False, None, reason
            self.disarms += 1
            self._tell("disarmed", reason)

    def resume(self) -> None:
        self.disarm("the session was interrupted")
        self._heard_s, self.token, self.driver = -math.inf, "", None
        self.reason = "not armed since the session was resumed"

    def is_from_a_new_driver(self, state: DriverState) -> bool:
        return bool(self.token) and _boot_of(state.token) != _boot_of(self.token)

    def newly_unasked(self, state: DriverState) -> int:
        """The unasked discharges since the driver's last state. Those from before the session are not its own."""
        boot = _boot_of(state.token)
        known_boot, known = self._unasked or (boot, state.unasked)
        known = known if boot == known_boot else 0
        self._unasked = boot, max(known, state.unasked)
        return min(max(0, state.unasked - known), _MOST_UNASKED)

    def take_state(self, state: DriverState, now_s: float) -> None:
        self._heard_s, self.driver = now_s, state
        if self.armed_or_asked and (state.token != self.token or (self.armed and not state.armed)):
            self.disarm(f"driver: {state.reason or 'it has restarted'}")
        elif state.armed and self._asked_s is not None:
            self.armed, self._asked_s, self.reason = True, None, ""
            self._tell("armed", "by the operator")
        elif state.armed and not self.armed:
            self._emit(Disarm(reason=self.reason))  # the first one was lost
        self.token = state.token
