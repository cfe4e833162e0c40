"""The multi-locus TMS system, through its rosbridge."""

import queue
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from math import hypot
from typing import Annotated, Any, Literal

from pydantic import Field
from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Count, Model, NonNegative, Number, Positive
from closedloop.core.target import Target
from closedloop.core.validation import validate
from closedloop.core.wording import describe_target
from closedloop.safety.device import Device, RefusedError
from drivers.mtms_state import MtmsState
from drivers.rosbridge import Bridge, BridgeError, Message

_PERFORM = "/mtms/trial/perform"
_HIGHEST, _REACH_MM, _COILS = 135, 18, 5
_ACCEPTED, _SUCCEEDED, _FAILED = range(3)
_LATE = 6
_PULSE_ERRORS = {_LATE: "late", 7: "too many pulses", 8: "overlapping with charging", 10: "not allowed"}
_RESULT_S, _START_S, _CACHE_S, _CHARGE_S = 0.3, 30.0, 75.0, 25.0


class MtmsSettings(Model):
    url: Annotated[str, Field(pattern=r"^wss?://")] = "ws://127.0.0.1:9091"
    """Its rosbridge."""
    step_deg: Literal[1, 2, 3, 5, 10, 15, 30] = 5
    """The grid of orientations. Each target must be cached, which can take long."""
    step_mm: Annotated[Count, Field(le=18)] = 1
    """The grid of places."""
    handover_s: Annotated[Number, Field(ge=0.004, le=0.09)] = 0.01
    """A pulse is handed over this long before its time. From then on it cannot be cancelled."""
    timing_s: Positive = 0.002
    """How exactly the two clocks are matched, as `doctor` has measured it."""
    recharge_s: NonNegative = 0.375
    """The shortest time between pulses."""
    triggers: tuple[bool, bool] = (True, True)
    """Which of its two trigger outputs mark a pulse."""
    limits: Limits = Limits()


@dataclass
class _Course:
    """From one arming to the next disarm."""

    armed: bool = False
    expected: list[Target] = field(default_factory=list)
    wanted: Target | None = None
    started: bool = False
    prepared: bool = False
    fault: str = ""


def _place(target: Target) -> Message:
    x, y, angle = round(target.x_mm), round(target.y_mm), round(target.orientation_deg) % 360
    return {"displacement_x": x, "displacement_y": y, "rotation_angle": angle, "algorithm": 0}


def _electric(target: Target) -> Message:
    return _place(target) | {"intensity": round(target.intensity)}


class Mtms(Device):
    def __init__(self, settings: Mapping[str, Any]) -> None:
        own = self._own = validate(MtmsSettings, settings)
        self._course, self._closing = _Course(), threading.Event()
        self._trial = secrets.randbelow(1 << 16)  # so that a result meant for an earlier run is not ours
        self._started_device = False
        try:
            self._connect()
        except BridgeError as error:
            raise InputError(str(error)) from None
        try:
            self._start_device()
            self.info = self._describe(own)
        except BridgeError as error:
            self._bridge.close()
            raise InputError(f"the mTMS system at {own.url} is not ready: {error}") from None
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def fault(self) -> str:
        return self._course.fault or self._bridge.failure or self._state.fault() or self._session_fault()

    def set_armed(self, armed: bool) -> None:
        if armed != self._course.armed:
            self._course = _Course(armed)
            if not armed:  # outside a session the system fires for nobody
                with suppress(BridgeError):
                    self._bridge.tell("/mtms/device/session/stop")

    def expect(self, targets: Sequence[Target]) -> None:
        self._course.expected = list(targets)

    def prepare(self, target: Target) -> None:
        self._course.wanted = target

    def unready(self, target: Target) -> str:
        course = self._course
        if left := len(course.expected) or target not in self._cached:
            return f"the mTMS system to cache {int(left)} more targets"
        if not (course.started and self._state.clock.is_known):
            return "the mTMS session"
        return "" if course.prepared and self._state.charged else "the mTMS system to charge"

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        state, clock, self._trial = self._state, self._state.clock, (self._trial + 1) % (1 << 16)
        while not state.results.empty():
            state.results.get()
        trial = {
            "id": self._trial,
            "targets": [_electric(target)],
            "start_time": clock.remote_s(fire_s),
            "pulse_times_since_trial_start": [0.0],
            "trigger_enabled": list(self._own.triggers),
            "trigger_delay": [0.0, 0.0],
        }
        self._bridge.publish(_PERFORM, trial)
        try:
            return clock.local_s(self._await_result(fire_s + _RESULT_S))
        finally:
            self._course.prepared = False

    def close(self) -> None:
        self._closing.set()
        for service in ["/mtms/device/session/stop", *["/mtms/device/stop"] * self._started_device]:
            with suppress(BridgeError):
                self._bridge.call(service, timeout_s=1.0)
        self._bridge.close()
        self._thread.join(2.0)

    def _await_result(self, deadline_s: float) -> float:
        """Each coil gives its own feedback, under an id that is not the trial's."""
        states: list[int] = []
        feedback: list[Message] = []
        while not ({_SUCCEEDED, _FAILED} & set(states) and len(feedback) >= _COILS):
            try:
                message = self._state.results.get(timeout=max(0.0, deadline_s - local_clock()))
            except queue.Empty:
                raise BridgeError("the system did not confirm the pulse") from None
            if "error" in message:
                feedback.append(message)
            elif message["id"] == self._trial:
                states.append(message["state"])
            if states == [_FAILED] and not feedback:
                raise RefusedError("the mTMS system refused the trial: it was busy, uncached or uncharged")
        errors = {each["error"]["value"] for each in feedback}
        if errors == {0}:
            return float(feedback[0]["execution_time"])
        named = ", ".join(_PULSE_ERRORS.get(error, f"error {error}") for error in sorted(errors - {0}))
        if errors <= set(_PULSE_ERRORS):
            raise RefusedError(f"the mTMS system refused the pulse: {named}", late=errors == {_LATE})
        raise BridgeError(f"some coils may have fired: {named}")

    def _connect(self) -> None:
        """The system may have restarted, with an empty cache."""
        state = MtmsState()
        bridge = Bridge(self._own.url, state.subscriptions, {_PERFORM: "mtms_trial_interfaces/msg/Trial"})
        self._cached: set[Target] = set()
        self._state, self._bridge = state, bridge

    def _start_device(self) -> None:
        if not self._wait(lambda: self._state.operational, 1.0):
            self._bridge.call("/mtms/device/start")
            self._started_device = True
            if not self._wait(lambda: self._state.operational, _START_S):
                raise BridgeError(self._state.fault())

    def _describe(self, own: MtmsSettings) -> DeviceInfo:
        """The range is a cone under what the system reports at 25 places. Each target is asked about again."""
        steps_mm = range(-_REACH_MM, _REACH_MM + 1, _REACH_MM // 2)
        highest = {
            (x, y): min(self._highest(Target(x_mm=x, y_mm=y, orientation_deg=angle)) for angle in range(0, 180, 45))
            for x, y in product(steps_mm, steps_mm)
        }
        centre = highest.pop((0, 0))
        return DeviceInfo(
            name="mtms",
            simulated=False,
            intensity_unit="V/m",
            max_intensity=centre,
            intensity_drop_per_mm=max(0.0, *((centre - own) / hypot(*place) for place, own in highest.items())),
            reach_mm=_REACH_MM,
            grid={"x_mm": own.step_mm, "y_mm": own.step_mm, "orientation_deg": own.step_deg, "intensity": 1},
            recharge_s=own.recharge_s,
            timing_s=own.timing_s,
            handover_s=own.handover_s,
            prepares=True,
            limits=own.limits,
        )

    def _highest(self, target: Target) -> int:
        answer = self._bridge.call("/mtms/targeting/get_maximum_intensity", _place(target))
        if not isinstance(highest := answer.get("maximum_intensity"), int):
            raise BridgeError(f"the system gave {highest!r} as its highest intensity")
        return min(_HIGHEST, highest)

    def _session_fault(self) -> str:
        if not self._course.started:
            return ""
        if self._state.clock_stepped:
            return "its clock has stepped"
        return "" if self._state.in_session else "its session was stopped"

    def _keep(self) -> None:
        while not self._closing.wait(0.01):
            course = self._course
            try:
                if self._bridge.failure and not course.armed:
                    self._bridge.close()
                    self._closing.wait(0.5)
                    self._connect()
                    self._bridge.tell("/mtms/device/session/stop")  # the disarm's own could not be sent
                elif course.armed and not course.fault:
                    self._advance(course)
            except BridgeError as error:
                course.fault = str(error) if course.armed else ""

    def _advance(self, course: _Course) -> None:
        """One step toward readiness. The system does one thing at a time, and says no to a second."""
        if expected := course.expected:
            self._cache(expected[-1])
            expected.pop()
        elif course.wanted and course.wanted not in self._cached:
            self._cache(course.wanted)
        elif course.wanted and not course.started:
            self._start_session(course)
        elif course.wanted and not course.prepared:
            self._insist("/mtms/trial/prepare", {}, _CHARGE_S)
            course.prepared = True

    def _cache(self, target: Target) -> None:
        """A call caches one trial, whose pulses are the list. So each target needs its own."""
        if target not in self._cached:
            if target.intensity > (highest := self._highest(target)):
                raise BridgeError(f"the system gives at most {highest} V/m at {describe_target(target)}")
            self._insist("/mtms/trial/cache", {"targets": [_electric(target)]}, _CACHE_S)
            self._cached.add(target)

    def _start_session(self, course: _Course) -> None:
        state = self._state
        if not self._wait(lambda: not state.in_session, 1.0):
            raise BridgeError("a session is running on the system already; stop it there")
        state.clock_stepped = False
        self._bridge.call("/mtms/device/session/start")
        if not self._wait(lambda: state.in_session or course is not self._course, 5.0):
            raise BridgeError("its session did not start")
        course.started = True
        if course is not self._course:  # disarmed meanwhile
            self._bridge.tell("/mtms/device/session/stop")

    def _insist(self, service: str, arguments: Message, timeout_s: float) -> None:
        """It stays busy for a moment after it has reported a trial's end."""
        try:
            self._bridge.call(service, arguments, timeout_s)
        except BridgeError:
            time.sleep(0.1)
            self._bridge.call(service, arguments, timeout_s)

    def _wait(self, holds: Callable[[], bool], within_s: float) -> bool:
        deadline_s = local_clock() + within_s
        while not holds() and local_clock() < deadline_s and not self._closing.wait(0.01):
            pass
        return holds()
