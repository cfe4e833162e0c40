"""Brainsight's network server, protocol 1.0.1, as far as its streams go."""

import json
import socket
import time
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import cycle
from typing import Any
from uuid import uuid4

from simulators.navigators.base import TcpEmulator

_EVERY_S = 0.05
_CROSSHAIRS, _TARGET, _TOOLS = (
    "stream:session-crosshairs-moved",
    "stream:target-selected",
    "stream:session-polaris-update",
)
_OTHER_STREAMS = ("stream:sample-creation", "stream:sample-emg", "stream:session-ttl-triggers")
_BAD_POSITIONS: list[Any] = [[0] * 16, [float("nan")] * 16, [1, 2, 3], "here", None, [10**400] * 16]


def _packet(name: str, fields: dict[str, Any]) -> bytes:
    stamp = datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return (
        json.dumps({"packet-name": name, "packet-uuid": str(uuid4()), "timestamp": stamp, **fields}).encode() + b"\x1e"
    )


class BrainsightEmulator(TcpEmulator):
    """It tracks a coil and a head, and a pointer that lies out of view. Its target is 15 mm under the coil."""

    usual_port = 60000

    def _serve(self, client: socket.socket) -> None:
        streams: set[str] = set()
        rest, due_s, bad = b"", time.monotonic(), cycle(_BAD_POSITIONS)
        while True:
            *requests, rest = (rest + self._receive(client, due_s - time.monotonic())).split(b"\x1e")
            packets = [packet for request in requests for packet in self._answer(request, streams)]
            if time.monotonic() >= due_s:
                due_s = time.monotonic() + _EVERY_S
                packets += [_packet(name, fields) for name, fields in self._news(bad) if name in streams]
                packets += [b"\xff{]\x1e", b"[]\x1e"] * ("nonsense" in self.faults)
            if "silent" not in self.faults:
                client.sendall(b"".join(packets))

    def _answer(self, text: bytes, streams: set[str]) -> Iterator[bytes]:
        try:
            request = dict(json.loads(text))
        except (ValueError, TypeError):
            self.heard.append(text)
            yield _packet("response:error", {"error-code": 100})
            return
        self.heard.append(request)
        name, stream = str(request.get("packet-name")).removeprefix("request:"), request.get("stream-name")
        known = stream in (_CROSSHAIRS, _TARGET, _TOOLS, *_OTHER_STREAMS)
        code = 101 if name != "set-stream-option" else 0 if known else 801
        yield _packet(f"response:{name}", {"response-to-uuid": request.get("packet-uuid"), "error-code": code})
        if not code:
            (streams.add if request.get("stream-value") else streams.discard)(str(stream))
        if not code and stream == _TARGET and stream in streams:
            target = self.target.copy()
            target[:3, 3] -= 15 * target[:3, 2]
            yield _packet(_TARGET, {"name": "M1", "position": target.ravel().tolist(), "coordinate-system": "World"})

    def _news(self, bad: Iterator[Any]) -> Iterator[tuple[str, dict[str, Any]]]:
        """The crosshairs go on while a tool is hidden, which is the worse of the two things that they might do."""
        faults, position = set(self.faults), self._coil().ravel().tolist()
        in_view = {"CT-1": "coil hidden" not in faults, "ST-1": "head hidden" not in faults, "P-1": False}
        for tool, seen in in_view.items():
            yield _TOOLS, {"serial-number": tool} | ({"tool-in-sensor": position} if seen else {})
        mode = "Mouse" if "mouse" in faults else "Pointer" if "pointer" in faults else "Figure-8"
        position = next(bad) if "nonsense" in faults else position
        yield _CROSSHAIRS, {"crosshairs-mode": mode, "position": position, "coordinate-system": "World"}
