"""Read a link on a thread of its own, keep it connected, and hand on only what is fresh."""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from closedloop.core.errors import InputError
from closedloop.core.failures import describe_exception, system_reason
from closedloop.core.pose import Pose
from closedloop.navigators.frames import NONSENSE
from closedloop.navigators.kinds import make_navigator
from closedloop.settings.coil import NavigatorSettings

log = logging.getLogger("closedloop")
CATCHING_UP = Pose(problem="its poses may have been held up")
_EVERY_S = 1 / 60
_SAME_PROBLEM_S = 0.1
_RETRY_S = 0.2
_CATCH_UP_S = 0.15
_REMEMBERED = 64


class Freshness:
    """No navigator says that it has hung, or that its words were held up on the way."""

    def __init__(self, stale_s: float, *, exact_repeats: bool = False) -> None:
        self._stale_s, self._exact_repeats = stale_s, exact_repeats
        self._heard_s = self._doubted_until_s = -math.inf
        self._first_s: dict[object, float] = {}

    def judge(self, pose: Pose, now_s: float) -> Pose:
        # What comes first after a silence may have waited through it.
        if now_s - self._heard_s > self._stale_s:
            self._doubted_until_s = now_s + _CATCH_UP_S
        self._heard_s = now_s
        if not pose.position_mm:
            return pose
        # A camera is noisy, so a pose that is the same to the last digit is the same measurement.
        key = pose.position_mm, pose.right, pose.front
        first_s = self._first_s[key] = self._first_s.pop(key, now_s)
        if len(self._first_s) > _REMEMBERED:
            del self._first_s[next(iter(self._first_s))]
        if now_s < self._doubted_until_s:
            return CATCHING_UP
        repeated_s = 0.0 if self._exact_repeats else now_s - first_s
        if repeated_s > self._stale_s:
            return Pose(problem="it keeps repeating one pose")
        return pose.replace(age_s=max(pose.age_s, repeated_s, 0.0))


class Follower:
    """Use it as a context. `feed` gets at most 60 poses a second, and `stand_aside` is called before any work."""

    def __init__(self, settings: NavigatorSettings, stand_aside: Callable[[], None] = lambda: None) -> None:
        self.link = make_navigator(settings)
        self.feed: Callable[[Pose], object] = lambda pose: None
        self.connected = threading.Event()
        self._settings, self._stand_aside = settings, stand_aside
        self._freshness = Freshness(settings.stale_s, exact_repeats=settings.exact_repeats)
        self._problem = ""
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._run, name="navigator", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        self._thread.join(3.0)

    def not_found(self) -> InputError:
        address = getattr(self.link, "address", "")
        return InputError(
            f"the navigator ({self._settings.kind}) does not answer{f' at {address}' * bool(address)}"
            f"{f': {self._problem}' * bool(self._problem)}. Start its network server, and check navigator.address"
        )

    def _run(self) -> None:
        while not self._stop.is_set():
            try:
                self.link.open()
                self.connected.set()
                self._follow()
            except (Exception, SystemExit) as error:  # a lab's link may raise anything
                self._lose(error)
            finally:
                with suppress(Exception):
                    self.link.close()
            self._stop.wait(_RETRY_S)

    def _lose(self, error: BaseException) -> None:
        problem = system_reason(error) if isinstance(error, OSError) else describe_exception(error)
        if self.connected.is_set() and problem != self._problem:
            log.warning("warning: the link to the navigator is lost, and is tried again: %r", problem[:200])
        self._problem = problem[:200]
        self.connected.clear()
        self._stand_aside()
        self.feed(Pose(problem=f"the link is lost ({self._problem})"))

    def _follow(self) -> None:
        """It reads without pause, so that no backlog builds up, and drops all but the newest."""
        waiting: Pose | None = None
        said, read_s, fed_s = NONSENSE, 0.0, -math.inf
        while not self._stop.wait(0.001):
            self._stand_aside()
            if (pose := self.link.read()) is not None:
                read_s = time.monotonic()
                waiting = self._freshness.judge(_checked(pose), read_s)
            repeats = waiting is not None and not waiting.position_mm and waiting == said
            if waiting and time.monotonic() - fed_s >= (_SAME_PROBLEM_S if repeats else _EVERY_S):
                self._stand_aside()
                said, waiting, fed_s = waiting, None, time.monotonic()
                self.feed(said.replace(age_s=said.age_s + fed_s - read_s))


def _checked(pose: object) -> Pose:
    """`replace` checks nothing, and what goes on the record must be readable again."""
    try:
        return Pose.model_validate(vars(pose)) if isinstance(pose, Pose) else NONSENSE
    except ValueError:
        return NONSENSE
