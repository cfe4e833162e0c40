"""The live view. Keys have a thread of their own, so a disarm never waits for the daemon or the screen."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.live import Live

from closedloop.coil_wording import PLACING_PERIOD_S, SEEN_S, is_being_placed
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
_RELEASED_S = 1.1  # a terminal does not say that a key is held, but repeats it sooner than this
_RANGE = "range, such as -90,90 or nothing for all, then Enter: "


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
        self._typed: str | None = None
        """The range, while it is being typed."""
        self._number, self._shown_s, self._answered_s = -1, math.inf, -math.inf

    def see(self, status: Status | None) -> None:
        """It is about to be drawn."""
        number = status.placement.number if status and status.placement and status.placement.target else -1
        if number != self._number:
            self._shown_s, self._number = time.monotonic(), number
        self.status = status

    @property
    def footer(self) -> str:
        if time.monotonic() - self._noticed_s >= _NOTICE_S:
            return KEYS
        status = self.status
        dose = describe_dose(status.dose) if self._asked == "arm" and status and status.dose else []
        return "\n".join([*dose, self._notice])

    def press(self, key: str) -> None:
        asked, self._asked = self._asked if self.footer != KEYS else None, None
        typed, self._typed = self._typed if self.footer != KEYS else None, None
        if key in " d":
            self._disarms += 1
            self._attempt(lambda: f"disarmed the {' and the '.join(self._client.disarm())}")
        elif typed is not None:
            self._type(typed, key)
        elif key in "bomg" and (status := self.status) and status.placement:
            self._about_the_coil(key, status)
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

    def _about_the_coil(self, key: str, status: Status) -> None:
        if key == "g":
            self._type("", "")
        elif key != "m":
            self._answer(key, status)
        elif status.placement and status.placement.marked:
            self._asked = "mark"
            self._say("press y to mark the starting pose again; every target moves with it")
        else:
            self._send("mark")

    def _answer(self, key: str, seen: Status) -> None:
        """Neither a key that is held nor a pedal that bounces may answer for a target that has not been looked at."""
        now_s, number = time.monotonic(), self._number
        before_s, self._answered_s = self._answered_s, now_s
        if now_s - before_s < _RELEASED_S:
            self._say("let go of the key for a second before you press it again")
        elif number < 0 or now_s - self._shown_s < SEEN_S:
            self._say(
                "no pose is asked for just now"
                if number < 0
                else "this target is new; look at it first, and press the key again"
            )
        else:
            self._in_background(
                lambda: self._client.placed(number, seen) if key == "b" else self._client.decline(number)
            )

    def _type(self, typed: str, key: str) -> None:
        """With a comma between the angles, since the space bar disarms. Any other key gives up."""
        if key in ("\r", "\n"):
            self._in_background(lambda: self._client.command("range", typed))
        elif key in "0123456789-.,\x7f\b":
            self._typed = typed[:-1] if key in ("\x7f", "\b") else typed + key
            self._say(_RANGE + self._typed)
        else:
            self._say(KEYS)

    def _shows_dose(self) -> bool:
        status = self.status
        return status is not None and status.state != "connecting"

    def _send(self, action: Action) -> None:
        disarms = self._disarms

        def send() -> None:
            if action != "arm":
                self._client.command(action)
                return
            self._client.arm(attended=True)
            if disarms != self._disarms:
                self._client.disarm()  # the later key wins

        self._in_background(send)

    def _in_background(self, act: Callable[[], object]) -> None:
        def send() -> str:
            act()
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
        keys.see(status)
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
            asked_s = time.monotonic()
            try:
                status = client.attend()
            except NoAnswerError:
                status = None
            show(status)
            stop.wait(max(0.01, asked_s + PLACING_PERIOD_S - time.monotonic()) if is_being_placed(status) else 0.2)
