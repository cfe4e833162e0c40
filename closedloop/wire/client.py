"""The operator's side: commands to the daemon, and a direct line to disarm the driver."""

import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.messages import (
    CONSOLE_ENDPOINT,
    DRIVER_ENDPOINT,
    Action,
    Command,
    Disarm,
    FromDriver,
    Reply,
)
from closedloop.core.model import Model
from closedloop.core.status import Status
from closedloop.wire.codec import decode
from closedloop.wire.request import KeyRefusedError, ask, exchange, may_listen

if TYPE_CHECKING:
    from closedloop.core.arrays import Array
    from closedloop.dsp.grades import ChannelGrade
    from closedloop.wire.news import News

__all__ = ["Client", "DeniedError", "NoAnswerError", "ask"]

_CONNECTING_PATIENCE_S = 5.0
_VALID_S = 2.0


class NoAnswerError(ClosedLoopError):
    """Nothing listens there, or it is stuck."""


class DeniedError(ClosedLoopError):
    """The daemon refused a command."""


class Client:
    """All that a console does. Commands return the new `Status`, or raise `DeniedError` with the daemon's reason."""

    def __init__(
        self, daemon: str = CONSOLE_ENDPOINT, driver: str = DRIVER_ENDPOINT, *, timeout_s: float = 2.0, keys: str = ""
    ) -> None:
        self._daemon, self._driver, self._timeout_s = daemon, driver, timeout_s
        self._keys = keys

    def status(self) -> Status:
        return self._send(Command(action="status"))

    def attend(self) -> Status:
        """The status, for a live console. It tells the daemon that an operator can see it and disarm."""
        return self._send(Command(action="status"), attended=True)

    def command(self, action: Action, text: str = "") -> Status:
        """Any of the commands below, by its name."""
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
        """`seen` is the status on which the operator decided. It must be fresh, and any disarm since then wins.

        With `attended`, the daemon disarms once no console has called `attend` for 3 s.
        """
        return self._send(self._expiring("arm", "", seen), attended=attended)

    def pulse(self, count: int | str = 1, seen: Status | None = None) -> Status:
        """In a manual stage: one pulse, or a short run. 0 ends a run. The request expires as one to arm does."""
        return self._send(self._expiring("pulse", str(count), seen))

    def target(self, **values: float) -> Status:
        """In a manual stage: any of `x_mm`, `y_mm`, `orientation_deg`, and `intensity` or `percent_mt`."""
        return self.command("target", " ".join(f"{key}={value}" for key, value in values.items()))

    def accept(self) -> Status:
        """End a manual stage, with its present target as the result."""
        return self.command("accept")

    def mark(self) -> Status:
        """Take the pose that the navigator sees now as the coil's starting pose."""
        return self.command("mark")

    def placed(self, number: int | str = "", seen: Status | None = None) -> Status:
        """With no navigator: the coil is at the placement of that number, or else at the one in `seen`.

        A pulse may follow, so the request expires as one to arm does.
        """
        if number == "" and seen and seen.placement:
            number = seen.placement.number
        return self._send(self._expiring("placed", str(number), seen))

    def decline(self, number: int | str = "") -> Status:
        """Have a search choose another target than that placement's, and keep away from it."""
        return self.command("decline", str(number))

    def range(self, *angles_deg: float) -> Status:
        """Limit a search by hand to the orientations from one angle anticlockwise to another. With none, all."""
        return self.command("range", " ".join(map(str, angles_deg)))

    def skip(self) -> Status:
        """End the running stage early, or the wait before one."""
        return self.command("skip")

    def repeat(self, stage: int | str = "") -> Status:
        """Run a stage again, by its number or its name. With neither, the running one starts anew."""
        return self.command("repeat", str(stage))

    def calibrate(self) -> Status:
        """Record the last calibration again, and then go on."""
        return self.command("calibrate")

    def exclude(self, attempt: int, reason: str) -> Status:
        """Leave a trial out of the results. Its pulse still counts."""
        return self.command("exclude", f"{attempt} {reason}")

    def include(self, attempt: int, reason: str) -> Status:
        """Take back a trial that was left out."""
        return self.command("include", f"{attempt} {reason}")

    def start(self) -> Status:
        return self.command("start")

    def pause(self) -> Status:
        return self.command("pause")

    def resume(self) -> Status:
        return self.command("resume")

    def stop(self) -> Status:
        return self.command("stop")

    def note(self, text: str) -> Status:
        return self.command("note", text)

    def set(self, key: str, value: float) -> Status:
        """One of the status's `settings`."""
        return self.command("set", f"{key}={value}")

    def mark_bad(self, channel: str, bad: bool = True) -> Status:
        return self.command("bad" if bad else "good", channel)

    def news(self, since: int = 0) -> "News":
        """The session's records from that one on: trials, events, estimates. Ask again while `more` is set."""
        from closedloop.wire.news import Look, News

        news: News = self._ask(Look(since=since), News | Reply)[0]
        return news

    def read(self, start: int, stop: int, *, emg: bool = False) -> "Array":
        """The recorded samples from `start` to `stop`, as far as there are any: `(samples, channels)` microvolts."""
        import numpy as np

        from closedloop.wire.news import Read, Samples

        pieces: list[Array] = []
        while not pieces or (start < stop and len(pieces[-1])):
            told, data = self._ask(Read(start=start, stop=stop, emg=emg), Samples | Reply)
            pieces.append(np.frombuffer(data, "<f4").reshape(-1, told.channels))
            start += len(pieces[-1])
        return np.concatenate(pieces)

    def channels(self) -> "list[ChannelGrade]":
        """Each EEG channel's grade by noise, mains and offset over the last 4 s. It needs no start and no arming."""
        from closedloop.wire.channels import ask_grades

        self._connected(self.status())
        return ask_grades(self.news, self.read)

    def disarm(self) -> list[str]:
        """Disarm the driver and the daemon, each on its own. Returns those that confirmed."""
        from concurrent.futures import ThreadPoolExecutor

        # A quick try first, so that the one that is absent does not hold up the answer.
        for timeout_s in (0.1, self._timeout_s):
            with ThreadPoolExecutor() as pool:
                asked = {
                    "driver": pool.submit(
                        self._confirms, self._driver, Disarm(reason="by the operator"), FromDriver, timeout_s
                    ),
                    "daemon": pool.submit(self._confirms, self._daemon, Command(action="disarm"), Reply, timeout_s),
                }
            if confirmed := [name for name, answer in asked.items() if not answer.exception() and answer.result()]:
                return confirmed
        for answer in asked.values():
            answer.result()  # raises a refusal
        raise NoAnswerError(
            f"neither the driver ({self._driver}) nor the daemon ({self._daemon}) answers; "
            "if one is running, use the stimulator's own stop"
        )

    def _confirms(self, endpoint: str, message: Model, expected: Any, timeout_s: float) -> bool:
        """Daemon and driver each answer the other's disarm too, but only to reject it."""
        answer = self._insist(endpoint, message, expected, timeout_s)
        if isinstance(answer, Reply) and not answer.ok:
            raise DeniedError(
                f"{endpoint} did not disarm: {answer.message}. Are the daemon's and the driver's endpoints swapped? "
                "Use the stimulator's own stop"
            )
        return answer is not None

    def _insist(self, endpoint: str, message: Model, expected: Any, timeout_s: float) -> Any:
        """Only one of daemon and driver may be using keys, and a disarm must reach both."""
        if not may_listen(endpoint):
            return None
        try:
            return ask(endpoint, message, expected, timeout_s, self._keys)
        except (KeyRefusedError, InputError):
            with suppress(ClosedLoopError):
                if self._keys and (answer := ask(endpoint, message, expected, timeout_s)):
                    return answer
            raise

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
