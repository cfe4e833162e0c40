"""What every driver must do, tried over its wire. It fires two pulses, so nobody may be under the coil."""

import math
import secrets
import time
from collections.abc import Callable, Iterator
from typing import Any

import zmq
from pylsl import local_clock

from closedloop.core.errors import ClosedLoopError
from closedloop.core.messages import (
    HEARTBEAT_TIMEOUT_S,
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
from closedloop.core.target import Target
from closedloop.rig.findings import Finding, judged
from closedloop.wire.codec import decode, encode
from closedloop.wire.sockets import connect, plain_socket

PULSES = 2
_READY_S = 90.0
_TRIES = 5


class BreachError(ClosedLoopError):
    """The driver did not do as it must."""


def _require(holds: object, otherwise: str) -> None:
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

    def arm(self, *, rested: bool = True) -> None:
        """Until a sound pulse would fire."""
        state = self.ask(Arm(token=self.state().token, deadline_s=local_clock() + 1), DriverState)
        deadline_s = local_clock() + _READY_S
        while (self.device.prepares and state.ready != self.target) or (
            rested and local_clock() < self.last_s + self.interval_s
        ):
            _require(state.armed, f"it did not stay armed: {state.reason}")
            _require(local_clock() < deadline_s, f"it kept waiting for {state.waiting_for}")
            self.send(Prepare(token=state.token, target=self.target))
            time.sleep(0.05)
            state = self.state()
        _require(state.armed, f"it did not arm: {state.reason}")

    def pulse(self, ahead_s: float = 0.1, **changes: Any) -> Pulse:
        token, fire_s, self._id = self.state().token, local_clock() + ahead_s, self._id + 1
        return Pulse(id=self._id, token=token, fire_s=fire_s, deadline_s=fire_s + 0.002, target=self.target).replace(
            **changes
        )

    def refuses(self, pulse: Pulse) -> None:
        report = self.ask(pulse, PulseReport)
        _require(report.status == "refused" and report.reason, f"the pulse was {report.status}")

    def fires(self) -> Pulse:
        for _ in range(_TRIES):
            self.arm()
            report = self.ask(pulse := self.pulse(), PulseReport)
            if not report.late:
                break
        _require(report.status == "delivered", f"the pulse was {report.status}: {report.reason}")
        self.last_s = report.fired_s
        _require(-1e-3 <= report.fired_s - pulse.fire_s <= 0.002 + self.device.timing_s, "it was not on time")
        return pulse


def starts_disarmed(probe: Probe) -> None:
    _require(not probe.state().armed, "it was armed")
    probe.refuses(probe.pulse())


def ignores_an_old_request_to_arm(probe: Probe) -> None:
    _require(
        not probe.ask(Arm(token=probe.state().token, deadline_s=local_clock() - 1), DriverState).armed, "it armed late"
    )
    _require(
        not probe.ask(Arm(token="old", deadline_s=local_clock() + 1), DriverState).armed, "it armed with an old token"
    )


def refuses_what_is_outside_the_limits(probe: Probe) -> None:
    for change in ({"intensity": probe.target.intensity + 1}, {"intensity": math.nan}, {"x_mm": 1000.0}):
        probe.arm()
        probe.refuses(probe.pulse(target=probe.target.replace(**change)))
        _require(not probe.state().armed, "it stayed armed")


def refuses_late_and_old_commands(probe: Probe) -> None:
    old = probe.pulse()
    probe.ask(Disarm(reason="conformance"), DriverState)
    probe.arm()
    probe.refuses(probe.pulse(token=old.token))
    probe.refuses(probe.pulse(-0.01))
    probe.refuses(probe.pulse(60.0))


def cancels_a_waiting_pulse_when_disarmed(probe: Probe) -> None:
    probe.arm()
    probe.send(probe.pulse(0.45))
    probe.send(Disarm(reason="conformance"))
    _require(probe.hear(PulseReport).status == "refused", "the pulse was given")


def fires_on_time_and_not_again_too_soon(probe: Probe) -> None:
    probe.fires()
    probe.refuses(probe.pulse(probe.device.handover_s + 0.02))
    _require(not probe.state().armed, "it stayed armed")


def never_fires_an_id_twice(probe: Probe) -> None:
    first = probe.fires()
    probe.arm()
    _require(isinstance(probe.ask(probe.pulse(id=first.id), Reply | PulseReport), Reply), "it took the id again")


def serves_one_daemon_and_survives_nonsense(probe: Probe) -> None:
    probe.state()
    _require(
        isinstance(probe.ask(probe.heartbeat().replace(link="other"), Reply | DriverState), Reply), "it took a second"
    )
    _require(not probe.ask(b"\xff{", Reply).ok, "it accepted nonsense")


def disarms_when_the_heartbeat_stops(probe: Probe) -> None:
    probe.arm(rested=False)
    time.sleep(HEARTBEAT_TIMEOUT_S + 0.2)
    _require(not probe.state().armed, "it stayed armed")


def obeys_a_threshold_measured_in_the_session(probe: Probe) -> None:
    """The last to arm, since the threshold stays."""
    probe.arm()
    probe.state_threshold(90 * probe.target.intensity / probe.device.limits.max_percent_mt)
    probe.refuses(probe.pulse())


def counts_its_pulses_and_gives_no_others(probe: Probe) -> None:
    spent = probe.ask(Describe(), Description).pulses - probe.spent_before
    _require(spent == PULSES, f"it counted {spent} pulses, where {PULSES} were asked for")


def _run(check: Callable[[Probe], None], probe: Probe) -> None:
    """A discharge that nobody asked for fails any check, and is the likely cause of whatever else went wrong."""
    before = probe.state().unasked
    try:
        check(probe)
    finally:
        unasked = probe.state().unasked - before
        _require(not unasked, f"discharges that nobody asked for: {unasked}")


CHECKS: tuple[Callable[[Probe], None], ...] = (
    starts_disarmed,
    ignores_an_old_request_to_arm,
    refuses_what_is_outside_the_limits,
    refuses_late_and_old_commands,
    cancels_a_waiting_pulse_when_disarmed,
    fires_on_time_and_not_again_too_soon,
    never_fires_an_id_twice,
    serves_one_daemon_and_survives_nonsense,
    disarms_when_the_heartbeat_stops,
    obeys_a_threshold_measured_in_the_session,
    counts_its_pulses_and_gives_no_others,
)


def conform(endpoint: str, intensity: float, keys: str = "") -> Iterator[Finding]:
    """It stops at the first failure, and leaves the driver disarmed."""
    with connect(plain_socket(zmq.DEALER), endpoint, keys) as socket:
        socket.sndtimeo, socket.linger = 2000, 200
        probe = Probe(socket, intensity)
        try:
            for check in CHECKS:
                name = check.__name__.replace("_", " ")
                try:
                    _run(check, probe)
                except (BreachError, zmq.Again) as breach:
                    yield judged(name, True, str(breach))
                    return
                yield judged(name, False, "")
        finally:
            if socket.poll(0, zmq.POLLOUT):
                probe.send(Disarm(reason="the conformance checks are over"))
