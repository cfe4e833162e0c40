"""InVesalius, through its socket.io relay. The relay also carries orders to a robot, so this link only listens."""

import math
import queue
import time
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from closedloop.core.errors import InputError
from closedloop.core.pose import Pose
from closedloop.navigators.frames import NONSENSE, Axis, Frame, Mirror, numbers
from closedloop.navigators.link import CONNECT_S, WAIT_S, Link

_POSE = "From Neuronavigation: Send coil pose"
_AT_TARGET = "From Neuronavigation: Coil at target"
_MARKERS = "From Neuronavigation: Update tracker poses"
_DISPLACEMENT = "Neuronavigation to Robot: Update displacement to target"
_HOLDS_S = 0.5  # it speaks every 0.1 s
_STILL_MM, _STILL_COSINE = 1.0, math.cos(math.radians(1.0))


class InVesaliusOptions(Frame):
    """The `[navigator.options]` of InVesalius. Its coil's x is the front, and its positions have y reversed."""

    right: Axis = "-y"
    """Which of the coil's own axes points to its right."""
    front: Axis = "x"
    """Which of the coil's own axes points to its front."""
    mirror: Mirror = "y"
    """The coordinate of a position whose sign is opposite to the one in the rotation's frame."""
    head_marker: bool = True
    """If true, the head's marker must be in view. InVesalius goes on sending poses while it is hidden."""


class InVesalius(Link[InVesaliusOptions]):
    """Hears the coil's pose, and the verdict on it that follows. It emits no event at all."""

    usual_port = 5000
    options_type = InVesaliusOptions
    _client: Any = None

    def __init__(self, address: str, /, **options: Any) -> None:
        super().__init__(address, **options)
        if not all(map(find_spec, ("socketio", "websocket"))):
            raise InputError("the link to InVesalius needs python-socketio: pip install 'closedloop[invesalius]'")

    def open(self) -> None:
        import requests
        import socketio

        inbox: queue.SimpleQueue[tuple[float, Any]] = queue.SimpleQueue()
        self._inbox, self._last = inbox, NONSENSE
        self._last_s = self._head_s = -math.inf
        self._verdict: dict[str, Any] = {}
        self._session = requests.Session()
        self._session.trust_env = False  # a proxy would add a delay that nothing shows
        self._client = socketio.Client(
            reconnection=False, handle_sigint=False, request_timeout=CONNECT_S, http_session=self._session
        )
        self._client.on("to_robot", lambda message=None, *_: inbox.put((time.monotonic(), message)))
        try:
            self._client.connect(f"http://{self.address}", wait_timeout=CONNECT_S)
        except socketio.exceptions.ConnectionError:
            raise ConnectionError("no socket.io relay answers") from None

    def close(self) -> None:
        if self._client:
            self._client.disconnect()
            self._session.close()
            self._client = None

    def read(self) -> Pose | None:
        if not self._client.connected:
            raise ConnectionError("the relay has closed the connection")
        try:
            messages = [self._inbox.get(timeout=WAIT_S)]
        except queue.Empty:
            return None
        messages += [self._inbox.get() for _ in range(self._inbox.qsize())]
        newest = None
        for at_s, message in messages:
            try:
                newest = self._take(message["topic"], message["data"], at_s) or newest
            except (ValueError, KeyError, TypeError, IndexError):
                newest = self._last = NONSENSE
        return newest and newest.replace(age_s=time.monotonic() - self._last_s if newest.position_mm else 0.0)

    def _take(self, topic: str, data: dict[str, Any], at_s: float) -> Pose | None:
        if topic == _POSE:
            return self._pose(data["coord"], at_s)
        if topic == _MARKERS:
            head, *coils = data["visibilities"][1:]
            self._head_s = at_s if head in (True, 1) else -math.inf
            if hidden := "coil" if not any(coils) else "head" * (self.options.head_marker and not head):
                self._last = Pose(problem=f"the {hidden} is hidden")
                return self._last
        elif topic == _DISPLACEMENT:
            off = numbers(data["displacement"], 6).tolist()
            self._verdict |= {"off_target_mm": math.hypot(*off[:3]), "off_target_deg": -off[5]}
        elif topic == _AT_TARGET and at_s - self._last_s <= _HOLDS_S and self._last.position_mm:
            self._verdict["on_target"] = data["state"] is True
            return self._last.replace(**self._verdict)  # as old as the pose that it judges
        return None

    def _pose(self, coord: Any, at_s: float) -> Pose:
        values = numbers(coord, 6)
        pose = self.options.pose(values[:3], Rotation.from_euler("xyz", values[3:], degrees=True).as_matrix())
        if self.options.head_marker and at_s - self._head_s > _HOLDS_S:
            pose = Pose(problem="the head is hidden")
        # Until its own verdict comes, the last pose's stands only if the coil has not moved.
        verdict, still = self._verdict, at_s - self._last_s <= _HOLDS_S and _is_still(pose, self._last)
        self._last, self._last_s, self._verdict = pose, at_s, {}
        if not (verdict and pose.position_mm):
            return pose
        return pose.replace(**verdict) if still and "on_target" in verdict else pose.replace(on_target=False)


def _is_still(pose: Pose, last: Pose) -> bool:
    if not (pose.position_mm and last.position_mm):
        return False
    cosine = min(np.dot(pose.right, last.right), np.dot(pose.front, last.front))
    return bool(math.dist(pose.position_mm, last.position_mm) <= _STILL_MM and cosine >= _STILL_COSINE)
