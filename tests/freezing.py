"""Stalls made on purpose: every process that this one has started stands still for a moment."""

import random
import threading
import time
from contextlib import suppress

import psutil

STALL_S = 1.5  # longer than the heartbeat's timeout


def freeze_children(duration_s=STALL_S):
    frozen = []
    try:
        for child in psutil.Process().children(recursive=True):
            with suppress(psutil.NoSuchProcess):
                if child.status() != psutil.STATUS_STOPPED:  # one that a test has stopped stays so
                    child.suspend()
                    frozen.append(child)
        time.sleep(duration_s)
    finally:
        for child in frozen:
            with suppress(psutil.NoSuchProcess):
                child.resume()


def keep_freezing(every_s):
    """On a thread, about this often. Returns the function that ends it."""
    over, rng = threading.Event(), random.Random(0)

    def run():
        while not over.wait(every_s * rng.uniform(0.5, 1.5)):
            freeze_children()

    (thread := threading.Thread(target=run, daemon=True)).start()
    return lambda: (over.set(), thread.join())
