"""The live view. Keys have a thread of their own, so a disarm never waits for the daemon or the screen."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live

from closedloop.console.keys import ReadKeys, keyboard, plain_keys
from closedloop.console.view import KEYS, screen
from closedloop.core.errors import ClosedLoopError
from closedloop.core.messages import Action
from closedloop.core.status import Status
from closedloop.wire.client import Client, NoAnswerError
from closedloop.wording import describe_dose

_AT_ONCE: dict[str, Action] = {"s": "start", "p": "pause", "r": "resume"}
_CONFIRMED: dict[str, Action] = {"a": "arm", "x": "stop"}
_NOTICE_S = 5.0


def is_terminal() -> bool:
    return sys.stdin is not None and sys.stdin.isatty() and sys.stderr.isatty()


class Keys:
    """Turns the operator's key presses into commands."""

    def __init__(self, client: Client, stop: threading.Event) -> None:
        self._client, self._stop = client, stop
        self._asked: Action | None = None
        self._notice, self._noticed_s = "", 0.0
        self._disarms = 0
        self.status: Status | None = None
        """What is on the screen."""

    @property
    def footer(self) -> str:
        if time.monotonic() - self._noticed_s >= _NOTICE_S:
            return KEYS
        status = self.status
        dose = describe_dose(status.dose) if self._asked == "arm" and status and status.dose else []
        return "\n".join([*dose, self._notice])

    def press(self, key: str) -> None:
        asked, self._asked = self._asked if self.footer != KEYS else None, None
        if key in " d":
            self._disarms += 1
            self._attempt(lambda: f"disarmed the {' and the '.join(self._client.disarm())}")
        elif (key == "a" or (asked, key) == ("arm", "y")) and not self._shows_dose():
            self._say("not armed: the daemon has not given the dose yet")
        elif asked and key == "y":
            self._send(asked)
        elif key in _CONFIRMED:
            self._asked = _CONFIRMED[key]
            self._say(f"press y to {self._asked}")
        elif key in _AT_ONCE:
            self._send(_AT_ONCE[key])
        elif key == "q":
            self._stop.set()
        else:
            self._say(KEYS)

    def _shows_dose(self) -> bool:
        status = self.status
        return status is not None and status.state != "connecting"

    def _send(self, action: Action) -> None:
        disarms = self._disarms

        def send() -> str:
            if action != "arm":
                self._client.command(action)
                return KEYS
            self._client.arm(attended=True)
            if disarms != self._disarms:
                self._client.disarm()  # the later key wins
            return KEYS

        self._say(KEYS)
        threading.Thread(target=self._attempt, args=(send,), daemon=True).start()

    def _attempt(self, act: Callable[[], str]) -> None:
        try:
            self._say(act())
        except ClosedLoopError as error:
            self._say(str(error))

    def _say(self, notice: str) -> None:
        self._notice, self._noticed_s = notice, time.monotonic()


@contextmanager
def live_view(client: Client, stop: threading.Event) -> Iterator[Callable[[Status | None], None]]:
    """Gives a function that draws a status, while the keys steer `client`."""
    console, keys, closed = Console(stderr=True), Keys(client, stop), threading.Event()
    ending = ""

    def listen(read: ReadKeys) -> None:
        while not closed.is_set():
            for key in plain_keys(read(0.1)):
                keys.press(key)

    def show(status: Status | None) -> None:
        nonlocal ending
        keys.status = status
        if status:
            ending = status.disarm_reason if status.state == "finished" else ""
        live.update(screen(status, keys.footer, console.width, console.height - 1, ending=ending), refresh=True)

    with keyboard() as read, Live(console=console, auto_refresh=False) as live:
        listener = threading.Thread(target=listen, args=(read,), daemon=True)
        listener.start()
        try:
            yield show
        finally:
            closed.set()
            listener.join(0.5)


def watch(client: Client, stop: threading.Event) -> None:
    """The loop that draws also attends, so a screen that is stuck counts as no console."""
    with live_view(client, stop) as show:
        while not stop.is_set():
            try:
                show(client.attend())
            except NoAnswerError:
                show(None)
            stop.wait(0.2)
