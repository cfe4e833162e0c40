"""What the pages draw. Each panel is made once for all of them, and sent only when it has changed."""

import logging
import threading
import time
import zlib
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

from closedloop.core.errors import ClosedLoopError
from closedloop.core.failures import describe_exception
from closedloop.protocol.outline import units_of
from closedloop.report import numbers, plugins, responses, search, states
from closedloop.report.plot import as_json
from closedloop.session.reader import Session
from closedloop.web import head_map, live, scrolling
from closedloop.web.follower import Follower
from closedloop.web.signal_choices import Room, SignalChoices
from closedloop.web.watcher import Watcher
from closedloop.wording import describe

log = logging.getLogger("closedloop")
_PERIOD_S = 0.25
_SLOW_S = 1.0
_CROWDED_S = 0.5  # a whole cap takes a browser longer to draw
_LOG_LINES = 200
_MOST_KEPT = 200
# No EEG that is locked to the pulses: their phase can be read from it.
_WHEN_BLIND = {"eeg", "quality", "grades", "spectrum", "levels", "mep", "channels", "log"}
_WHEN_BLIND |= {"tuning", "place", "convergence", "staircase"}
_WHEN_BLIND |= {"tune"}  # which then only says why it is empty


class Panels:
    """The figures and lists of the browser console, each with its revision."""

    def __init__(self, follower: Follower, watcher: Watcher) -> None:
        self._follower, self._watcher = follower, watcher
        self._lock = threading.Lock()
        self._made: dict[object, tuple[object, str, bytes]] = {}
        self._turned_s = time.monotonic()
        self._problem = ""

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                with self._lock:
                    self._follower.turn()
                self._turned_s = time.monotonic()
            except ClosedLoopError:
                pass  # the pages see the panels' age
            except Exception as error:
                self._complain(error)
            stop.wait(_PERIOD_S)

    def changed(self, page: int, held: Iterable[str], choices: Mapping[str, str] | None = None) -> bytes:
        """As JSON: their age, and those whose revision is not among `held`. `page` chooses the EEG's channels.

        `choices` are one page's own, each named `PANEL.OPTION`. One that makes no sense raises `InputError`.
        """
        parts, choices = [], choices or {}
        # While the daemon does not answer, the follower holds the lock, and there is nothing new.
        if self._lock.acquire(timeout=_PERIOD_S):
            try:
                for name, (key, make) in self._recipes(page, choices).items():
                    revision, body = self._panel(name, _own(choices, name), key, make)
                    if revision not in held:
                        parts.append(b'"%b":{"revision":"%b","content":%b}' % (name.encode(), revision.encode(), body))
            finally:
                self._lock.release()
        return b'{"age_s":%f,"panels":{%b}}' % (time.monotonic() - self._turned_s, b",".join(parts))

    def _panel(self, name: str, chosen: dict[str, str], key: object, make: Callable[[], Any]) -> tuple[str, bytes]:
        """Kept for each set of choices, so that pages which differ do not have it made again in turn."""
        key, slot = (self._follower.run, key), (name, frozenset(chosen.items()))
        made = self._made.pop(slot, None)
        if made is None or made[0] != key:
            try:
                body = as_json(make())
            except Exception as error:  # one figure must not take the others with it
                self._complain(error)
                body = b"null"
            made = key, f"{name}-{zlib.crc32(body):x}", body
        self._made[slot] = made
        if len(self._made) > _MOST_KEPT:
            del self._made[next(iter(self._made))]  # the one that was asked for longest ago
        return made[1:]

    def _recipes(self, page: int, choices: Mapping[str, str]) -> dict[str, tuple[object, Callable[[], Any]]]:
        """By name: what a panel depends on, and how it is made. It depends on its own choices without saying so."""
        follower, status = self._follower, self._watcher.status
        if not follower.run:
            return {}
        session, recent, evoked = follower.session, follower.recent, follower.evoked
        bad, second = tuple(session.bad_channels), recent.end_s // _SLOW_S
        waves = evoked.latest_trial, len(evoked.meps) and evoked.meps[-1][0], bad
        trials = len(session.trials), len(session.estimates)
        threshold, levels = status.threshold if status else None, list(self._watcher.levels)
        signal, room = SignalChoices.parse("eeg", _own(choices, "eeg")), Room.parse("quality", _own(choices, "quality"))
        moment = recent.end_s // _CROWDED_S if signal.show == "all" and not signal.channels else recent.end_s
        recipes: dict[str, tuple[object, Callable[[], Any]]] = {
            "eeg": ((moment, page, bad), partial(scrolling.scrolling, session, recent, page, signal)),
            "quality": ((second, bad), partial(head_map.quality, session, recent, room)),
            "grades": ((second, bad), partial(head_map.table, session, recent)),
            "spectrum": (second, partial(live.spectrum, session, recent)),
            "levels": (levels[-1][0] if levels else 0, partial(live.levels, levels)),
            "tep": (waves, partial(responses.latest_tep, session, evoked)),
            "butterfly": (waves, partial(responses.all_channels, session, evoked)),
            "topography": (waves, partial(responses.topography, session, evoked)),
            "mep": (waves, partial(responses.latest_meps, session, evoked)),
            "tuning": (trials, partial(search.tuning, session)),
            "place": (trials, partial(search.place, session)),
            "convergence": (trials, partial(search.convergence, session)),
            "staircase": ((trials, threshold), partial(search.staircase, session, threshold)),
            "numbers": (trials, partial(numbers.latest, session)),
            "plugins": (trials, partial(plugins.values, session)),
            "phases": (trials, partial(states.phases_hit, session)),
            "tune": (follower.tuning.state(session), partial(follower.tuning.panel, session, choices)),
            "channels": (bad, partial(_channels, session)),
            "log": (follower.records, partial(_log, session)),
        }
        if session.header.settings.blind:  # emptied, for a page that has shown another session before
            recipes |= {name: (None, lambda: None) for name in recipes if name not in _WHEN_BLIND}
        return recipes

    def _complain(self, error: Exception) -> None:
        if (problem := describe_exception(error)) != self._problem:
            self._problem = problem
            log.warning("warning: a panel could not be made: %s", self._problem)


def _own(choices: Mapping[str, str], panel: str) -> dict[str, str]:
    """A panel's choices, by option."""
    return {name.partition(".")[2]: value for name, value in choices.items() if name.startswith(f"{panel}.")}


def _channels(session: Session) -> list[dict[str, str]]:
    labels = [session.stream.channels[index] for index in session.stream.of_kind("eeg")]
    return [{"label": label, "bad": session.bad_channels.get(label, "")} for label in labels]


def _log(session: Session) -> list[dict[str, str]]:
    """The newest first."""
    records = sorted([*session.events[-_LOG_LINES:], *session.trials[-_LOG_LINES:]], key=lambda record: record.onset)  # type: ignore[attr-defined]
    units, newest = units_of(session.stages, session.header.device.intensity_unit), records[::-1][:_LOG_LINES]
    return [{"kind": getattr(each, "kind", "trial"), "text": describe(each, units)} for each in newest]  # type: ignore[arg-type]
