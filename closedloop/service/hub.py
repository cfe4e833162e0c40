"""The engine behind a lock: any thread feeds it, and its outputs are routed from that thread."""

import queue
import threading
from collections.abc import Callable

from pylsl import local_clock

from closedloop.core.messages import Arm, Disarm, Pulse
from closedloop.core.status import Status
from closedloop.engine.engine import Engine
from closedloop.engine.io import Feedback, Input, Job, JobDone, Output, Tick
from closedloop.engine.status import snapshot
from closedloop.service.driver_link import DriverLink
from closedloop.service.recorder import Recorder

_TO_DRIVER = (Pulse, Arm, Disarm)


class Hub:
    def __init__(
        self, engine: Engine, driver: DriverLink, recorder: Recorder, publish: Callable[[float], None]
    ) -> None:
        self.engine, self._driver, self._recorder = engine, driver, recorder
        self._publish = publish
        self._lock = threading.Lock()
        self._lanes: dict[str, queue.SimpleQueue[Job]] = {}
        self._fed_s = 0.0
        self._closed = False
        self.crash: Exception | None = None

    def feed(self, item: Input) -> list[Output]:
        with self._lock:
            if self._closed or self.engine.summary:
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
                if type(output) in _TO_DRIVER:
                    self._driver.send(output)  # type: ignore[arg-type]
                elif type(output) is Job:
                    self._lane(output.name if output.foreign else "").put(output)
                elif type(output) is Feedback:
                    self._publish(output.erd_percent)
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

    def _lane(self, name: str) -> queue.SimpleQueue[Job]:
        """A lab's own code gets a thread of its own, where it can hang without holding up ours."""
        if name not in self._lanes:
            self._lanes[name] = queue.SimpleQueue()
            threading.Thread(target=self._work, args=(self._lanes[name],), daemon=True).start()
        return self._lanes[name]

    def _work(self, jobs: queue.SimpleQueue[Job]) -> None:
        while True:
            job = jobs.get()
            job.run()
            self.feed(JobDone(id=job.id))
            del job  # it may hold a whole calibration's samples
