"""InVesalius behind its socket.io relay, which passes all that it publishes to the event `to_robot`."""

import asyncio
from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
import socketio
import uvicorn

from closedloop.core.arrays import Array
from simulators.navigators.base import NavigatorEmulator

_EVERY_S = 0.1
# Its coil's axes are front, left and top.
_AXES = np.array([[0, -1, 0, 0], [1, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
_POSE = "From Neuronavigation: Send coil pose"
_BAD: list[Any] = [None, {"coord": [1, 2]}, {"coord": [float("nan")] * 6}, {"coord": "here"}, {"coord": [1e8] * 6}]


def _six(matrix: Array) -> list[float]:
    """The position, and the turns about the fixed axes x, y and z, in that order."""
    about_x, about_z = np.arctan2(matrix[2, 1], matrix[2, 2]), np.arctan2(matrix[1, 0], matrix[0, 0])
    about_y = np.arctan2(-matrix[2, 0], np.hypot(matrix[0, 0], matrix[1, 0]))
    return [*matrix[:3, 3].tolist(), *np.degrees([about_x, about_y, about_z]).tolist()]


class InVesaliusEmulator(NavigatorEmulator):
    """It sends no pose while the coil is hidden, and goes on while only the head is."""

    usual_port = 5000

    def _run(self) -> None:
        asyncio.run(self._serve())

    async def _serve(self) -> None:
        relay = socketio.AsyncServer(async_mode="asgi")
        clients: set[str] = set()
        relay.on("*", lambda event, _client, *data: self.heard.append((event, *data)))
        relay.on("connect", lambda client, *_: clients.add(client))
        relay.on("disconnect", lambda client, *_: clients.discard(client))
        app = socketio.ASGIApp(relay)
        server = uvicorn.Server(
            uvicorn.Config(app, log_config=None, log_level="critical", lifespan="off", timeout_graceful_shutdown=1)
        )
        serving, bad = asyncio.create_task(server.serve([self._listener])), cycle(_BAD)
        while not self._closing.is_set():
            for client in list(clients) if "unplugged" in self.faults else ():
                await relay.disconnect(client)
            for topic, data in () if self.faults & {"silent", "unplugged"} or not clients else self._news(bad):
                await relay.emit("to_robot", {"topic": topic, "data": data})
            await asyncio.sleep(_EVERY_S)
        server.should_exit = True
        await relay.shutdown()
        await serving

    def _news(self, bad: Iterator[Any]) -> Iterator[tuple[str, Any]]:
        faults, coil = set(self.faults), self._coil()
        visibilities = [False, "head hidden" not in faults, "coil hidden" not in faults]
        yield "From Neuronavigation: Update tracker poses", {"poses": [[0.0] * 6] * 3, "visibilities": visibilities}
        yield "Render volume viewer", {}
        if "coil hidden" in faults:
            return
        x_mm, y_mm, *rest = _six(coil @ _AXES)
        yield _POSE, next(bad) if "nonsense" in faults else {"coord": [x_mm, -y_mm, *rest]}
        off = _six(np.linalg.inv(self.target @ _AXES) @ coil @ _AXES)
        yield "Neuronavigation to Robot: Update displacement to target", {"displacement": off}
        yield "From Neuronavigation: Coil at target", {"state": self._is_on_target(coil)}
