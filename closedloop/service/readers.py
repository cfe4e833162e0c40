"""One thread per LSL stream: it reads, feeds the engine, and reconnects when the sender returns."""

import threading
from collections.abc import Callable
from typing import Any

from closedloop.core.errors import InputError
from closedloop.engine.io import Fault, Input
from closedloop.scheduling import DAEMON, take_priority, threads_with_priority
from closedloop.service.right_of_way import RightOfWay
from closedloop.sources.lsl import MarkerInlet, SampleInlet, StreamLostError, find, not_found

Inlet = SampleInlet | MarkerInlet
FeedEngine = Callable[[Input], object]


class Reader:
    """Reads one LSL stream for the engine."""

    def __init__(self, name: str, setting: str, make: Callable[[Any], Inlet]) -> None:
        self._name, self._setting, self._make = name, setting, make
        self._seen: list[Any] = []
        self._problem = ""
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def connect(self) -> Inlet | None:
        """One try, of about half a second."""
        found, self._seen = find(self._name, self._setting)
        self._problem = ""
        try:
            inlet = self._make(found) if found else None
            if isinstance(inlet, SampleInlet) and not self._thread:  # a session keeps the kinds that it began with
                inlet.leave_out_sensors()
        except StreamLostError as error:
            self._problem = str(error)
            return None
        return inlet

    def not_found(self) -> InputError:
        if self._problem:
            return InputError(f"{self._setting}: {self._problem}")
        return not_found(self._name, self._setting, self._seen)

    def start(self, inlet: Inlet, feed: FeedEngine, way: RightOfWay | None) -> None:
        """With `way`, it has priority, and waits awake while a command is near."""
        self._name = self._name or inlet.name
        self._thread = threading.Thread(target=self._run, args=(inlet, feed, way), daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join(4.0)

    def _run(self, first: Inlet, feed: FeedEngine, way: RightOfWay | None) -> None:
        inlet: Inlet | None = first
        priority = DAEMON if way else 0
        while inlet:
            try:
                with threads_with_priority(priority):
                    inlet.open()
                take_priority(priority)
                while not self._stop.is_set():
                    for item in inlet.read(way is not None and way.may_wait_awake):
                        feed(item)
            except StreamLostError as error:
                feed(Fault(reason=str(error)))
            inlet = self._reconnect(first, feed)

    def _reconnect(self, first: Inlet, feed: FeedEngine) -> Inlet | None:
        said = ""
        while not self._stop.is_set():
            try:
                if inlet := self.connect():
                    _check_same(first, inlet)
                    return inlet
            except InputError as error:
                if str(error) != said:
                    feed(Fault(reason=(said := str(error))))
        return None


def _check_same(first: Inlet, again: Inlet) -> None:
    if (old := (first.offer.type, first.offer.host)) != (new := (again.offer.type, again.offer.host)):
        was, now = (f"{kind or 'no type'} from {host}" for kind, host in (old, new))
        raise InputError(f"the stream {first.name!r} was {was}; one of that name is {now}, and is refused")
    if isinstance(first, SampleInlet) and isinstance(again, SampleInlet) and first.labelled != again.labelled:
        old_hz, new_hz = first.stream.rate_hz, again.stream.rate_hz
        change = f"at {new_hz:g} Hz, not {old_hz:g} Hz" if old_hz != new_hz else "with other channels"
        raise InputError(f"the stream {first.name!r} came back {change}, and is refused")
