"""What the multi-locus system says of itself on its topics."""

import math
import queue

from pylsl import local_clock

from drivers.remote_clock import RemoteClock
from drivers.rosbridge import Message, Subscriptions

_OPERATIONAL = _STARTED = 2
_STOPPED, _STOPPING = 0, 3
_SILENT_S = 0.5
_CLOCK_STEP_S = 0.02
_AS_ASKED_S, _SAME_PULSE_S = 0.02, 0.0004


class MtmsState:
    """The system's last word on each topic. The bridge's thread writes it."""

    def __init__(self) -> None:
        self.clock = RemoteClock()
        self.operational = self.in_session = self.charged = False
        self.stopping = self.stopped = self.clock_stepped = False
        self.allowed = True
        """False while the navigated coil is off target. The system itself refuses a pulse then."""
        self.pulse_counts: list[int | None] = []
        self.asked_s = self._ours_s = self._unasked_s = -math.inf
        """When our last trial was due, on the system's clock."""
        self.asked_offsets_s: tuple[float, ...] = (0.0,)
        self.unasked = 0
        self._errors: list[str] = []
        self._session_time_s = self.health_s = self.session_s = -math.inf
        self.results: queue.SimpleQueue[Message] = queue.SimpleQueue()
        """Trial states and pulse feedback, in order of arrival."""

    @property
    def subscriptions(self) -> Subscriptions:
        return {
            "/mtms/device/session": ("mtms_system_interfaces/msg/Session", self._take_session),
            "/mtms/device/system_state": ("mtms_device_interfaces/msg/SystemState", self._take_health),
            "/mtms/trial/trial_readiness": ("std_msgs/msg/Bool", self._take_readiness),
            "/mtms/trial/state": ("mtms_trial_interfaces/msg/TrialState", self.results.put),
            "/mtms/device/events/feedback/pulse": ("mtms_event_interfaces/msg/PulseFeedback", self._take_feedback),
            "/mtms/stimulation/allowed": ("std_msgs/msg/Bool", self._take_allowed),
        }

    def fault(self) -> str:
        if local_clock() - min(self.health_s, self.session_s if self.in_session else math.inf) > _SILENT_S:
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
        if started and not self.in_session:  # its clock begins at 0 again, so the last session's times mean nothing
            self.asked_s = self._ours_s = self._unasked_s = -math.inf
        if started:
            self.clock.add(time_s, now_s)
        self.stopping, self.stopped = message["state"] == _STOPPING, message["state"] == _STOPPED
        self.in_session, self._session_time_s, self.session_s = started, time_s, now_s

    def _take_health(self, message: Message) -> None:
        flags = [message[f"system_error_{kind}"] for kind in ("current", "cumulative", "emergency")]
        flags += [channel["channel_error"] for channel in message["channel_states"]]
        self._errors = sorted({name for each in flags for name, raised in each.items() if raised})
        self.pulse_counts = [channel.get("pulse_count") for channel in message["channel_states"]]
        self.operational, self.health_s = message["device_state"]["value"] == _OPERATIONAL, local_clock()

    def _take_readiness(self, message: Message) -> None:
        self.charged = message["data"] is True

    def _take_allowed(self, message: Message) -> None:
        self.allowed = message["data"] is True

    def _take_feedback(self, message: Message) -> None:
        """Every client hears of every pulse, once for each coil."""
        at_s = float(message["execution_time"])
        if message["error"]["value"]:
            self.results.put(message)
        elif (place := self._place_in_ours(at_s)) is not None:
            self.results.put(message | {"place": place})
        elif abs(at_s - self._unasked_s) > _SAME_PULSE_S:
            self.unasked, self._unasked_s = self.unasked + 1, at_s

    def _place_in_ours(self, at_s: float) -> int | None:
        """The first pulse near a time that we asked for fixes our trial's start. One off its offsets is not ours."""
        offsets_s, started = self.asked_offsets_s, abs(self._ours_s - self.asked_s) <= _AS_ASKED_S
        start_s = self._ours_s if started else self.asked_s
        miss_s, place = min((abs(at_s - start_s - offset_s), place) for place, offset_s in enumerate(offsets_s))
        if not miss_s <= (_SAME_PULSE_S if started else _AS_ASKED_S):
            return None
        if not started:
            self._ours_s = at_s - offsets_s[place]
        return place
