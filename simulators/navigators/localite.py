"""Localite's JSON interface: objects of one key, with no delimiter, among messages that nobody asked for."""

import json
import socket
from itertools import count
from typing import Any

from scipy.spatial.transform import Rotation

from simulators.navigators.base import TcpEmulator

_UNASKED = [{"pointer_status": "BLOCKED"}, {"coil_0_temperature": 31}, {"coil_0_type": 'C-B60 "}{" µ'}]
_BAD = [dict.fromkeys(("q0", "qx", "qy", "qz", "x", "y", "z"), value) for value in (17.0, 0, float("nan"), "1")]


class LocaliteEmulator(TcpEmulator):
    """It has one coil. While that or the head is hidden, it goes on giving a position."""

    usual_port = 6666

    def _serve(self, client: socket.socket) -> None:
        text, turns = "", count()
        while True:
            text = (text + self._receive(client, 0.05).decode(errors="replace")).lstrip()
            while text:
                try:
                    request, end = json.JSONDecoder().raw_decode(text)
                except ValueError:
                    self.heard.append(text)
                    break
                self.heard.append(request)
                text = text[end:].lstrip()
                if "silent" not in self.faults:
                    self._answer(client, request, next(turns))

    def _answer(self, client: socket.socket, request: Any, turn: int) -> None:
        key = str(request.get("get")) if isinstance(request, dict) else ""
        value = self._value(key, turn)
        messages = [_UNASKED[turn % len(_UNASKED)], {"error": request} if value is None else {key: value}]
        data = "".join(json.dumps(message, ensure_ascii=False) for message in messages).encode()
        if "nonsense" in self.faults and turn % 23 == 22:
            data = b"{\xff]}" + data
        cut = 7 * turn % len(data)  # TCP keeps no boundaries
        client.sendall(data[:cut])
        client.sendall(data[cut:])

    def _value(self, key: str, turn: int) -> Any:
        if key == "coil_0_position":
            if "nonsense" in self.faults:
                return _BAD[turn // 4 % len(_BAD)]
            coil = self._coil()
            values = [*coil[:3, 3].tolist(), *Rotation.from_matrix(coil[:3, :3]).as_quat().tolist()]
            return dict(zip(("x", "y", "z", "qx", "qy", "qz", "q0"), values, strict=True))
        if key == "coil_0_position_control":
            return {"position_reached": str(self._is_on_target(self._matrix)).upper(), "index": 1}
        return {
            "coil_0_status": "BLOCKED" if "coil hidden" in self.faults else "OK",
            "reference_status": "BLOCKED" if "head hidden" in self.faults else "OK",
            "coil_1_status": "BLOCKED",
            "coil_1_position": "NONE",
            "coil_1_position_control": "NONE",
        }.get(key)
