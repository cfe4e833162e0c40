"""What the built-in links share: an address, options, and a connection that sends only listed messages."""

import re
import select
import socket
from collections.abc import Mapping
from typing import Any, ClassVar, Generic, TypeVar

from closedloop.core.errors import InputError
from closedloop.core.validation import validate
from closedloop.navigators.base import Navigator
from closedloop.navigators.frames import Frame

Options = TypeVar("Options", bound=Frame)
WAIT_S = 0.02
CONNECT_S = 2.0
MOST_BYTES = 1 << 22


def host_and_port(address: str, usual_port: int) -> tuple[str, int]:
    """An empty address is this machine."""
    found = re.fullmatch(r"([A-Za-z0-9][A-Za-z0-9.-]*)?(?::([0-9]{1,5}))?", address)
    if not found or not 0 < (port := int(found[2] or usual_port)) < 65536:
        raise InputError(f"navigator.address must be HOST:PORT, such as 127.0.0.1:{usual_port} (got {address!r})")
    return found[1] or "127.0.0.1", port


class Link(Navigator, Generic[Options]):
    """A built-in link, whose options include the navigator's units and axes."""

    usual_port: ClassVar[int]
    options_type: type[Options]

    def __init__(self, address: str, /, **options: Any) -> None:
        self.host, self.port = host_and_port(address, self.usual_port)
        super().__init__(f"{self.host}:{self.port}")
        try:
            self.options = validate(self.options_type, options)
        except InputError as error:
            raise InputError(f"navigator.options: {error}") from None


class TcpLink(Link[Options]):
    """Its socket is written to by `_send` alone, which takes a message's name and no content."""

    messages: ClassVar[Mapping[str, bytes]]
    _socket: socket.socket

    def open(self) -> None:
        self._socket = socket.create_connection((self.host, self.port), CONNECT_S)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def close(self) -> None:
        if hasattr(self, "_socket"):
            self._socket.close()

    def _send(self, name: str) -> None:
        self._socket.sendall(self.messages[name])

    def _receive(self, wait_s: float) -> bytes:
        """All that has come, so that nothing newer is left waiting."""
        data = b""
        while select.select([self._socket], [], [], 0 if data else wait_s)[0]:
            if not (more := self._socket.recv(1 << 16)):
                raise ConnectionError("it has closed the connection")
            if len(data := data + more) > MOST_BYTES:
                raise ConnectionError("it sends more than can be read")
        return data
