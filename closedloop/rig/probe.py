"""A daemon's half of the wire, for trying a driver."""

import math
import secrets
import time
from typing import Any

import zmq
from pylsl import local_clock

from closedloop.core.errors import ClosedLoopError
from closedloop.core.messages import (
    Arm,
    Describe,
    Description,
    Disarm,
    DriverState,
    FromDriver,
    Heartbeat,
    Prepare,
    Pulse,
    PulseReport,
    Reply,
)
from closedloop.core.model import Model
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.safety.guard import rest_after_s
from closedloop.wire.codec import decode, encode

_READY_S = 90.0
_TRIES = 5
_ANSWER_S = 2.0


class BreachError(ClosedLoopError):
    """The driver did not do as it must."""


def require(holds: object, otherwise: str) -> None:
    if not holds:
        raise BreachError(otherwise)


class Probe:
    """Plays the daemon, well and badly."""

    def __init__(self, socket: zmq.Socket[bytes], intensity: float) -> None:
        self._socket, self._link, self._id = socket, secrets.token_hex(8), 0
        description = self.ask(Describe(), Description)
        self.device, self.spent_before = description.device, description.pulses
        self.target = Target(intensity=intensity)
        # Tighter than the driver's own, so that a driver which fails a check gives nothing worse.
        self._limits = self.device.limits.replace(max_intensity=intensity, train_pause_s=None)
        self.interval_s = max(self._limits.min_interval_s, self.device.recharge_s, 1.0) + self.device.timing_s + 0.05
        self.last_s = -math.inf
        self.usual: Pattern | None = None
        """What the checks give in place of a single pulse, on a stimulator that has none."""
        self.asked = self.cut_off = 0
        """The pulses that it must have counted, and how many of them a disarm stopped."""

    def change_limits(self, **changes: Any) -> None:
        """Before the first heartbeat, from which the driver takes them."""
        self._limits = self._limits.replace(**changes)

    def send(self, message: Model | bytes) -> None:
        self._socket.send(message if isinstance(message, bytes) else encode(message))

    def ask(self, message: Model | bytes, kind: Any) -> Any:
        while self._socket.poll(0):
            self._socket.recv()
        self.send(message)
        return self.hear(kind)

    def hear(self, kind: Any) -> Any:
        while self._socket.poll(2000):
            if isinstance(answer := decode(self._socket.recv(), FromDriver), kind):
                return answer
        raise BreachError("the driver did not answer")

    def heartbeat(self) -> Heartbeat:
        return Heartbeat(link=self._link, limits=self._limits, device=self.device)

    def state_threshold(self, motor_threshold: float) -> None:
        """As a daemon does once its session has measured one."""
        self._limits = self._limits.replace(motor_threshold=motor_threshold)
        self.state()

    def state(self) -> DriverState:
        self.ask(Describe(), Description)  # whatever it still had to say comes before this answer
        answer = self.ask(self.heartbeat(), DriverState | Reply)
        if isinstance(answer, Reply):
            raise BreachError(answer.message)
        return answer  # type: ignore[no-any-return]

    def arm(self, *, rested: bool = True, pattern: Pattern | None = None) -> None:
        """Until a sound pulse, or that pattern, would fire."""
        pattern = pattern or self.usual
        target = pattern.targets[pattern.test] if pattern else self.target
        state = self.ask(Arm(token=self.state().token, deadline_s=local_clock() + 1), DriverState)
        deadline_s = max(local_clock(), self.last_s + self.interval_s) + _READY_S
        while (self.device.prepares and (state.ready, state.ready_pattern) != (target, pattern)) or (
            rested and local_clock() < self.last_s + self.interval_s
        ):
            require(state.armed, f"it did not stay armed: {state.reason}")
            require(local_clock() < deadline_s, f"it kept waiting for {state.waiting_for}")
            self.send(Prepare(token=state.token, target=target, pattern=pattern))
            time.sleep(0.05)
            state = self.state()
        require(state.armed, f"it did not arm: {state.reason}")

    def pulse(self, ahead_s: float = 0.1, **changes: Any) -> Pulse:
        token, fire_s, self._id = self.state().token, local_clock() + ahead_s, self._id + 1
        pattern = changes.pop("pattern", self.usual)
        target = pattern.targets[pattern.test] if pattern else self.target
        pulse = Pulse(
            id=self._id, token=token, fire_s=fire_s, deadline_s=fire_s + 0.002, target=target, pattern=pattern
        )
        return pulse.replace(**changes)

    def outcome(self, pulse: Pulse, disarm_s: float = math.inf) -> PulseReport:
        """Sends it, and keeps the heartbeat going until its report. It disarms at `disarm_s`."""
        self.send(pulse)
        beat_s = local_clock() + 0.2
        while (now_s := local_clock()) < pulse.fire_s + pulse.duration_s + _ANSWER_S:
            if now_s >= disarm_s:
                self.send(Disarm(reason="conformance"))
                disarm_s = math.inf
            if now_s >= beat_s:
                self.send(self.heartbeat())
                beat_s = now_s + 0.2
            if self._socket.poll(5) and isinstance(answer := decode(self._socket.recv(), FromDriver), PulseReport):
                return answer
        raise BreachError("the driver did not answer")

    def refuses(self, pulse: Pulse) -> None:
        report = self.ask(pulse, PulseReport)
        require(report.status == "refused" and report.reason, f"the pulse was {report.status}")

    def fires(self, pattern: Pattern | None = None) -> Pulse:
        pattern = pattern or self.usual
        for _ in range(_TRIES):
            self.arm(pattern=pattern)
            report = self.outcome(pulse := self.pulse(pattern=pattern))
            if not report.late:
                break
        require(report.status == "delivered", f"the pulse was {report.status}: {report.reason}")
        fired_s = self.last_s = math.nan if report.fired_s is None else report.fired_s
        self.asked += len(pattern.offsets_s) if pattern else 1
        if pattern:
            self.last_s += pattern.duration_s + self.rest_after_s(pattern)
        require(-1e-3 <= fired_s - pulse.fire_s <= 0.002 + self.device.timing_s, "it was not on time")
        return pulse

    def rest_after_s(self, pattern: Pattern) -> float:
        ability = self.device.ability_for(pattern)
        return max(rest_after_s(self.device.limits, pattern), ability.recharge_s if ability else 0.0)
