"""The operator's side: commands to the daemon, and a direct line to disarm the driver."""

import time
from typing import TYPE_CHECKING, Any

from closedloop.core.messages import CONSOLE_ENDPOINT, DRIVER_ENDPOINT, Action, Command, Reply
from closedloop.core.model import Model
from closedloop.core.status import Status
from closedloop.wire.codec import decode
from closedloop.wire.disarming import disarm_both
from closedloop.wire.request import DeniedError, NoAnswerError, ask, exchange

if TYPE_CHECKING:
    from closedloop.core.arrays import Array
    from closedloop.dsp.grades import ChannelGrade
    from closedloop.wire.news import News

__all__ = ["Client", "DeniedError", "NoAnswerError", "ask"]

_CONNECTING_PATIENCE_S = 5.0
_VALID_S = 2.0


class Client:
    """Steers a running session from Python. It can do all that a console does.

    Making one connects to nothing: each call opens a connection of its own, so there is nothing to close. Unless a
    method says otherwise, it returns the session's status after the command. The status has the
    [fields of the wire protocol](wire.md#the-status) as attributes, such as `state`, `armed` and `dose.next`.

    A method raises `DeniedError` if the daemon refuses, and `NoAnswerError` if no answer comes in time. While the
    daemon is still connecting to its stream and its driver, a command waits up to 5 s for it.

    Args:
        daemon: The daemon's endpoint, which is its setting `console.endpoint`.
        driver: The driver's endpoint. Only `disarm` uses it.
        timeout_s: How long to wait for each answer, in seconds.
        keys: This console's folder from `closedloop keys`. It is needed if the daemon uses keys, as it must on any
            address but loopback.
    """

    def __init__(
        self, daemon: str = CONSOLE_ENDPOINT, driver: str = DRIVER_ENDPOINT, *, timeout_s: float = 2.0, keys: str = ""
    ) -> None:
        self._daemon, self._driver, self._timeout_s = daemon, driver, timeout_s
        self._keys = keys

    def status(self) -> Status:
        """Ask for the session's present state. This changes nothing.

        Returns:
            The status, such as whether the session is armed, what it waits for, the dose and the last ten trials.
        """
        return self._send(Command(action="status"))

    def attend(self) -> Status:
        """Ask for the status, and tell the daemon that an operator is watching and can disarm.

        After `arm(attended=True)`, call this several times a second for as long as the session is armed.

        Returns:
            The status.
        """
        return self._send(Command(action="status"), attended=True)

    def command(self, action: Action, text: str = "") -> Status:
        """Send any command by its name, as `closedloop console ACTION TEXT` does.

        Args:
            action: One of the [actions](wire.md#actions), such as `"pause"`.
            text: What that action takes, such as `"timing.interval_s=3"` for `"set"`.
        """
        if action == "arm":
            return self.arm()
        if action in ("pulse", "placed"):
            return self._send(self._expiring(action, text, None))
        if action == "disarm":
            self.disarm()
            return self.status()
        if action not in ("status", "stop"):
            self._connected(self.status())
        return self._send(Command(action=action, text=text))

    def arm(self, seen: Status | None = None, *, attended: bool = False) -> Status:
        """Allow pulses, and return once the driver has confirmed that it is armed.

        Args:
            seen: The status on which the operator decided to arm. The daemon refuses if that status is more than 2 s
                old, or if anyone has sent it a disarm since. By default a new status is fetched.
            attended: If true, the daemon disarms once no console has called `attend` for 3 s.

        Raises:
            DeniedError: The request is out of date, the EEG is stale, or the driver did not arm.
        """
        return self._send(self._expiring("arm", "", seen), attended=attended)

    def pulse(self, count: int | str = 1, seen: Status | None = None) -> Status:
        """Ask for one pulse or a short run in a manual stage. The session must be armed and not paused.

        It returns before the pulses are given.

        Args:
            count: How many pulses, up to `manual.max_run`. With 0, a run that is under way ends.
            seen: The status on which the operator decided, as for `arm`.
        """
        return self._send(self._expiring("pulse", str(count), seen))

    def target(self, **values: float) -> Status:
        """Change the next pulse's target in a manual stage, as in `target(orientation_deg=45, intensity=50)`.

        Args:
            values: Any of `x_mm` and `y_mm` in millimetres, `orientation_deg` in degrees, and either `intensity` in the
                driver's unit or `percent_mt` in percent of the motor threshold. The others stay as they are.

        Raises:
            DeniedError: The target is outside the limits, or its intensity rises by more than `manual.max_rise`.
        """
        return self.command("target", " ".join(f"{key}={value}" for key, value in values.items()))

    def accept(self) -> Status:
        """End a manual stage, with its present target as the result."""
        return self.command("accept")

    def mark(self) -> Status:
        """Take the pose that the navigator sees now as the coil's starting pose."""
        return self.command("mark")

    def placed(self, number: int | str = "", seen: Status | None = None) -> Status:
        """Confirm that a coil which is moved by hand, with no navigator, is at the pose that was asked for.

        A pulse may follow at once. The session must be armed and not paused.

        Args:
            number: The status's `placement.number` for that pose. By default it is taken from `seen`. With neither, the
                present pose is meant, and it must have been asked for at least 0.5 s ago.
            seen: The status on which the operator decided, as for `arm`.
        """
        if number == "" and seen and seen.placement:
            number = seen.placement.number
        return self._send(self._expiring("placed", str(number), seen))

    def decline(self, number: int | str = "") -> Status:
        """Tell a search that the coil cannot be held at the pose that it asks for.

        The search chooses another target, and keeps away from this one.

        Args:
            number: The status's `placement.number` for that pose. By default the present pose is meant, and it must
                have been asked for at least 0.5 s ago.
        """
        return self.command("decline", str(number))

    def range(self, *angles_deg: float) -> Status:
        """Limit the orientations that a search may ask for when the coil is moved by hand, as in `range(-90, 90)`.

        Args:
            angles_deg: Two angles in degrees. The range runs anticlockwise from the first to the second. With no
                angles, the whole circle is allowed again.
        """
        return self.command("range", " ".join(map(str, angles_deg)))

    def skip(self) -> Status:
        """End the running stage early, or end the wait before a stage. A pulse that is under way is measured first."""
        return self.command("skip")

    def repeat(self, stage: int | str = "") -> Status:
        """Run a stage again. The session then goes on with the stage that was running.

        Args:
            stage: The number of a stage that has begun, counted from 1, or its name. By default the running stage
                starts anew.
        """
        return self.command("repeat", str(stage))

    def calibrate(self) -> Status:
        """Record the last calibration stage again. The session then goes on with the stage that was running."""
        return self.command("calibrate")

    def exclude(self, attempt: int, reason: str) -> Status:
        """Leave an accepted trial out of the results. Its pulse still counts against the budget.

        Args:
            attempt: The trial's number, as in the column `attempt` of `trials.tsv`.
            reason: Why, such as `"the coil slipped"`. It must not be empty, and is stored with the trial.
        """
        return self.command("exclude", f"{attempt} {reason}")

    def include(self, attempt: int, reason: str) -> Status:
        """Take back a trial that `exclude` has left out.

        Args:
            attempt: The trial's number.
            reason: Why. It must not be empty, and is stored with the session's events.
        """
        return self.command("include", f"{attempt} {reason}")

    def start(self) -> Status:
        """Begin the first stage. This does not arm: no pulse comes until `arm` has been called too."""
        return self.command("start")

    def pause(self) -> Status:
        """Hold back further pulses until `resume`. The stimulator stays armed, and the EEG is still recorded."""
        return self.command("pause")

    def resume(self) -> Status:
        """Go on after `pause`, or after the session has paused itself for the reason in the status's `hold`."""
        return self.command("resume")

    def stop(self) -> Status:
        """Disarm and end the session. The daemon writes the summary and exits."""
        return self.command("stop")

    def note(self, text: str) -> Status:
        """Add a note to the session's events, at the present time.

        Args:
            text: The note, of at most 10,000 characters.
        """
        return self.command("note", text)

    def set(self, key: str, value: float) -> Status:
        """Change a setting while the session runs, as in `set("timing.interval_s", 3)`. The change is recorded.

        Args:
            key: One of the keys of the status's `settings`. No safety limit and no dose is among them.
            value: The new value, in the unit that the key names.
        """
        return self.command("set", f"{key}={value}")

    def mark_bad(self, channel: str, bad: bool = True) -> Status:
        """Leave an EEG channel out from now on, or take it back.

        Args:
            channel: The channel's label, such as `"T7"`.
            bad: False takes back a channel that an operator has marked.

        Raises:
            DeniedError: The protocol depends on that channel, or fewer than three good channels would remain.
        """
        return self.command("bad" if bad else "good", channel)

    def news(self, since: int = 0) -> "News":
        """Fetch the session's records, such as trials, events and estimates, in the order in which they were made.

        Args:
            since: How many records you have already.

        Returns:
            The [`news` message](wire.md#news). Its `records` are the next 50 at most, so ask again while its `more` is
            true. Its `samples` is the number of EEG samples that have been recorded.
        """
        from closedloop.wire.news import Look, News

        news: News = self._ask(Look(since=since), News | Reply)[0]
        return news

    def read(self, start: int, stop: int, *, emg: bool = False) -> "Array":
        """Fetch recorded samples. The sampling rate and the channels' labels are in `news().header["stream"]`.

        Args:
            start: The index of the first sample, counted from 0.
            stop: The index after the last sample.
            emg: Read the separate EMG stream in place of the EEG stream.

        Returns:
            An array of shape `(samples, channels)` in microvolts. It is shorter if `stop` has not been recorded yet.
        """
        import numpy as np

        from closedloop.wire.news import Read, Samples

        pieces: list[Array] = []
        while not pieces or (start < stop and len(pieces[-1])):
            told, data = self._ask(Read(start=start, stop=stop, emg=emg), Samples | Reply)
            pieces.append(np.frombuffer(data, "<f4").reshape(-1, told.channels))
            start += len(pieces[-1])
        return np.concatenate(pieces)

    def channels(self) -> "list[ChannelGrade]":
        """Grade each EEG channel by its last 4 s. The session need not be started or armed.

        Returns:
            One item for each channel, with its `label`, its `grade` (`good`, `fair`, `poor`, `flat`, `bad` or
            `unknown`), the `causes` of that grade, and the figures `noise_uv`, `mains_uv`, `mains_hz` and `offset_mv`.
        """
        from closedloop.wire.channels import ask_grades

        self._connected(self.status())
        return ask_grades(self.news, self.read)

    def disarm(self) -> list[str]:
        """Disarm the driver and the daemon. Each is told separately, so this works even if the other has died.

        Returns:
            Those that confirmed: `"driver"`, `"daemon"` or both.

        Raises:
            NoAnswerError: Neither answered. Use the stimulator's own stop.
            DeniedError: Neither confirmed and one refused, as happens if the two endpoints are swapped.
        """
        return disarm_both(self._daemon, self._driver, self._timeout_s, self._keys)

    def _expiring(self, action: Action, text: str, seen: Status | None) -> Command:
        asked = seen or self.status()
        deadline_s = self._connected(asked).clock_s + _VALID_S
        return Command(action=action, text=text, deadline_s=deadline_s, disarms=asked.disarms)

    def _connected(self, status: Status) -> Status:
        deadline_s = time.monotonic() + _CONNECTING_PATIENCE_S
        while status.state == "connecting" and time.monotonic() < deadline_s:
            time.sleep(0.05)
            status = self.status()
        return status

    def _send(self, command: Command, *, attended: bool = False) -> Status:
        message: Model = command
        if attended:
            from closedloop.wire.news import Attended

            message = Attended(command=command)
        return Status.model_validate(self._ask(message, Reply)[0].status)

    def _ask(self, message: Model, expected: Any) -> list[Any]:
        """The answer, and the frames after it."""
        frames = exchange(self._daemon, message, self._timeout_s, self._keys)
        if not frames:
            raise NoAnswerError(f"no daemon answers at {self._daemon}; start one with `closedloop run`")
        answer = decode(frames[0], expected)
        if isinstance(answer, Reply) and not answer.ok:
            raise DeniedError(answer.message)
        return [answer, *frames[1:]]
