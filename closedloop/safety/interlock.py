"""The driver's gate: the last decision before the coil. It does no I/O, so simulations use it too."""

import math
from collections.abc import Callable

from closedloop.core.limits import Limits
from closedloop.core.messages import (
    HEARTBEAT_TIMEOUT_S,
    Arm,
    Describe,
    Description,
    Disarm,
    DriverState,
    Expect,
    FromDriver,
    Heartbeat,
    Prepare,
    Pulse,
    PulseReport,
    Reply,
    Standby,
    ToDriver,
)
from closedloop.core.target import Target
from closedloop.safety.device import UNASKED_FAULT, Device, Ledger, RefusedError
from closedloop.safety.guard import Guard, check_limits, device_refusal, target_refusal

_MAX_AHEAD_S = 0.5  # a time further ahead comes from a wrong clock
_MAX_TOLERANCE_S = 0.051
_UNKNOWN_S = 0.5  # how much later a pulse with no confirmation may have come


class Interlock:
    """Decides, in the driver, whether each command may reach the stimulator."""

    def __init__(self, device: Device, boot: str, ledger: Ledger | None = None) -> None:
        """`boot` must differ between runs of a driver: it starts every token."""
        check_limits(device.info.limits, "limits")
        self._device = device
        self._boot = boot
        self._disarms = 0
        self._reason = "not armed yet"
        # Two guards, so that a daemon's limits can only add to the driver's.
        self._own = Guard(device.info.limits)
        self._daemons = Guard(device.info.limits)
        self._ledger = ledger or Ledger()
        self._own.restore(*self._ledger.spent())
        self._unstored = False
        self._unasked = 0
        self._prepared: Target | None = None
        self._heard_s = -math.inf
        self._last_id = 0
        self.link = ""
        self.armed = False
        self.pending: Pulse | None = None

    @property
    def state(self) -> DriverState:
        unready = self._device.unready(self._prepared) if self._prepared else ""
        ready = None if unready else self._prepared
        return DriverState(
            armed=self.armed,
            token=self._token,
            reason=self._reason,
            ready=ready,
            waiting_for=unready,
            unasked=self._unasked,
        )

    @property
    def _token(self) -> str:
        return f"{self._boot}-{self._disarms}"

    def handle(self, message: ToDriver, now_s: float) -> list[FromDriver]:
        """The answers to a message."""
        match message:
            case Describe():
                device, held = self._device, self._held(now_s)
                return [Description(device=device.info, held=held, pulses=self._own.pulses, fault=device.fault())]
            case Heartbeat():
                return self._beat(message, now_s)
            case Arm():
                return self._arm(message, now_s)
            case Disarm():
                return self.disarm(message.reason)
            case Prepare() | Expect():
                return self._prepare(message)
            case Standby():
                return []
            case Pulse():
                return self._schedule(message, now_s)

    def watch(self, now_s: float) -> list[FromDriver]:
        """The watchdog. Call it often."""
        if answers := self._count_unasked(now_s):
            return answers
        if self._unstored:
            self._store()
        problem = self._problem(now_s) if self.armed else ""
        return self.disarm(problem) if problem else []

    def disarm(self, reason: str) -> list[FromDriver]:
        cancelled, self.pending = self.pending, None
        was_armed, self.armed, self._reason, self._prepared = self.armed, False, reason, None
        self._disarms += 1
        self._device.set_armed(False)
        if was_armed:
            self._store()
        return [self.state, *([_refused(cancelled, f"disarmed: {reason}")] if cancelled else [])]

    def fire(self, wait_until: Callable[[float], float]) -> list[FromDriver]:
        """Fire the pending pulse. `wait_until` returns the time at which the wait really ended."""
        pulse, handover_s = self.pending, self._device.info.handover_s
        if pulse is None:
            return []
        fire_s = wait_until(pulse.fire_s - handover_s) + handover_s
        if answers := self._count_unasked(fire_s):
            return answers
        if fault := self._device.fault():
            return self.disarm(f"device fault: {fault}")
        self.pending = None
        if not fire_s <= pulse.deadline_s:
            return [_late(pulse, fire_s)]
        if unready := self._device.unready(pulse.target):
            return [_refused(pulse, f"still waiting for {unready}").replace(late=True)]
        return self._discharge(pulse, pulse.fire_s if handover_s else fire_s)

    def _discharge(self, pulse: Pulse, fire_s: float) -> list[FromDriver]:
        try:
            fired_s = self._device.fire(fire_s, pulse.target, pulse.sham)
            if not abs(fired_s - fire_s) <= _UNKNOWN_S:
                raise ValueError(f"it gave {fired_s} as the time of a pulse due at {fire_s}")
        except RefusedError as refusal:
            report = _refused(pulse, str(refusal)).replace(late=refusal.late)
            return [report] if refusal.late else [report, *self.disarm(str(refusal))]
        except Exception as error:
            self._count(fire_s, pulse.target)
            for guard in (self._own, self._daemons):
                guard.restore(guard.pulses, fire_s + _UNKNOWN_S)
            reason = f"the device failed while firing: {error}"
            return [PulseReport(id=pulse.id, status="unconfirmed", reason=reason), *self.disarm(reason)]
        self._count(fired_s, pulse.target)
        return [PulseReport(id=pulse.id, status="delivered", fired_s=fired_s)]

    def _count(self, fired_s: float, target: Target) -> None:
        for guard in (self._own, self._daemons):
            guard.record(fired_s + self._device.info.timing_s, target)
        self._unstored = True  # until the next `watch`, so that a slow disk does not hold up the report

    def _count_unasked(self, now_s: float) -> list[FromDriver]:
        """Armed or not, they reached the coil: they spend the budget, and the interval starts again."""
        new = self._device.unasked() - self._unasked
        if new <= 0:
            return []
        self._unasked += new
        for guard in (self._own, self._daemons):
            guard.restore(guard.pulses + new, max(guard.last_s, now_s))
        was_armed = self.armed
        answers = self.disarm(f"device fault: {UNASKED_FAULT} ({self._unasked} since the driver started)")
        if not was_armed:
            self._store()
        return answers

    def _store(self) -> None:
        self._unstored = False
        self._ledger.store(self._own.pulses, self._own.last_s, armed=self.armed)

    def _prepare(self, message: Prepare | Expect) -> list[FromDriver]:
        """Nothing is set on the stimulator that could not be fired."""
        if not self.armed or message.token != self._token:
            return []
        targets = message.targets if isinstance(message, Expect) else [message.target]
        if refusal := next(filter(None, map(self._target_refusal, targets)), ""):
            return self.disarm(f"a target was refused: {refusal}")
        if isinstance(message, Expect):
            self._device.expect(targets)
        elif not self.pending:
            self._prepared = message.target
            self._device.prepare(message.target)
        return []

    def _target_refusal(self, target: Target) -> str:
        return (
            target_refusal(self._own.limits, target)
            or target_refusal(self._daemons.limits, target)
            or device_refusal(self._device.info, target)
        )

    def _held(self, now_s: float) -> bool:
        return now_s - self._heard_s <= HEARTBEAT_TIMEOUT_S

    def _problem(self, now_s: float) -> str:
        if not self._held(now_s):
            return "the daemon's heartbeat was lost"
        if fault := self._device.fault():
            return f"device fault: {fault}"
        return self._ledger.problem if self.armed else ""  # arming tries the disk again

    def _beat(self, beat: Heartbeat, now_s: float) -> list[FromDriver]:
        answers = self.watch(now_s)  # a heartbeat after a silence must not hide that silence
        if beat.device != self._device.info:
            return [*answers, Reply(ok=False, message="this is not the driver that the session began with")]
        if beat.link != self.link:
            if self._held(now_s):
                return [*answers, Reply(ok=False, message="another daemon holds the driver")]
            self.disarm("not armed yet")
            self.link, self._last_id, self._daemons = beat.link, 0, Guard(beat.limits)
        self._heard_s = now_s
        return [*answers, *(self._tighten(beat.limits) or [self.state])]

    def _tighten(self, limits: Limits) -> list[FromDriver]:
        """A threshold that the session has measured binds at once, even the pulse that is waiting."""
        guard, pulse, before = self._daemons, self.pending, self._daemons.limits
        guard.tighten(limits)
        if pulse and guard.limits is not before and (refusal := guard.refusal(pulse.fire_s, pulse.target)):
            return self.disarm(f"a pulse was refused: {refusal}")
        return []

    def _arm(self, arm: Arm, now_s: float) -> list[FromDriver]:
        info = self._device.info
        if answers := self._count_unasked(now_s):
            return answers
        if arm.token != self._token or not now_s <= arm.deadline_s:
            return self.disarm("the request to arm was out of date")
        if not info.simulated and info.limits.max_intensity is None:
            return self.disarm("a real driver needs max_intensity before it arms")
        if self._own.spent:
            return self.disarm(f"the driver's budget of {info.limits.max_pulses} pulses is spent")
        if problem := self._problem(now_s):
            return self.disarm(problem)
        self.armed, self._reason = True, ""
        self._store()
        if problem := self._ledger.problem:
            return self.disarm(problem)
        self._device.set_armed(True)
        return [self.state]

    def _schedule(self, pulse: Pulse, now_s: float) -> list[FromDriver]:
        answers = self.watch(now_s)
        if pulse.id <= self._last_id:
            # No report: "refused" would contradict the one that this id has had or will get.
            return [*answers, Reply(ok=False, message=f"pulse {pulse.id} is a repeat")]
        current = pulse.token == self._token
        if current:
            self._last_id = pulse.id
        if not self.armed or not current:
            return [*answers, _refused(pulse, f"disarmed: {self._reason or 'since this command was made'}")]
        if refusal := self._refusal(pulse, now_s):
            return [_refused(pulse, refusal), *self.disarm(f"a pulse was refused: {refusal}")]
        if (soonest_s := now_s + self._device.info.handover_s) > pulse.fire_s:
            return [_late(pulse, soonest_s)]
        self.pending = pulse
        return []

    def _refusal(self, pulse: Pulse, now_s: float) -> str:
        if self.pending:
            return "another pulse is waiting"
        if pulse.sham and not self._device.info.sham_coil:
            return "this device has no sham coil"
        if not (pulse.fire_s <= now_s + _MAX_AHEAD_S and 0 <= pulse.deadline_s - pulse.fire_s <= _MAX_TOLERANCE_S):
            return "its time or deadline is out of range"
        return (
            self._own.refusal(pulse.fire_s, pulse.target)
            or self._daemons.refusal(pulse.fire_s, pulse.target)
            or device_refusal(self._device.info, pulse.target)
        )


def _refused(pulse: Pulse, reason: str) -> PulseReport:
    return PulseReport(id=pulse.id, status="refused", reason=reason)


def _late(pulse: Pulse, now_s: float) -> PulseReport:
    return _refused(pulse, f"late by {1e3 * (now_s - pulse.fire_s):.1f} ms").replace(late=True)
