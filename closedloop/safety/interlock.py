"""The driver's interlock: the last decision before the coil. It does no I/O, so simulations use it too."""

import math
from collections.abc import Callable
from itertools import chain

from closedloop.core.limits import Limits
from closedloop.core.messages import (
    HEARTBEAT_TIMEOUT_S,
    UNCONFIRMED_LATE_S,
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
from closedloop.core.patterns import Pattern, key_of
from closedloop.core.target import Target
from closedloop.safety.device import UNASKED_FAULT, Device, Ledger, RefusedError
from closedloop.safety.guard import Guard, ability_refusal, check_limits, device_refusal, target_refusal
from closedloop.safety.steps import Step, steps_of

_MAX_AHEAD_S = 0.5  # a time further ahead comes from a wrong clock
_MAX_TOLERANCE_S = 0.051


class Interlock:
    """Decides, in the driver, whether each command may reach the stimulator."""

    def __init__(self, device: Device, boot: str, ledger: Ledger | None = None) -> None:
        """`boot` must differ between runs of a driver: it starts every token."""
        check_limits(device.info.limits, "limits")
        self._device = device
        self._boot = boot
        self._disarms = 0
        self._reason = "not armed yet"
        # Two guards, so that the protocol's limits, which come with the heartbeat, can only add to the driver's own.
        self._own = Guard(device.info.limits, any_pattern=device.info.takes_any_pattern)
        self._protocol = Guard(device.info.limits)
        self._ledger = ledger or Ledger()
        self._own.restore_counts(self._ledger.counts())
        self._own.restore(*self._ledger.spent())
        self._unstored = False
        """A pulse has been counted that the ledger does not know of."""
        self._unasked = 0
        self._prepared: Prepare | None = None
        self._heard_s = -math.inf
        self._last_id = 0
        self.link = ""
        self.armed = False
        self.pending: Pulse | None = None
        self._steps: list[Step] = []
        """What is left of the pending command. The next step is the last in the list."""
        self._begun = False
        """One of its steps has been taken: a pulse, or the nerve's trigger."""
        self._fired_s: float | None = None
        """When its first pulse was given, or may have been."""

    @property
    def state(self) -> DriverState:
        unready = self._unready(self._prepared) if self._prepared else ""
        ready = None if unready else self._prepared
        return DriverState(
            armed=self.armed,
            token=self._token,
            reason=self._reason,
            ready=ready.target if ready else None,
            ready_pattern=ready.pattern if ready else None,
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
                device, held = self._device, self._has_daemon(now_s)
                return [Description(device=device.info, held=held, pulses=self._own.pulses, fault=device.fault())]
            case Heartbeat():
                return self._take_heartbeat(message, now_s)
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
        if self._unstored and not (self.pending and self._begun):
            self._store()
        problem = self._problem(now_s) if self.armed else ""
        return self.disarm(problem) if problem else []

    def disarm(self, reason: str) -> list[FromDriver]:
        cancelled, self.pending = self.pending, None
        reports = [self._cancel(cancelled, f"disarmed: {reason}")] if cancelled else []
        was_armed, self.armed, self._reason, self._prepared = self.armed, False, reason, None
        self._disarms += 1
        self._device.set_armed(False)
        if was_armed:
            self._store()
        return [self.state, *reports]

    @property
    def due_s(self) -> float:
        """When `fire` must act next for the pending command."""
        if self.pending is None:
            return math.inf
        step, start_s = self._steps[-1], self.pending.fire_s if self._fired_s is None else self._fired_s
        return start_s + step.offset_s - self._handover_s(step)

    def fire(self, wait_until: Callable[[float], float]) -> list[FromDriver]:
        """Take the pending command's next step. `wait_until` returns the time at which the wait really ended."""
        pulse, due_s = self.pending, self.due_s
        if pulse is None:
            return []
        step, now_s = self._steps[-1], wait_until(due_s)
        if answers := self._count_unasked(now_s):
            return answers
        if fault := self._device.fault():
            return self.disarm(f"device fault: {fault}")
        if not now_s - due_s <= step.tolerance_s:
            return self._give_up(pulse, f"late by {1e3 * (now_s - due_s):.1f} ms")
        if self._fired_s is None and (unready := self._unready(pulse)):
            return self._give_up(pulse, f"still waiting for {unready}")
        handover_s = self._handover_s(step)
        answers = self._take_step(pulse, step, due_s + handover_s if handover_s else now_s)
        if any(isinstance(each, PulseReport) and each.status == "unconfirmed" for each in answers):
            self._allow_for_blocking(pulse, wait_until(due_s))
        return answers

    def _allow_for_blocking(self, pulse: Pulse, returned_s: float) -> None:
        """A device that kept the driver waiting, and then failed, may have begun to fire only just now."""
        if returned_s > self._own.last_s:
            self._unstored = True
            for guard in (self._own, self._protocol):
                guard.restore(guard.pulses, returned_s + pulse.duration_s)

    def _handover_s(self, step: Step) -> float:
        """How long before its time the device must be given that step."""
        return 0.0 if step.kind == "nerve" else self._device.info.handover_s

    def _take_step(self, pulse: Pulse, step: Step, at_s: float) -> list[FromDriver]:
        try:
            fired_s = self._call_device(pulse, step, at_s)
            if not abs(fired_s - at_s) <= UNCONFIRMED_LATE_S:
                raise ValueError(f"it gave {fired_s} as the time of a pulse due at {at_s}")
        except RefusedError as refusal:
            return self._give_up(pulse, str(refusal), harmless=refusal.late)
        except Exception as error:
            if self._fired_s is None and step.kind != "nerve":
                self._count(at_s, pulse)
            return self._give_up(pulse, f"the device failed while firing: {error}", harmless=False)
        if step.kind == "first":
            self._count(fired_s, pulse)
        self._steps.pop()
        self._begun = True
        if reason := self._allow_for_lateness(step, fired_s):
            return self._give_up(pulse, reason)
        if self._steps:
            return []
        self.pending = None
        return [PulseReport(id=pulse.id, status="delivered", fired_s=self._fired_s)]

    def _allow_for_lateness(self, step: Step, fired_s: float) -> str:
        """A late last pulse moves the intervals. Returns why no pulse may follow an earlier one that was too late."""
        if step.kind != "next" or self._fired_s is None:
            return ""
        late_s = max(0.0, fired_s - (self._fired_s + step.offset_s))
        if any(each.kind == "next" for each in self._steps):
            too_late = late_s > step.tolerance_s + self._device.info.timing_s
            return f"the device was late by {1e3 * late_s:.1f} ms" if too_late else ""
        for guard in (self._own, self._protocol):
            guard.delay(late_s)
        return ""

    def _call_device(self, pulse: Pulse, step: Step, at_s: float) -> float:
        device, pattern = self._device, pulse.pattern
        if step.kind == "nerve":
            device.trigger_nerve(at_s)
            return at_s
        if pattern is None:
            return device.fire(at_s, pulse.target, pulse.sham)
        if step.kind == "next":
            return device.fire_next(at_s, pattern.targets[step.place], pulse.sham)
        if any(each.kind == "next" for each in self._steps):
            return device.fire(at_s, pattern.targets[0], pulse.sham)
        return device.fire_pattern(at_s, pattern, pulse.sham)

    def _give_up(self, pulse: Pulse, reason: str, *, harmless: bool = True) -> list[FromDriver]:
        """Only a moment that was missed before anything was given is no fault."""
        self.pending, report = None, self._cancel(pulse, reason)
        return [report.replace(late=True)] if harmless and not self._begun else [report, *self.disarm(report.reason)]

    def _cancel(self, pulse: Pulse, reason: str) -> PulseReport:
        """A command that has reached the coil is counted already, and all of it."""
        if self._fired_s is None:
            return _refused(pulse, reason + ", after the nerve was stimulated" * self._begun)
        for guard in (self._own, self._protocol):
            guard.restore(guard.pulses, self._fired_s + pulse.duration_s + UNCONFIRMED_LATE_S)
        cut = pulse.pattern and self._begun and self._steps[-1].kind == "next"
        given = f"the pattern was cut short after {self._steps[-1].place} pulse(s): " if cut else ""
        return PulseReport(id=pulse.id, status="unconfirmed", reason=given + reason)

    def _unready(self, command: Pulse | Prepare) -> str:
        return self._device.unready_for(command.pattern) if command.pattern else self._device.unready(command.target)

    def _count(self, fired_s: float, pulse: Pulse) -> None:
        self._fired_s = fired_s
        for guard in (self._own, self._protocol):
            guard.record(fired_s + self._device.info.timing_s, pulse.target, pulse.pattern)
        self._unstored = True  # until a `watch` with nothing pending, so that a slow disk holds up nothing

    def _count_unasked(self, now_s: float) -> list[FromDriver]:
        """Armed or not, they reached the coil: they spend the budget, and the interval starts again."""
        new = self._device.unasked() - self._unasked
        if new <= 0:
            return []
        self._unasked += new
        for guard in (self._own, self._protocol):
            guard.restore(guard.pulses + new, max(guard.last_s, now_s))
        was_armed = self.armed
        answers = self.disarm(f"device fault: {UNASKED_FAULT} ({self._unasked} since the driver started)")
        if not was_armed:
            self._store()
        return answers

    def _store(self) -> None:
        self._unstored = False
        self._ledger.note_patterns(self._own.counts, [key_of(each.offsets_s) for each in self._own.limits.patterns])
        self._ledger.store(self._own.pulses, self._own.last_s, armed=self.armed)

    def _prepare(self, message: Prepare | Expect) -> list[FromDriver]:
        """Nothing is set on the stimulator that could not be fired."""
        if not self.armed or message.token != self._token:
            return []
        targets = message.targets if isinstance(message, Expect) else [message.target]
        patterns = message.patterns if isinstance(message, Expect) else filter(None, [message.pattern])
        # A threshold that the session measures comes with a later heartbeat. The daemon asks again until then.
        early = bool(self._protocol.limits.patterns) and self._protocol.limits.motor_threshold is None
        judge = self._own.pattern_refusal if early else self._pattern_refusal
        refusals = chain(map(self._target_refusal, targets), map(judge, patterns))
        if refusal := next(filter(None, refusals), ""):
            return self.disarm(f"a target was refused: {refusal}")
        if isinstance(message, Expect):
            self._device.expect(targets)
            self._device.expect_patterns([] if early else message.patterns)
        elif not self.pending and not (early and message.pattern):
            self._prepared = message
            if message.pattern:
                self._device.prepare_pattern(message.pattern)
            else:
                self._device.prepare(message.target)
        return []

    def _target_refusal(self, target: Target) -> str:
        return self._place_refusal(target) or device_refusal(self._device.info, target)

    def _place_refusal(self, target: Target) -> str:
        return target_refusal(self._own.limits, target) or target_refusal(self._protocol.limits, target)

    def _pattern_refusal(self, pattern: Pattern) -> str:
        own, protocol = self._own.pattern_refusal(pattern), self._protocol.pattern_refusal(pattern)
        return own or protocol or ability_refusal(self._device.info, pattern)

    def _has_daemon(self, now_s: float) -> bool:
        return now_s - self._heard_s <= HEARTBEAT_TIMEOUT_S

    def _problem(self, now_s: float) -> str:
        if not self._has_daemon(now_s):
            return "the daemon's heartbeat was lost"
        if fault := self._device.fault():
            return f"device fault: {fault}"
        return self._ledger.problem if self.armed else ""  # arming tries the disk again

    def _take_heartbeat(self, beat: Heartbeat, now_s: float) -> list[FromDriver]:
        answers = self.watch(now_s)  # a heartbeat after a silence must not hide that silence
        if beat.device != self._device.info:
            return [*answers, Reply(ok=False, message="this is not the driver that the session began with")]
        if beat.link != self.link:
            if self._has_daemon(now_s):
                return [*answers, Reply(ok=False, message="another daemon holds the driver")]
            self.disarm("not armed yet")
            self.link, self._last_id, self._protocol = beat.link, 0, Guard(beat.limits)
        self._heard_s = now_s
        return [*answers, *(self._tighten(beat.limits) or [self.state])]

    def _tighten(self, limits: Limits) -> list[FromDriver]:
        """A threshold that the session has measured binds at once, even the pulse that is waiting."""
        guard, pulse, before = self._protocol, self.pending, self._protocol.limits
        guard.tighten(limits)
        self._own.threshold = guard.limits.motor_threshold
        if pulse and guard.limits is not before and (refusal := self._refusal_by_threshold(pulse)):
            return self.disarm(f"a pulse was refused: {refusal}")
        return []

    def _refusal_by_threshold(self, pulse: Pulse) -> str:
        if self._fired_s is not None:
            return "the motor threshold has changed during a pattern"
        protocol = self._protocol.refusal(pulse.fire_s, pulse.target, pulse.pattern)
        return protocol or (self._pattern_refusal(pulse.pattern) if pulse.pattern else "")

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
        if (boot := pulse.token.rpartition("-")[0]) and boot != self._boot:
            # It may be a repeat of one that the earlier run gave, so nobody can say that nothing fired.
            reason = "disarmed: the driver has restarted since this command was made"
            return [*answers, PulseReport(id=pulse.id, status="unconfirmed", reason=reason)]
        if not self.armed or not current:
            return [*answers, _refused(pulse, f"disarmed: {self._reason or 'since this command was made'}")]
        if refusal := self._refusal(pulse, now_s):
            return [_refused(pulse, refusal), *self.disarm(f"a pulse was refused: {refusal}")]
        self._steps, self._begun, self._fired_s = steps_of(pulse, self._device.info), False, None
        self.pending = pulse
        return self._give_up(pulse, f"late by {1e3 * (now_s - self.due_s):.1f} ms") if now_s > self.due_s else []

    def _refusal(self, pulse: Pulse, now_s: float) -> str:
        if self.pending:
            return "another pulse is waiting"
        if pulse.sham and not self._device.info.sham_coil:
            return "this device has no sham coil"
        if not (pulse.fire_s <= now_s + _MAX_AHEAD_S and 0 <= pulse.deadline_s - pulse.fire_s <= _MAX_TOLERANCE_S):
            return "its time or deadline is out of range"
        return (
            self._own.refusal(pulse.fire_s, pulse.target, pulse.pattern)
            or self._protocol.refusal(pulse.fire_s, pulse.target, pulse.pattern)
            or device_refusal(self._device.info, pulse.target)
            or ability_refusal(self._device.info, pulse.pattern, pulse.nerve_s)
            or (self._place_refusal(pulse.as_given()[0]) if pulse.held else "")
        )


def _refused(pulse: Pulse, reason: str) -> PulseReport:
    return PulseReport(id=pulse.id, status="refused", reason=reason)
