"""The EEG's thread waits awake at real-time priority, so it must stop with no help from the threads that it starves."""

import time
from contextlib import contextmanager
from types import SimpleNamespace

from closedloop.service.readers import Reader
from closedloop.service.right_of_way import RightOfWay
from tests.processes import wait_for


@contextmanager
def reading(way, each_read=lambda: None):
    """From a stream that sends nothing. Yields, for each read, whether it waited awake."""
    awake, reader = [], Reader("silent", "eeg.stream", make=None)

    def read(eager):
        awake.append(eager)
        time.sleep(0.001)
        each_read()
        return []

    reader.start(SimpleNamespace(open=lambda: None, read=read), feed=None, way=way)
    try:
        yield awake
    finally:
        reader.stop()


def test_the_reader_sleeps_again_though_no_sample_comes_and_nobody_releases_its_claim():
    way = RightOfWay()
    way.claim(True)
    with reading(way) as awake:
        wait_for(lambda: False in awake, 5)


def test_the_reader_waits_awake_whenever_its_claim_is_renewed():
    way, renewing = RightOfWay(), []
    way.claim(True)
    with reading(way, lambda: renewing and way.claim(True)) as awake:
        wait_for(lambda: False in awake, 5)
        renewing.append(True)
        wait_for(lambda: awake[-1], 5)
