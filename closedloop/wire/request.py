"""One request and its answer, on a socket of their own."""

import errno
import socket as tcp
import time
from contextlib import suppress
from typing import Any
from uuid import uuid4

import zmq

from closedloop.core.errors import ClosedLoopError
from closedloop.core.model import Model
from closedloop.wire.codec import decode, encode
from closedloop.wire.sockets import connect, plain_socket

_HANDSHAKE_FAILURES = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


class NoAnswerError(ClosedLoopError):
    """No answer came within the `Client`'s `timeout_s`.

    Either nothing listens at that endpoint, or the process is stuck. A command that got no answer may still have been
    carried out, so read the status before you send it again. If `disarm` raises this, use the stimulator's own stop.
    """


class DeniedError(ClosedLoopError):
    """The daemon refused a command.

    The message gives its reason, such as `not armed: the driver does not answer`. The session goes on, and the `Client`
    can still be used.
    """


class KeyRefusedError(ClosedLoopError):
    """The other side is there, and the two do not agree on keys."""


def ask(endpoint: str, message: Model, expected: Any, timeout_s: float, keys: str = "") -> Any:
    """The first answer, or None."""
    frames = exchange(endpoint, message, timeout_s, keys)
    return decode(frames[0], expected) if frames else None


def exchange(endpoint: str, message: Model, timeout_s: float, keys: str) -> list[bytes]:
    """The first answer's frames, if one comes. A socket per request, so that none outlives its timeout."""
    deadline_s, socket = time.monotonic() + timeout_s, plain_socket(zmq.DEALER)
    with (
        socket.get_monitor_socket(_HANDSHAKE_FAILURES, f"inproc://{uuid4()}") as failures,
        connect(socket, endpoint, keys),
    ):
        try:
            if socket.poll(round(1e3 * timeout_s), zmq.POLLOUT):
                with suppress(zmq.Again):
                    socket.send(encode(message), zmq.NOBLOCK)
                if socket.poll(max(50, round(1e3 * (deadline_s - time.monotonic())))):
                    return socket.recv_multipart()
            if _keeps_failing(failures):
                cause = f"the keys in {keys} are wrong for it, or not listed there" if keys else "it needs --keys"
                raise KeyRefusedError(f"{endpoint} refused the connection: {cause}")
            return []
        finally:
            socket.disable_monitor()


def _keeps_failing(failures: zmq.Socket[bytes]) -> bool:
    """A single broken handshake may be a server that was just stopping."""
    from zmq.utils.monitor import recv_monitor_message

    events = []
    while failures.poll(0):
        events.append(recv_monitor_message(failures)["event"])
    return len(events) > 1 or any(event != zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL for event in events)


def may_listen(endpoint: str) -> bool:
    """False only if this machine refuses the port outright, which ZeroMQ would wait out."""
    host, _, port = endpoint.removeprefix("tcp://").rpartition(":")
    if host not in ("127.0.0.1", "localhost") or not port.isdecimal() or int(port) > 65535:
        return True
    with tcp.socket() as probe:
        probe.settimeout(0.02)
        return probe.connect_ex(("127.0.0.1", int(port))) != errno.ECONNREFUSED
