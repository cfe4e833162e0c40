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
UNCONFIRMED_LATE_S = 0.5  # how much later a pulse with no confirmation may have come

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
    """What the stimulator can do, and the driver's own limits."""
    held: bool
    """Whether a daemon holds the driver now, by having sent a heartbeat within the last second."""
    pulses: int = 0
    """How many pulses of its own budget the driver has spent."""
    fault: str = ""
    """What is wrong with the stimulator now. It is empty if all is well."""


class Heartbeat(Model):
    """A daemon takes a free driver, or keeps the one that it holds."""

    type: Literal["heartbeat"] = "heartbeat"
    link: str
    """A random name that the daemon chooses once for each run. It tells one daemon from another."""
    limits: Limits
    """The protocol's limits, which the driver applies on top of its own. It takes them from the first heartbeat. From
    later ones it takes only a first or a lower `motor_threshold`, which the session has measured."""
    device: DeviceInfo
    """The `device` of the driver's `description`, unchanged. If it differs, the driver refuses the heartbeat."""


class Arm(Model):
    """Asks the driver to arm, before the deadline and under this token."""

    type: Literal["arm"] = "arm"
    token: str
    """The `token` of the driver's latest `driver_state`."""
    deadline_s: float
    """The time on LSL's clock after which the driver must not obey. The daemon allows 0.5 s."""


class Disarm(Model):
    """Disarms the driver. Anyone may send this, with no token."""

    type: Literal["disarm"] = "disarm"
    reason: str
    """Why. The operator sees it as the reason for the disarm."""


class Pulse(Model):
    """Fire at `fire_s` or not at all."""

    type: Literal["pulse"] = "pulse"
    id: int
    """The attempt's number, from 1. It must be higher than every earlier one from this daemon."""
    token: str
    """The `token` of the driver's latest `driver_state`."""
    fire_s: float
    """When to fire, on LSL's clock. It may be at most 0.5 s ahead. For a pattern it is the first pulse's time."""
    deadline_s: float
    """The latest time at which the driver may still fire. It is at most 0.05 s after `fire_s`."""
    target: Target
    """The place, the orientation and the intensity. For a pattern they are those of the test pulse."""
    sham: bool = False
    """Whether to fire the sham coil. Such a pulse counts against every limit all the same."""
    pattern: Pattern | None = None
    """Several pulses to give in place of one."""
    nerve_s: float | None = None
    """When to trigger a nerve stimulator, in seconds after `fire_s`. A negative time is before it."""
    held: Target | None = None
    """Where the operator holds a coil that is moved by hand. The limits apply to this place, and `target` then carries
    only the intensity."""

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
    """When the pulse is likely, on LSL's clock."""
    target: Target
    """Its target."""


class Expect(Model):
    """The targets that the session may use, for a device that takes long over each new one."""

    type: Literal["expect"] = "expect"
    token: str
    """The `token` of the driver's latest `driver_state`."""
    targets: list[Target]
    """The targets that the session may ask for. The daemon sends at most 1,000."""
    patterns: list[Pattern] = []
    """The patterns that it may ask for."""


class Prepare(Model):
    """The next pulse's target. It is sent again until the driver's state says `ready`."""

    type: Literal["prepare"] = "prepare"
    token: str
    """The `token` of the driver's latest `driver_state`."""
    target: Target
    """The next pulse's target."""
    pattern: Pattern | None = None
    """The next pattern, if it is not a single pulse."""


class DriverState(Model):
    """The driver's answer to each heartbeat, and its word of any change."""

    type: Literal["driver_state"] = "driver_state"
    armed: bool
    """Whether the driver is armed."""
    token: str
    """A text that changes at every disarm and restart, so that no older command is obeyed. The part before the hyphen
    changes only at a restart."""
    reason: str = ""
    """Why the driver is not armed. It is empty while it is."""
    ready: Target | None = None
    """The target of the last `prepare`, once the stimulator could fire at it."""
    ready_pattern: Pattern | None = None
    """The pattern that was prepared with that target."""
    waiting_for: str = ""
    """What the stimulator waits for until then, such as `the stimulator to charge`."""
    unasked: int = 0
    """How many discharges nobody asked for, since the driver started."""


class PulseReport(Model):
    """What became of a pulse."""

    type: Literal["pulse_report"] = "pulse_report"
    id: int
    """The `id` of the pulse."""
    status: Literal["delivered", "refused", "unconfirmed"]
    """`refused` means that certainly nothing fired. `unconfirmed` means that it may have, so the pulse counts as
    given."""
    fired_s: float | None = None
    """When a delivered pulse was given, on LSL's clock. For a pattern it is the first pulse's time."""
    reason: str = ""
    """Why the pulse was not delivered."""
    late: bool = False
    """Whether the pulse was refused only because its moment was missed. The driver then stays armed."""


class Command(Model):
    """An operator's command to the daemon."""

    type: Literal["command"] = "command"
    action: Action
    """What to do."""
    text: str = ""
    """What the action takes, as it is typed after `closedloop console ACTION`. It has at most 10,000 characters."""
    deadline_s: float | None = None
    """The time on the daemon's clock after which it must not obey. `arm`, `pulse` and `placed` need it. Add a second or
    two to the `clock_s` of a status."""
    disarms: int | None = None
    """For the same three actions: the `disarms` of the status on which the operator decided. The daemon refuses if its
    count has changed since. If this is null, it does not check."""


class Reply(Model):
    """The answer to a command, or a refusal."""

    type: Literal["reply"] = "reply"
    ok: bool
    """Whether the request was accepted."""
    message: str = ""
    """Why it was not, in words for the operator."""
    status: dict[str, Any] | None = None
    """From the daemon, the status after the command, even if that was refused. From the driver it is null."""


ToDriver = Describe | Heartbeat | Arm | Disarm | Expect | Prepare | Standby | Pulse
FromDriver = Description | DriverState | PulseReport | Reply
