"""The driver's loop: messages in, the interlock decides, and pulses fire on time."""

import gc
import logging
import os
import secrets
import sys
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import zmq
from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import DriverState, FromDriver, Heartbeat, PulseReport, Reply, ToDriver
from closedloop.core.plugins import loading
from closedloop.safety.device import Device, Ledger
from closedloop.safety.interlock import Interlock
from closedloop.scheduling import DRIVER, take_priority
from closedloop.wire.codec import WireError, decode, encode
from closedloop.wire.keys import admitting
from closedloop.wire.sockets import bind, start_threads
from drivers.ledger import FileLedger, open_ledger

log = logging.getLogger("closedloop")
_IDLE_MS = 20
_AWAKE_S = 0.002  # sleeps overshoot, so the last stretch is spent awake
_DEAF_S = 0.0003  # until then, a disarm still cancels the pulse


def serve(
    kind: str,
    make: Callable[[], Device],
    endpoint: str,
    stop: threading.Event,
    *,
    keys: str = "",
    new_budget: bool = False,
) -> None:
    """The stimulator is touched only once the endpoint and the budget are ours, so a second driver disturbs nothing."""
    with ExitStack() as stack:
        context = stack.enter_context(zmq.Context())
        start_threads(context, DRIVER)
        stack.enter_context(admitting(context, keys))
        socket = stack.enter_context(bind(context.socket(zmq.ROUTER), endpoint, "driver", keys))
        ledger = Ledger() if kind == "simulated" else stack.enter_context(open_ledger(kind, new_budget))
        device = _make_device(kind, make)
        stack.callback(device.close)
        if os.environ.get("CLOSEDLOOP_EMULATED"):  # set by the virtual lab
            device.info = device.info.replace(emulated=True)
        if isinstance(ledger, FileLedger):
            ledger.runs_on_s = max((0.0, *(at_s for each in device.info.abilities for at_s in each.only_offsets_s)))
        server = _Server(Interlock(device, secrets.token_hex(8), ledger), socket)
        stack.callback(server.close)
        log.info("%s driver on %s, disarmed", device.info.name, endpoint)
        if not device.info.simulated:
            spent, budget = ledger.spent()[0], device.info.limits.max_pulses
            log.info("%d of its %d pulses are spent; --new-budget counts from 0 for a new session", spent, budget)
            if device.info.limits.max_intensity is None:
                log.warning("warning: it will not arm until limits.max_intensity is set")
        gc.freeze()  # keeps collections short
        sys.setswitchinterval(1e-4)  # a device's own thread must not hold up a pulse
        take_priority(DRIVER)
        while not stop.is_set():
            server.turn()


def _make_device(kind: str, make: Callable[[], Device]) -> Device:
    """Names the mistakes that the author of a new driver is likely to make."""
    with loading(f"the {kind} driver"):
        device = make()
    if not isinstance(getattr(device, "info", None), DeviceInfo):
        getattr(device, "close", lambda: None)()
        raise InputError(f"the {kind} driver must be a closedloop.Device whose __init__ sets self.info to a DeviceInfo")
    return device


class _Server:
    def __init__(self, interlock: Interlock, socket: zmq.Socket[Any]) -> None:
        self._interlock, self._socket = interlock, socket
        self._daemon: bytes | None = None
        self._was_armed = False
        self._last_beat: list[bytes] = []
        self._beats_owed = 0

    def turn(self) -> None:
        interlock = self._interlock
        self._send(interlock.watch(local_clock()))
        left_s = min(1.0, interlock.due_s - local_clock())
        if left_s <= _DEAF_S:
            self._receive_waiting()
            if interlock.due_s - local_clock() <= _DEAF_S:  # what came may have put another command in its place
                self._send(interlock.fire(_spin_until))
        elif self._socket.poll(max(0, min(_IDLE_MS, int(1e3 * (left_s - _AWAKE_S))))):
            self._receive()
        if left_s <= _DEAF_S or interlock.due_s - local_clock() > _AWAKE_S:
            self._answer_beats()
        if interlock.armed != self._was_armed:
            self._was_armed = interlock.armed
            log.info("armed" if interlock.armed else f"disarmed: {interlock.state.reason}")

    def close(self) -> None:
        self._send(self._interlock.disarm("the driver was stopped"))
        time.sleep(0.02)  # the socket does not linger

    def _receive_waiting(self) -> None:
        """A disarm may have come while this process was not running."""
        for _ in range(100):
            if not self._socket.poll(0):
                return
            self._receive()

    def _receive(self) -> None:
        """A heartbeat that is the same as the last says nothing new, so it can wait until the edge is out."""
        frames = self._socket.recv_multipart()
        if frames == self._last_beat and self._interlock.due_s - local_clock() <= _AWAKE_S:
            self._beats_owed += 1
        else:
            self._handle(frames)

    def _answer_beats(self) -> None:
        while self._beats_owed:
            self._beats_owed -= 1
            self._handle(self._last_beat)

    def _handle(self, frames: list[bytes]) -> None:
        sender = frames[0]
        try:
            message = decode(frames[-1], ToDriver)
        except WireError as error:
            self._send([Reply(ok=False, message=str(error))], sender)
            return
        answers = self._interlock.handle(message, local_clock())
        if isinstance(message, Heartbeat) and message.link == self._interlock.link:
            self._daemon, self._last_beat = sender, frames
        self._send(answers, sender)

    def _send(self, answers: list[FromDriver], sender: bytes | None = None) -> None:
        """To whoever asked. The daemon also hears of every change and every pulse."""
        for answer in answers:
            daemon = self._daemon if isinstance(answer, DriverState | PulseReport) else None
            for peer in filter(None, {sender, daemon}):
                self._socket.send_multipart([peer, encode(answer)])


def _spin_until(time_s: float) -> float:
    now_s: float
    while (now_s := local_clock()) < time_s:
        pass
    return now_s
