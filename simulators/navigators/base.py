"""What every navigator's emulator offers."""

import select
import socket
import threading
from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Literal

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.pose import Pose
from simulators.threaded import Threaded

Sight = Callable[[], Pose]
Fault = Literal["silent", "coil hidden", "head hidden", "frozen", "nonsense", "unplugged", "mouse", "pointer"]


class NavigatorEmulator(Threaded):
    """`sight` gives the coil's pose, and the first one is the navigator's own target. `faults` may change at any time.

    `frozen` repeats the last pose, `unplugged` drops each connection, and `mouse` and `pointer` are Brainsight's.
    """

    usual_port: int

    def __init__(self, sight: Sight, port: int | None = None) -> None:
        super().__init__()
        self.faults: set[Fault] = set()
        self.heard: deque[Any] = deque(maxlen=10_000)
        """The last messages from its clients, whether or not it understood them."""
        self._sight = sight
        self.target = self._matrix = self._measure()
        port = self.usual_port if port is None else port
        try:
            self._listener = socket.create_server(("127.0.0.1", port))
        except OSError as error:
            raise InputError(f"the navigator's emulator cannot listen at 127.0.0.1:{port}: {error.strerror}") from None
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"

    def __exit__(self, *error: object) -> None:
        super().__exit__(*error)
        self._listener.close()

    def _coil(self) -> Array:
        """A 4×4 matrix whose columns are the coil's right, front, top and centre. A hidden one stays where it was."""
        if not self.faults & {"frozen", "coil hidden"}:
            self._matrix = self._measure()
        return self._matrix

    def _measure(self) -> Array:
        pose = self._sight()
        columns = [pose.right, pose.front, np.cross(pose.right, pose.front), pose.position_mm]
        return np.vstack([np.array(columns).T, [0, 0, 0, 1]])

    def _is_on_target(self, coil: Array) -> bool:
        """Within 3 mm and 3°."""
        off = np.linalg.inv(self.target) @ coil
        return bool(np.linalg.norm(off[:3, 3]) <= 3 and (np.trace(off[:3, :3]) - 1) / 2 >= np.cos(np.radians(3)))


class TcpEmulator(NavigatorEmulator):
    """Serves each client on a thread."""

    def _run(self) -> None:
        clients: list[threading.Thread] = []
        while not self._closing.is_set():
            if select.select([self._listener], [], [], 0.05)[0]:
                clients = [each for each in clients if each.is_alive()]
                clients.append(threading.Thread(target=self._attend, args=(self._listener.accept()[0],), daemon=True))
                clients[-1].start()
        for client in clients:
            client.join()

    def _attend(self, client: socket.socket) -> None:
        with client, suppress(OSError):
            client.settimeout(2.0)
            client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._serve(client)

    @abstractmethod
    def _serve(self, client: socket.socket) -> None: ...

    def _receive(self, client: socket.socket, wait_s: float) -> bytes:
        """Raises `OSError` when it is time to hang up."""
        if self._closing.is_set() or "unplugged" in self.faults:
            raise ConnectionError
        if not select.select([client], [], [], max(0.0, wait_s))[0]:
            return b""
        if not (data := client.recv(1 << 16)):
            raise ConnectionError
        return data
