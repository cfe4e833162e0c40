"""The engine behind a lock: any thread feeds it, and its outputs are routed from that thread."""

import threading
from collections.abc import Callable

from pylsl import local_clock

from closedloop.core.messages import Arm, Disarm, Expect, Prepare, Pulse, Standby
from closedloop.core.records import Feedback
from closedloop.core.status import Status
from closedloop.engine.engine import Engine
from closedloop.engine.io import Input, Job, Output, Resume, Tick
from closedloop.engine.status import snapshot
from closedloop.service.driver_link import DriverLink
from closedloop.service.job_threads import JobThreads
from closedloop.service.recorder import Recorder
from closedloop.service.right_of_way import RightOfWay

_TO_DRIVER = (Pulse, Standby, Arm, Disarm, Prepare, Expect)
_NEAR_S = 0.004  # after a command too: if it is missed, the next may follow at once


class Hub:
    """Feeds the engine, and sends each output where it belongs."""

    def __init__(
        self, engine: Engine, driver: DriverLink, recorder: Recorder, publish: Callable[[float], None], way: RightOfWay
    ) -> None:
        self.engine, self._driver, self._recorder = engine, driver, recorder
        self._publish, self._way = publish, way
        self._lock = threading.Lock()
        self._job_threads = JobThreads(self.feed, way)
        self._fed_s = self._near_until_s = 0.0
        self._closed = False
        self.crash: Exception | None = None

    def feed(self, item: Input) -> list[Output]:
        with self._lock:
            if self._closed or (self.engine.summary and type(item) is not Resume):
                return []
            now_s = self._fed_s = local_clock()
            try:
                outputs = self.engine.step(now_s, item)
            except Exception as error:
                # The engine's state is unknown, so nothing more of it is obeyed.
                self.crash, self._closed = error, True
                self._driver.send(Disarm(reason="the daemon failed"))
                return []
            for output in outputs:
                if type(output) is Pulse and not self._recorder.write_ahead(output):
                    continue  # it will be recorded as unconfirmed
                if type(output) in _TO_DRIVER:
                    self._driver.send(output)  # type: ignore[arg-type]
                    self._near_until_s = now_s + _NEAR_S
                elif type(output) is Job:
                    self._job_threads.submit(output)
                elif type(output) is Feedback:
                    self._publish(output.erd_percent)
            self._way.claim(now_s < self._near_until_s)
            self._recorder.add(now_s, item, outputs)
            return outputs

    def tick(self, quiet_s: float) -> None:
        """Let the engine see time pass, if nothing else has."""
        if local_clock() - self._fed_s >= quiet_s:
            self.feed(Tick())
        with self._lock:
            self._driver.discard_echoes()

    def status(self) -> Status:
        with self._lock:
            return snapshot(self.engine, local_clock())

    def close(self) -> None:
        with self._lock:
            self._closed = True
            self._driver.send(Disarm(reason="the daemon has stopped"))
