"""What the multi-locus system says of itself on its topics."""

import math
import queue

from pylsl import local_clock

from drivers.remote_clock import RemoteClock
from drivers.rosbridge import Message, Subscriptions

_OPERATIONAL = _STARTED = 2
_SILENT_S = 0.5
_CLOCK_STEP_S = 0.02


class MtmsState:
    def __init__(self) -> None:
        self.clock = RemoteClock()
        self.operational = self.in_session = self.charged = False
        self.clock_stepped = False
        self._errors: list[str] = []
        self._session_time_s = self._health_s = self._session_s = -math.inf
        self.results: queue.SimpleQueue[Message] = queue.SimpleQueue()
        """Trial states and pulse feedback, in order of arrival."""

    @property
    def subscriptions(self) -> Subscriptions:
        return {
            "/mtms/device/session": ("mtms_system_interfaces/msg/Session", self._take_session),
            "/mtms/device/system_state": ("mtms_device_interfaces/msg/SystemState", self._take_health),
            "/mtms/trial/trial_readiness": ("std_msgs/msg/Bool", self._take_readiness),
            "/mtms/trial/state": ("mtms_trial_interfaces/msg/TrialState", self.results.put),
            "/mtms/device/events/feedback/pulse": ("mtms_event_interfaces/msg/PulseFeedback", self.results.put),
        }

    def fault(self) -> str:
        if local_clock() - min(self._health_s, self._session_s if self.in_session else math.inf) > _SILENT_S:
            return "the system is silent"
        if self._errors:
            return f"the system reports {', '.join(self._errors)}"
        return "" if self.operational else "the device is not operational"

    def _take_session(self, message: Message) -> None:
        now_s, time_s, started = local_clock(), float(message["time"]), message["state"] == _STARTED
        if not math.isfinite(time_s):
            raise ValueError(f"a session time of {time_s}")
        stepped = time_s < self._session_time_s or (
            self.clock.is_known and self.clock.local_s(time_s) > now_s + _CLOCK_STEP_S
        )
        if stepped or not started:
            self.clock_stepped |= stepped and started and self.in_session
            self.clock = RemoteClock()
        if started:
            self.clock.add(time_s, now_s)
        self.in_session, self._session_time_s, self._session_s = started, time_s, now_s

    def _take_health(self, message: Message) -> None:
        flags = [message[f"system_error_{kind}"] for kind in ("current", "cumulative", "emergency")]
        flags += [channel["channel_error"] for channel in message["channel_states"]]
        self._errors = sorted({name for each in flags for name, raised in each.items() if raised})
        self.operational, self._health_s = message["device_state"]["value"] == _OPERATIONAL, local_clock()

    def _take_readiness(self, message: Message) -> None:
        self.charged = message["data"] is True
