"""A real driver on its emulator, in this process, and a daemon's half of the wire."""

import threading
import time
from contextlib import contextmanager

import zmq

from closedloop.core.messages import Describe
from closedloop.core.plugins import load_plugin
from closedloop.protocol.loading import load_table
from closedloop.rig.probe import BreachError, Probe
from closedloop.wire.codec import encode
from closedloop.wire.sockets import connect, plain_socket
from drivers.server import serve
from simulators.emulators import make_emulator
from tests.processes import free_endpoint, wait_for
from tests.stalls import is_due_to_a_stall

REAL = ("mtms", "magventure", "magstim", "ttl")
LIMITS = {"limits.max_intensity": 90, "limits.min_interval_s": 1.05}


def settings_for(emulator, settings=(), serial=False):
    own = {key: value for key, value in emulator.driver_settings.items() if not (serial and "trigger" in key)}
    return {**own, **LIMITS, **dict(settings)}


def make_device(kind, settings):
    return load_plugin("drivers", kind)(load_table(None, settings))


@contextmanager
def serving(kind, settings, **options):
    endpoint, stop = free_endpoint(), threading.Event()
    arguments = (kind, lambda: make_device(kind, settings), endpoint, stop)
    thread = threading.Thread(target=serve, args=arguments, kwargs=options)
    thread.start()
    try:
        with connect(plain_socket(zmq.DEALER), endpoint, options.get("keys", "")) as socket:
            assert socket.poll(20_000, zmq.POLLOUT)
            socket.send(encode(Describe()))
            assert socket.poll(20_000)
        yield endpoint
    finally:
        stop.set()
        thread.join()


@contextmanager
def probing(endpoint, intensity=50):
    with connect(plain_socket(zmq.DEALER), endpoint) as socket:
        yield Probe(socket, intensity)


@contextmanager
def rig(kind, settings=(), serial=False, emulator=None):
    with (
        emulator or make_emulator(kind) as emulator,
        serving(kind, settings_for(emulator, settings, serial)) as endpoint,
        probing(endpoint) as probe,
    ):
        yield emulator, probe


def again_after_a_stall(arm):
    """`Probe.arm` with an operator's patience. It fires nothing, so no check of a pulse is ever repeated."""

    def patient(probe, **options):
        while True:
            try:
                return arm(probe, **options)
            except BreachError as error:
                if not is_due_to_a_stall(str(error)):
                    raise
            time.sleep(0.05)

    return patient


def disarmed(probe):
    """The driver's state, once it has disarmed."""
    return wait_for(lambda: not (state := probe.state()).armed and state, 20)


def intensities(emulator):
    return [target.intensity for _, target in emulator.fired]
