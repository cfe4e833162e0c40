"""Localite's JSON interface. The same socket can fire the coil, so this link can send nothing but `get`."""

import json
import re
import time
from collections.abc import Iterator
from types import MappingProxyType
from typing import Annotated, Any

import numpy as np
from pydantic import Field, Strict
from scipy.spatial.transform import Rotation

from closedloop.core.pose import Pose
from closedloop.navigators.frames import NONSENSE, Frame, numbers
from closedloop.navigators.link import WAIT_S, TcpLink

_OF_A_COIL = ("position", "position_control", "status")
_KEYS = (*(f"coil_{coil}_{what}" for coil in (0, 1) for what in _OF_A_COIL), "reference_status")
_EVERY_S = 0.04
_PATIENCE_S = 1.0
_LONGEST_BYTES = 1 << 16
_TOKEN = re.compile(rb'"(?:[^"\\]|\\.)*("|\\?\Z)|[{}]', re.S)


class LocaliteOptions(Frame):
    """The `[navigator.options]` of Localite."""

    coil: Annotated[int, Strict(), Field(ge=0, le=1)] = 0
    """Which of Localite's two coils to follow, 0 or 1."""


class Localite(TcpLink[LocaliteOptions]):
    """Asks for the coil's pose 25 times a second, and then whether coil and head are in view."""

    usual_port = 6666
    options_type = LocaliteOptions
    messages = MappingProxyType({key: json.dumps({"get": key}).encode() for key in _KEYS})

    def open(self) -> None:
        self._rest = b""
        self._asked_s = time.monotonic() - _EVERY_S
        super().open()

    def read(self) -> Pose | None:
        time.sleep(max(0.0, self._asked_s + _EVERY_S - time.monotonic()))
        # Answers have no ids. One that follows an unasked message of its key is taken for the next round's.
        since_s, self._asked_s = self._asked_s, time.monotonic()
        keys = [*(f"coil_{self.options.coil}_{what}" for what in _OF_A_COIL), "reference_status"]
        position, control, coil, head = map(self._get, keys)
        if coil != "OK" or head != "OK":
            hidden = "coil" if coil == "BLOCKED" else "head" if head == "BLOCKED" else ""
            return Pose(problem=f"the {hidden} is hidden") if hidden else NONSENSE
        if position == "NONE":
            return Pose(problem="it has no position for the coil")
        try:
            values = numbers([position[key] for key in ("x", "y", "z", "qx", "qy", "qz", "q0")], 7)
            if abs(np.linalg.norm(values[3:]) - 1) > 0.02:
                return NONSENSE
            pose = self.options.pose(values[:3], Rotation.from_quat(values[3:]).as_matrix())
        except (ValueError, KeyError, TypeError):
            return NONSENSE
        reached = control.get("position_reached") if isinstance(control, dict) else "NONE"
        on_target = None if reached == "NONE" else reached == "TRUE"
        return pose.replace(age_s=time.monotonic() - since_s, on_target=on_target)

    def _get(self, key: str) -> Any:
        """Nothing that came before the question is its answer. After a timeout, a late one dies with the connection."""
        list(self._messages(0.0))
        self._send(key)
        while time.monotonic() < self._asked_s + _PATIENCE_S:
            messages = list(self._messages(WAIT_S))
            if answers := [message[key] for message in messages if key in message]:
                return "BLOCKED" if "BLOCKED" in answers else answers[-1]
            if key.endswith("control") and any("error" in message for message in messages):
                return "NONE"  # a navigator with no robot may not know this key
        raise TimeoutError(f"it does not answer for {key}")

    def _messages(self, wait_s: float) -> Iterator[dict[str, Any]]:
        objects, self._rest = split_objects(self._rest + self._receive(wait_s))
        try:
            if len(self._rest) > _LONGEST_BYTES:
                raise ValueError("no end")
            yield from (json.loads(text.decode(errors="replace")) for text in objects)
        except (ValueError, RecursionError):
            # With no delimiter, only a new connection is sure to begin at a message's start.
            raise ConnectionError(NONSENSE.problem) from None


def split_objects(data: bytes) -> tuple[list[bytes], bytes]:
    """The whole JSON objects, and the beginning of the next."""
    objects, depth, start = [], 0, 0
    for token in _TOKEN.finditer(data):
        if token[0] == b"{":
            start, depth = start if depth else token.start(), depth + 1
        elif token[0] == b"}" and depth:
            depth -= 1
            if not depth:
                objects.append(data[start : token.end()])
    return objects, data[start:] if depth else b""
