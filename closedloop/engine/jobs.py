"""The engine's side of the slow path."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from closedloop.core.failures import describe_exception
from closedloop.engine.io import Job, Output


@dataclass
class _Open:
    job: Job
    due_s: float
    then: Callable[[Any], None]
    otherwise: Callable[[Job], None]


class Jobs:
    """The slow work that has been handed out, each with its deadline."""

    def __init__(self, emit: Callable[[Output], None]) -> None:
        self._emit = emit
        self._open: dict[int, _Open] = {}
        self._count = 0
        self._now_s = 0.0

    def submit(
        self,
        name: str,
        work: Callable[[], Any],
        then: Callable[[Any], None],
        otherwise: Callable[[Job], None],
        *,
        timeout_s: float = 30.0,
        is_plugin: bool = False,
    ) -> None:
        """`then` gets the result; `otherwise` gets the job that raised or did not return in time."""
        self._count += 1
        job = Job(self._count, name, work, timeout_s, is_plugin)
        self._open[job.id] = _Open(job, self._now_s + timeout_s, then, otherwise)
        self._emit(job)

    def finish(self, job_id: int) -> None:
        entry = self._open.pop(job_id, None)
        if entry is None:
            return  # it has timed out
        if entry.job.error is None:
            entry.then(entry.job.result)
        else:
            entry.otherwise(entry.job)

    def resume(self, now_s: float) -> None:
        """Hand out again the jobs that the last process did not finish."""
        self._now_s = now_s
        for entry in self._open.values():
            entry.due_s = now_s + entry.job.timeout_s
            self._emit(entry.job)

    def advance(self, now_s: float) -> None:
        self._now_s = now_s
        if not self._open:
            return
        for entry in [entry for entry in self._open.values() if now_s > entry.due_s]:
            job = self._open.pop(entry.job.id).job
            # A copy, since the thread that is stuck may yet write to the job.
            late = TimeoutError(f"no answer within {job.timeout_s:g} s")
            entry.otherwise(Job(job.id, job.name, job.work, job.timeout_s, error=late))


def run_job(job: Job) -> bool:
    """Whether it returned. Offline, time stands still, so a lab's code gets a real deadline."""
    if not job.is_plugin:
        job.run()
        return True
    thread = threading.Thread(target=job.run, daemon=True)
    thread.start()
    thread.join(job.timeout_s)
    return not thread.is_alive()


def describe_failure(job: Job) -> str:
    return f"{job.name} failed: {describe_exception(job.error) if job.error else 'it gave no result'}"
