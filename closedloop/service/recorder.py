"""Write the session on a thread of its own, so that a slow disk delays no decision."""

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence

from closedloop.blinding.screen import Screen
from closedloop.core.failures import describe_exception
from closedloop.core.messages import Pulse, PulseReport, Standby
from closedloop.core.records import Event, Trial
from closedloop.engine.io import Input, Output
from closedloop.service.right_of_way import RightOfWay
from closedloop.session.writer import SessionWriter
from closedloop.wording import Units, describe

log = logging.getLogger("closedloop")
Listener = Callable[[float, Input, Sequence[Output]], None]
_FLUSH_S = 0.05
_SYNC_S = 1.0
_STUCK_S = 3.0
_CLOSE_S = 30.0


def _start(work: Callable[[], None]) -> threading.Thread:
    thread = threading.Thread(target=work, daemon=True)
    thread.start()
    return thread


class Recorder:
    """Hands the engine's steps to a writer on another thread."""

    def __init__(
        self,
        writer: SessionWriter,
        way: RightOfWay,
        *listeners: Listener,
        screen: Screen | None = None,
        units: Units | None = None,
    ) -> None:
        """Each listener is shown the steps that have outputs or a pulse's report, on the writing thread."""
        self._writer, self._way, self._listeners = writer, way, listeners
        self._screen, self._units = screen or Screen(), units or Units()
        self._steps: deque[tuple[float, Input, Sequence[Output]]] = deque()
        self._to_log: deque[Trial | Event] = deque(maxlen=1000)
        self._wake, self._closing = threading.Event(), threading.Event()
        self._error, self._decided = "", False
        self._flushed_s = time.monotonic()
        self._writing, _, self._logging = map(_start, (self._write, self._sync, self._log))

    @property
    def problem(self) -> str:
        if time.monotonic() - self._flushed_s > _STUCK_S and self._writing.is_alive():
            return f"the recorder failed: the disk has not answered for {_STUCK_S:g} s"
        return self._error

    def write_ahead(self, pulse: Pulse) -> bool:
        """Put a command on record before it is sent, so that no kill can leave a pulse unrecorded."""
        if not self.problem:
            try:
                self._writer.write_ahead(pulse)
            except OSError as error:
                self._error = f"the recorder failed: {error.strerror}"
        return not self.problem

    def add(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        if not self._error:
            self._steps.append((at_s, item, outputs))
        # A decision goes to disk at the next input: waking now would take a core from its sending.
        if self._decided:
            self._wake.set()
        self._decided = bool(outputs) and type(outputs[0]) is not Standby

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._writing.join(_CLOSE_S)
        self._logging.join(1.0)

    def _write(self) -> None:
        try:
            while not self._closing.is_set() or self._steps:
                self._wake.wait(_FLUSH_S)
                self._wake.clear()
                for _ in range(len(self._steps)):
                    self._way.stand_aside()
                    step = self._steps.popleft()
                    self._writer.add(*step)
                    if step[2] or type(step[1]) is PulseReport:
                        self._pass_on(*step)
                self._writer.flush()
                self._flushed_s = time.monotonic()
            self._writer.close()
        except Exception as error:  # whatever it is, pulses must not go on unrecorded
            self._error = f"the recorder failed: {getattr(error, 'strerror', None) or describe_exception(error)}"

    def _pass_on(self, at_s: float, item: Input, outputs: Sequence[Output]) -> None:
        self._to_log.extend(output for output in outputs if type(output) in (Trial, Event))  # type: ignore[misc]
        for listen in self._listeners:
            listen(at_s, item, outputs)

    def _sync(self) -> None:
        """Apart from the writing, since a busy disk can take seconds over it."""
        try:
            while not self._closing.wait(_SYNC_S):
                self._writer.sync()
        except OSError as error:
            self._error = f"the recorder failed: {error.strerror}"

    def _log(self) -> None:
        """Apart too, since a terminal that is being scrolled or selected blocks its writer."""
        while not self._closing.wait(_FLUSH_S) or self._writing.is_alive() or self._to_log:
            while self._to_log:
                if record := self._screen.record(self._to_log.popleft()):
                    log.info("%s", describe(record, self._units))
            if self._closing.is_set():
                time.sleep(0.005)
