"""Whether the test machine has stood still, as a virtual one does now and then.

A sound rig disarms when that happens. The witness is a process of its own that only watches the clock. It outranks the
product's real-time threads, so that one of them that holds a core cannot pass for a stall.
"""

import atexit
import functools
import os
import re
import subprocess
import sys
import threading
import time
from contextlib import suppress

# The shortest silence that a driver takes for a fault is 0.3 s, of which an answer needs up to 0.1 s.
SHORTEST_S = 0.2
# What a daemon or a driver says when one of its links has been silent.
_SILENCE = re.compile(
    "stale EEG|heartbeat was lost|not answer|did not arm|out of date|no report from the driver|system is silent"
    "|system did not confirm|does not tell its mode|left remote control|reported no discharge"
)
_AFTERMATH_S = 3.0  # in which the links recover
_TICK_S = 0.02
_MOST_CORES = 4
_PRIORITY = 10


def stall_since(start_s):
    """The length in seconds of the longest stall that ended after this `time.monotonic()`, or 0."""
    witness = _witness()
    print(start_s, file=witness.stdin, flush=True)
    return float(witness.stdout.readline())


def is_due_to_a_stall(fault):
    """Whether it is a complaint of silence, and the machine has just stood still."""
    return bool(_SILENCE.search(fault) and stall_since(time.monotonic() - _AFTERMATH_S))


def start_watching():
    stall_since(time.monotonic())


@functools.cache
def _witness():
    """It ends when its input is closed."""
    process = subprocess.Popen([sys.executable, __file__], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    atexit.register(process.communicate)
    return process


def _watch(core, ticks_s, stalls):
    if core is not None:
        os.sched_setaffinity(0, {core})  # a host can hold up one core alone
    while True:
        time.sleep(_TICK_S)
        if (now_s := time.monotonic()) - ticks_s[core] > SHORTEST_S:
            stalls.append((ticks_s[core], now_s))
        ticks_s[core] = now_s


def _testify():
    cores = [None]
    if sys.platform == "linux":
        cores = sorted(os.sched_getaffinity(0))[:_MOST_CORES]
        with suppress(OSError):  # then the product has no priority either
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(_PRIORITY))
    ticks_s, stalls = dict.fromkeys(cores, time.monotonic()), []
    for core in cores:
        threading.Thread(target=_watch, args=(core, ticks_s, stalls), daemon=True).start()
    for line in sys.stdin:
        # A watcher may not have woken yet, so the time since the oldest tick counts too.
        spans = [(min(ticks_s.values()), time.monotonic()), *stalls]
        longest_s = max((end_s - start_s for start_s, end_s in spans if end_s > float(line)), default=0)
        print(longest_s if longest_s > SHORTEST_S else 0, flush=True)


if __name__ == "__main__":
    _testify()
