"""Sockets that stay on loopback or use CURVE, and queue nothing past their life."""

from typing import Any, TypeVar

import zmq

from closedloop.core.endpoints import check_endpoint
from closedloop.core.errors import InputError
from closedloop.scheduling import threads_with_priority
from closedloop.wire.keys import as_client, as_server

MAX_MESSAGE_BYTES = 1 << 20
S = TypeVar("S", bound=zmq.Socket[Any])


def plain_socket(kind: int) -> zmq.Socket[bytes]:
    """A blocking socket of the process's shared context."""
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context.instance()
    return context.socket(kind)


def start_threads(context: zmq.Context[Any], priority: int) -> None:
    """A new context starts the threads that carry its messages with its first socket."""
    with threads_with_priority(priority):
        context.socket(zmq.PAIR).close()


def bind(socket: S, endpoint: str, role: str, keys: str = "") -> S:
    """`role` says, in an error, what was to listen there. With `keys`, it must be within `admitting`."""
    try:
        if keys:
            as_server(socket, keys)
        _prepare(socket).bind(check_endpoint(endpoint, keys=bool(keys)))
    except (zmq.ZMQError, InputError) as error:
        socket.close()
        if isinstance(error, InputError):
            raise
        cause = "the port is in use; is one running already?" if error.errno == zmq.EADDRINUSE else error.strerror
        raise InputError(f"the {role} cannot listen on {endpoint}: {cause}") from None
    return socket


def connect(socket: S, endpoint: str, keys: str = "") -> S:
    try:
        if keys:
            as_client(socket, keys)
        _prepare(socket).connect(check_endpoint(endpoint, keys=bool(keys)))
    except (zmq.ZMQError, InputError) as error:
        socket.close()
        raise InputError(str(error) if isinstance(error, InputError) else f"cannot use {endpoint}: {error}") from None
    return socket


def _prepare(socket: S) -> S:
    socket.setsockopt(zmq.LINGER, 0)
    socket.setsockopt(zmq.MAXMSGSIZE, MAX_MESSAGE_BYTES)
    # Nothing is kept for a peer that is away: it would get old commands on its return.
    socket.setsockopt(zmq.IMMEDIATE, 1)
    return socket
