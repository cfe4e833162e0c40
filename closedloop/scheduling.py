"""Real-time priority for the few threads on a pulse's way, where the system allows it."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

DAEMON, DRIVER = 1, 2
_THIS_THREAD = -2  # Windows's handle


def take_priority(level: int, *, inherited: bool = False) -> None:
    """For this thread; 0 gives it up. With one core, it would keep a disarm from being read."""
    if sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1:
        policy = os.SCHED_FIFO | (0 if inherited else os.SCHED_RESET_ON_FORK) if level else os.SCHED_OTHER
        with suppress(OSError):
            os.sched_setscheduler(0, policy, os.sched_param(level))
    elif sys.platform == "win32":
        ctypes.windll.winmm.timeBeginPeriod(1)  # or every wait on a socket ends on a tick of 15.6 ms
        ctypes.windll.kernel32.SetThreadPriority(ctypes.c_void_p(_THIS_THREAD), level)


@contextmanager
def threads_with_priority(level: int) -> Iterator[None]:
    """For the threads that a library starts meanwhile."""
    take_priority(level, inherited=True)
    try:
        yield
    finally:
        take_priority(0)
