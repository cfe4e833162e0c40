"""The threads that run the engine's jobs."""

import queue
import sys
import threading
from collections.abc import Callable

from closedloop.engine.io import Job, JobDone
from closedloop.service.right_of_way import RightOfWay


class JobThreads:
    """Runs our own jobs on one thread, and each of a lab's on another."""

    def __init__(self, report: Callable[[JobDone], object], way: RightOfWay) -> None:
        self._report, self._way = report, way
        self._queues: dict[str, queue.SimpleQueue[Job]] = {}

    def submit(self, job: Job) -> None:
        """A lab's own code gets a thread of its own, where it can hang without holding up ours."""
        name = job.name if job.is_plugin else ""
        if name not in self._queues:
            self._queues[name] = queue.SimpleQueue()
            threading.Thread(target=self._work, args=(self._queues[name],), daemon=True).start()
        self._queues[name].put(job)

    def _work(self, jobs: queue.SimpleQueue[Job]) -> None:
        while True:
            job = jobs.get()
            sys.setprofile(self._way.stand_aside)  # the only way to pause a thread, at its next call
            job.run()
            sys.setprofile(None)
            self._report(JobDone(id=job.id))
            del job  # it may hold a whole calibration's samples
