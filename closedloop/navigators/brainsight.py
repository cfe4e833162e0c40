"""Brainsight's network server: JSON objects over TCP, each ended by the byte 0x1E."""

import json
import math
import time
from datetime import datetime
from types import MappingProxyType
from typing import Any
from uuid import uuid4

import numpy as np

from closedloop.core.pose import Pose
from closedloop.navigators.frames import NONSENSE, Frame, numbers
from closedloop.navigators.link import MOST_BYTES, WAIT_S, TcpLink
from closedloop.stages.tracker import relative

_END = b"\x1e"
_CROSSHAIRS, _TARGET, _TOOLS = (
    "stream:session-crosshairs-moved",
    "stream:target-selected",
    "stream:session-polaris-update",
)
_SEEN_FOR_S = 0.25  # a tool is reported at 20 Hz or more
_DRIFT = 2e-4  # between two computers' clocks, at most


def _turn_on(stream: str) -> bytes:
    request = {"packet-name": "request:set-stream-option", "packet-uuid": str(uuid4()).upper()}
    return json.dumps(request | {"stream-name": stream, "stream-value": True}).encode() + _END


class BrainsightOptions(Frame):
    """The `[navigator.options]` of Brainsight."""

    coil: str = ""
    """The coil's name in Brainsight. If it is empty, whichever coil drives the crosshairs is followed."""
    tools: tuple[str, ...] = ()
    """The serial numbers of the trackers that must be in view. If it is empty, any two will do, for the coil and the
    head."""


class Brainsight(TcpLink[BrainsightOptions]):
    """Follows the crosshairs while a coil drives them. It sends nothing but the requests for three streams."""

    usual_port = 60000
    options_type = BrainsightOptions
    messages = MappingProxyType({stream: _turn_on(stream) for stream in (_TARGET, _TOOLS, _CROSSHAIRS)})
    _system: str | None = None
    """The first pose's coordinate system. In another, the marked pose would mean a different place."""

    def open(self) -> None:
        self._rest = b""
        self._target: tuple[str, Pose] | None = None
        self._seen_s: dict[str, float] = {}
        self._least_lag_s, self._stamped_s = math.inf, time.monotonic()
        super().open()
        for stream in self.messages:
            self._send(stream)

    def read(self) -> Pose | None:
        *packets, self._rest = (self._rest + self._receive(WAIT_S)).split(_END)
        if len(self._rest) > MOST_BYTES:
            raise ConnectionError("it does not speak Brainsight's protocol")
        newest, now_s = None, time.monotonic()
        for packet in filter(bytes.strip, packets):
            try:
                newest = self._take(json.loads(packet), now_s) or newest
            except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
                newest = NONSENSE
        return newest

    def _take(self, packet: dict[str, Any], now_s: float) -> Pose | None:
        name = packet["packet-name"]
        if name == "response:set-stream-option" and packet["error-code"]:
            raise ConnectionError(f"it refuses to stream, with the error code {packet['error-code']!r:.20}")
        if name == _TARGET:
            self._target = None
            if packet["name"] != "<No Selection>" and "position" in packet:
                self._target = packet["coordinate-system"], self._pose(packet)
        elif name == _TOOLS:
            seen = packet.get("tool-in-sensor")
            self._seen_s[str(packet["serial-number"])] = now_s if seen else -math.inf
            return None if seen else self._hidden(now_s)
        return self._crosshairs(packet, now_s) if name == _CROSSHAIRS else None

    def _crosshairs(self, packet: dict[str, Any], now_s: float) -> Pose:
        mode, system, age_s = packet["crosshairs-mode"], packet["coordinate-system"], self._age_s(packet, now_s)
        if not (isinstance(mode, str) and isinstance(system, str)):
            return NONSENSE
        if mode in ("Mouse", "Pointer", "") or self.options.coil not in ("", mode):
            return Pose(problem=f"its crosshairs follow {mode[:40]!r}, not the coil")
        if hidden := self._hidden(now_s):
            return hidden
        pose = self._pose(packet).replace(age_s=age_s)
        self._system = self._system or system
        if system != self._system:
            return Pose(problem=f"its coordinate system is no longer {self._system[:40]!r}")
        if not self._target or self._target[0] != system:
            return pose
        # The crosshairs and the target may lie at any depth along the coil's axis.
        to_target = relative(self._target[1], pose)
        turn_deg = (to_target.orientation_deg + 180) % 360 - 180
        ups = [np.cross(each.right, each.front) for each in (pose, self._target[1])]
        tilt_deg = math.degrees(math.acos(np.clip(ups[0] @ ups[1], -1, 1)))
        off_deg = math.copysign(max(abs(turn_deg), tilt_deg), turn_deg)
        return pose.replace(off_target_mm=math.hypot(to_target.x_mm, to_target.y_mm), off_target_deg=off_deg)

    def _hidden(self, now_s: float) -> Pose | None:
        seen = {tool for tool, seen_s in self._seen_s.items() if now_s - seen_s <= _SEEN_FOR_S}
        in_view = seen.issuperset(self.options.tools) if self.options.tools else len(seen) >= 2
        return None if in_view else Pose(problem="the coil or the head is hidden")

    def _pose(self, packet: dict[str, Any]) -> Pose:
        matrix = numbers(packet["position"], 16).reshape(4, 4)
        if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-6):
            raise ValueError("no rigid pose")
        return self.options.pose(matrix[:3, 3], matrix[:3, :3])

    def _age_s(self, packet: dict[str, Any], now_s: float) -> float:
        """How much longer it took than the quickest packet. The two clocks need not agree."""
        if "timestamp" not in packet:
            return 0.0
        lag_s = now_s - datetime.fromisoformat(packet["timestamp"]).timestamp()
        self._least_lag_s = min(lag_s, self._least_lag_s + _DRIFT * (now_s - self._stamped_s))
        self._stamped_s = now_s
        if lag_s - self._least_lag_s > 30:
            raise ConnectionError("its clock has jumped, or its packets are half a minute late")
        return lag_s - self._least_lag_s
