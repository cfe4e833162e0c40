"""The multi-locus TMS system, through its rosbridge."""

import math
import secrets
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.safety.device import Device, RefusedError
from drivers.mtms_outcome import DeclinedError, Outcome
from drivers.mtms_range import MtmsSettings, cache_trial, describe, electric
from drivers.mtms_state import MtmsState
from drivers.nerve import Nerve
from drivers.rosbridge import Bridge, BridgeError

_PERFORM, _STOP = "/mtms/trial/perform", "/mtms/device/session/stop"
_START_S, _CHARGE_S, _DRAIN_S = 30.0, 25.0, 30.0
_ECHO_S = 0.15  # until the system's topics show what it was told
_OBEY_S = 1.0
_TRIES = 3
_CONFIRM_S = 0.05  # the driver waits for the system's word on a trial, and sends no edge meanwhile
_Targets = tuple[Target, ...]  # of one trial


@dataclass
class _Course:
    """From one arming to the next disarm."""

    armed: bool = False
    expected: list[_Targets] = field(default_factory=list)
    wanted: _Targets = ()
    started: bool = False
    prepared: bool = False
    firing: bool = False
    declined: int = 0
    """Trials in a row that the system did not take."""
    fault: str = ""


class Mtms(Device):
    """A thread of its own keeps the system ready while armed, and out of its session otherwise."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        own = self._own = MtmsSettings.read(settings)
        self._course, self._closing = _Course(), threading.Event()
        self._trial = secrets.randbelow(1 << 16)  # so that a result meant for an earlier run is not ours
        self._started_device = False
        self._stop_told_s, self._stop_pending, self._stop_ignored = -math.inf, False, False
        self._state, self._nerve = MtmsState(), Nerve(own.nerve)
        try:
            self._connect()
        except BridgeError as error:
            raise InputError(str(error)) from None
        try:
            self._start_device()
            clear_s = self._nerve.clear_s(handover_s=own.handover_s, firing_s=_CONFIRM_S)
            self.info = describe(self._bridge, own).replace(nerve_clear_s=clear_s)
        except BridgeError as error:
            self._bridge.close()
            raise InputError(f"the mTMS system at {own.url} is not ready: {error}") from None
        self._thread = threading.Thread(target=self._keep, daemon=True)
        self._thread.start()

    def fault(self) -> str:
        own = self._course.fault or self._bridge.failure or self._state.fault() or self._session_fault()
        return self._nerve.fault() or own

    def unasked(self) -> int:
        return self._state.unasked

    def set_armed(self, armed: bool) -> None:
        if armed != self._course.armed:
            self._course = _Course(armed)
            if not armed:  # outside a session the system fires for nobody
                with suppress(BridgeError):
                    self._stop_session()

    def expect(self, targets: Sequence[Target]) -> None:
        self._course.expected = [(target,) for target in targets]

    def expect_patterns(self, patterns: Sequence[Pattern]) -> None:
        self._course.expected = [*(pattern.targets for pattern in patterns), *self._course.expected]

    def prepare(self, target: Target) -> None:
        self._course.wanted = (target,)

    def prepare_pattern(self, pattern: Pattern) -> None:
        self._course.wanted = pattern.targets

    def unready(self, target: Target) -> str:
        return self._unready((target,))

    def unready_for(self, pattern: Pattern) -> str:
        return self._unready(pattern.targets)

    def _unready(self, targets: _Targets) -> str:
        course = self._course
        if left := len(course.expected) or targets not in self._cached:
            return f"the mTMS system to cache {int(left)} more targets"
        if not (course.started and self._state.clock.is_known):
            return "the mTMS system to stop its last session" if self._state.stopping else "the mTMS session"
        if not self._state.allowed:
            return "the coil to be on target"
        return "" if course.prepared and self._state.charged else "the mTMS system to charge"

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        return self._perform(fire_s, (target,), (0.0,))

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        return self._perform(fire_s, pattern.targets, pattern.offsets_s)

    def _perform(self, fire_s: float, targets: _Targets, offsets_s: tuple[float, ...]) -> float:
        state, clock, self._trial = self._state, self._state.clock, (self._trial + 1) % (1 << 16)
        course, outcome = self._course, Outcome(state, self._trial, fire_s + offsets_s[-1], len(targets))
        state.asked_offsets_s, state.asked_s = offsets_s, clock.remote_s(fire_s)
        trial = {
            "id": self._trial,
            "targets": list(map(electric, targets)),
            "start_time": state.asked_s,
            "pulse_times_since_trial_start": list(offsets_s),
            "trigger_enabled": list(self._own.triggers),
            "trigger_delay": [0.0, 0.0],
        }
        course.firing = True
        try:
            self._bridge.publish(_PERFORM, trial)
            fired_s = outcome.wait()
        except DeclinedError as refusal:  # as when the charge has just drooped; a restart also empties its cache
            self._cached.discard(targets)
            course.prepared, course.declined = False, course.declined + 1
            raise RefusedError(str(refusal), late=course.declined < _TRIES) from None
        else:
            course.prepared, course.declined = False, 0
        finally:
            course.firing = False
        return clock.local_s(fired_s)

    def trigger_nerve(self, at_s: float) -> None:
        self._nerve.fire()

    def close(self) -> None:
        self._nerve.close()
        self._course = _Course()
        self._closing.set()
        with suppress(BridgeError):
            self._stop_told_s = local_clock()
            self._bridge.call(_STOP, timeout_s=1.0)
        if self._started_device:
            self._stop_device()
        self._bridge.close()
        self._thread.join(2.0)

    def _stop_device(self) -> None:
        """Only once its capacitors have drained."""
        while not self._is_stopped():
            state, waited_s = self._state, local_clock() - self._stop_told_s
            if waited_s > (_DRAIN_S if state.stopping and not state.fault() else _OBEY_S):
                break
            time.sleep(0.01)
        with suppress(BridgeError):
            self._bridge.call("/mtms/device/stop", timeout_s=1.0)

    def _connect(self) -> None:
        """The system may have restarted, with an empty cache."""
        state = MtmsState()
        state.unasked = self._state.unasked
        bridge = Bridge(self._own.url, state.subscriptions, {_PERFORM: "mtms_trial_interfaces/msg/Trial"})
        self._cached: set[_Targets] = set()
        self._state, self._bridge = state, bridge

    def _start_device(self) -> None:
        if not self._wait(lambda: self._state.operational, 1.0):
            self._bridge.call("/mtms/device/start")
            self._started_device = True
            if not self._wait(lambda: self._state.operational, _START_S):
                raise BridgeError(self._state.fault())

    def _session_fault(self) -> str:
        if self._stop_ignored:
            return "its session does not stop"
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
                    self._stop_session()  # the disarm's own could not be sent
                elif self._stop_pending:
                    self._confirm_stop()
                elif course.armed and not (course.fault or course.firing):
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
        elif course.wanted and not (course.prepared and self._state.charged):
            self._charge(course)

    def _charge(self, course: _Course) -> None:
        """After each pulse, and whenever a capacitor has drooped."""
        course.prepared = False
        for _ in range(_TRIES):
            self._bridge.insist("/mtms/trial/prepare", {}, _CHARGE_S)
            if self._wait(lambda: self._state.charged or course is not self._course, _OBEY_S):
                course.prepared = True
                return
        raise BridgeError("the system does not hold its charge")

    def _cache(self, targets: _Targets) -> None:
        """The key is a trial's whole list, so a pair is not cached by caching its two targets."""
        if targets not in self._cached:
            cache_trial(self._bridge, targets)
            self._cached.add(targets)

    def _start_session(self, course: _Course) -> None:
        state = self._state
        if not self._wait(lambda: not state.in_session, _OBEY_S):
            raise BridgeError("a session is running on the system already; stop it there")
        # A session that is started while the last one drains ends with it.
        if not self._wait(lambda: self._is_stopped() or course is not self._course, _DRAIN_S):
            raise BridgeError(f"its last session did not stop within {_DRAIN_S:g} s")
        if course is not self._course:
            return
        state.clock_stepped = False
        self._bridge.call("/mtms/device/session/start")
        course.started = self._wait(lambda: state.in_session, 5.0)
        if course is not self._course:  # disarmed meanwhile
            self._stop_session()
        elif not course.started:
            raise BridgeError("its session did not start")

    def _stop_session(self) -> None:
        self._stop_told_s, self._stop_pending = local_clock(), True
        self._bridge.tell(_STOP)

    def _confirm_stop(self) -> None:
        """The system answers that it will stop whether or not it does, so only its session's state counts."""
        since_s = self._state.session_s - self._stop_told_s
        if since_s > _ECHO_S and not self._state.in_session:
            self._stop_pending = self._stop_ignored = False
        elif since_s > _OBEY_S:
            self._stop_ignored = True
            self._stop_session()

    def _is_stopped(self) -> bool:
        return self._state.stopped and self._state.session_s > self._stop_told_s + _ECHO_S

    def _wait(self, holds: Callable[[], bool], within_s: float) -> bool:
        deadline_s = local_clock() + within_s
        while not holds() and local_clock() < deadline_s and not self._closing.wait(0.01):
            pass
        return holds()
