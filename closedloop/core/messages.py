"""Messages between daemon, driver and console. Times are on LSL's `local_clock`."""

from typing import Any, Literal

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Model
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target

DRIVER_ENDPOINT = "tcp://127.0.0.1:5871"
CONSOLE_ENDPOINT = "tcp://127.0.0.1:5870"
HEARTBEAT_S = 0.1
HEARTBEAT_TIMEOUT_S = 1.0

Action = Literal[
    "status", "arm", "disarm", "start", "pause", "resume", "stop", "set", "note", "bad", "good",
    "pulse", "target", "accept", "skip", "repeat", "calibrate", "exclude", "include",
    "mark", "placed", "decline", "range",
]  # fmt: skip


class Describe(Model):
    """Asks a driver what it is."""

    type: Literal["describe"] = "describe"


class Description(Model):
    """A driver's answer to `Describe`."""

    type: Literal["description"] = "description"
    device: DeviceInfo
    held: bool
    """Whether a daemon holds the driver now."""
    pulses: int = 0
    """How much of its own budget it has spent."""
    fault: str = ""


class Heartbeat(Model):
    """A daemon takes a free driver, or keeps it. `device` is what the daemon believes it is talking to."""

    type: Literal["heartbeat"] = "heartbeat"
    link: str
    limits: Limits
    device: DeviceInfo


class Arm(Model):
    """Asks the driver to arm, before the deadline and under this token."""

    type: Literal["arm"] = "arm"
    token: str
    deadline_s: float


class Disarm(Model):
    """Anyone may send this, with no token."""

    type: Literal["disarm"] = "disarm"
    reason: str


class Pulse(Model):
    """Fire at `fire_s` or not at all."""

    type: Literal["pulse"] = "pulse"
    id: int
    token: str
    fire_s: float
    deadline_s: float
    target: Target
    sham: bool = False
    """Through the sham coil. It counts against every limit all the same."""
    pattern: Pattern | None = None
    """These pulses in place of one. `fire_s` is the time of the first, and `target` that of the test pulse."""
    nerve_s: float | None = None
    """When the second output triggers a nerve stimulator, from `fire_s`."""
    held: Target | None = None
    """Where the operator holds a coil that is moved by hand. The limits apply to it; no stimulator sets it."""

    def as_given(self) -> tuple[Target, Pattern | None]:
        """The target and the pattern at the place where they reach the head."""
        if self.held is None:
            return self.target, self.pattern
        return self.held.replace(intensity=self.target.intensity), self.pattern and self.pattern.moved_to(self.held)

    @property
    def duration_s(self) -> float:
        return self.pattern.duration_s if self.pattern else 0.0


class Standby(Model):
    """A pulse is likely in the next few milliseconds. It fires nothing and gets no answer.

    Code and sockets that have been idle are several times slower, so this takes the way first.
    """

    type: Literal["standby"] = "standby"
    fire_s: float
    target: Target


class Expect(Model):
    """The targets that the session may use, for a device that takes long over each new one."""

    type: Literal["expect"] = "expect"
    token: str
    targets: list[Target]
    patterns: list[Pattern] = []


class Prepare(Model):
    """The next pulse's target. It is sent again until the driver's state says `ready`."""

    type: Literal["prepare"] = "prepare"
    token: str
    target: Target
    pattern: Pattern | None = None


class DriverState(Model):
    """The driver's answer to each heartbeat, and its word of any change."""

    type: Literal["driver_state"] = "driver_state"
    armed: bool
    token: str
    """Changes at every disarm and restart, so that no older `Arm` or `Pulse` is obeyed."""
    reason: str = ""
    """Why it is not armed."""
    ready: Target | None = None
    """The prepared target, once it could be given."""
    ready_pattern: Pattern | None = None
    """The pattern that was prepared with it."""
    waiting_for: str = ""
    """Until then."""
    unasked: int = 0
    """The discharges that nobody asked for, since the driver started. Its token's first part changes at a restart."""


class PulseReport(Model):
    """What became of a pulse."""

    type: Literal["pulse_report"] = "pulse_report"
    id: int
    status: Literal["delivered", "refused", "unconfirmed"]
    fired_s: float | None = None
    """Of a pattern, the time of its first pulse."""
    reason: str = ""
    late: bool = False
    """Refused only because the moment had passed: a missed chance, not a fault."""


class Command(Model):
    """An operator's command to the daemon."""

    type: Literal["command"] = "command"
    action: Action
    text: str = ""
    """What the action takes, as it is typed after `closedloop console ACTION`."""
    deadline_s: float | None = None
    """`arm`, `pulse` and `placed` need one, on the daemon's clock, so that a delayed request is void."""
    disarms: int | None = None
    """For those: the status's count when the operator asked. A disarm since then wins."""


class Reply(Model):
    """The answer to a command, or a refusal."""

    type: Literal["reply"] = "reply"
    ok: bool
    message: str = ""
    status: dict[str, Any] | None = None


ToDriver = Describe | Heartbeat | Arm | Disarm | Expect | Prepare | Standby | Pulse
FromDriver = Description | DriverState | PulseReport | Reply
