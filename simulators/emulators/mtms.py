"""The multi-locus system behind its rosbridge, on a loopback WebSocket."""

import heapq
import itertools
import json
import math
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pylsl import local_clock
from websockets.exceptions import WebSocketException
from websockets.sync.server import ServerConnection, serve

from closedloop.core.target import Target
from simulators.emulators.base import LATE_S, Emulator

Message = dict[str, Any]
_FIELDS = {"displacement_x": (-18, 18), "displacement_y": (-18, 18), "rotation_angle": (0, 359), "algorithm": (0, 1)}
_ERRORS = ("coil_error", "emergency_button_error", "charger_overtemperature_error", "door_error")


def highest_intensity(place: Message) -> int:
    turn = abs(math.sin(math.radians(2 * place["rotation_angle"])))
    return int(150 - (1.8 + 0.2 * turn) * math.hypot(place["displacement_x"], place["displacement_y"]))


def _is_sound(place: Message) -> bool:
    return all(type(place.get(name)) is int and low <= place[name] <= high for name, (low, high) in _FIELDS.items())


class MtmsEmulator(Emulator):
    """Its one thread owns all the state; connections only queue what they receive."""

    def __init__(self, drift: float = 2e-4, cache_s: float = 0.002) -> None:
        super().__init__()
        self._server = serve(self._receive, "127.0.0.1", 0, compression=None, close_timeout=0.2)
        self.driver_settings = {"url": f"ws://127.0.0.1:{self._server.socket.getsockname()[1]}"}
        self.operational = self.in_session = self.charged = False
        self.cached: set[str] = set()
        self._drift, self._cache_s, self._zero_s, self._busy, self._event = drift, cache_s, 0.0, False, 65_530
        self._inbox: queue.SimpleQueue[tuple[ServerConnection, Message]] = queue.SimpleQueue()
        self._topics: dict[ServerConnection, set[str]] = {}
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def enabled(self) -> bool:
        return self.in_session

    def _receive(self, connection: ServerConnection) -> None:
        with suppress(WebSocketException):
            for text in connection if "unplugged" not in self.faults else ():
                self._inbox.put((connection, json.loads(text)))

    def _run(self) -> None:
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self._announce()
        while not self._closing.is_set():
            with suppress(queue.Empty):
                self._take(*self._inbox.get(timeout=max(0.0, self._agenda[0][0] - local_clock())))
            while self._agenda[0][0] <= local_clock():
                heapq.heappop(self._agenda)[2]()
        self._server.shutdown()
        self._drop_all()

    def _after(self, delay_s: float, act: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (local_clock() + delay_s, next(self._order), act))

    def _drop_all(self) -> None:
        while self._topics:
            self._topics.popitem()[0].close()

    def _time_s(self) -> float:
        return float((local_clock() - self._zero_s) * (1 + self._drift)) if self.in_session else 0.0

    def _announce(self) -> None:
        self._after(0.05, self._announce)
        if "unplugged" in self.faults:
            self._drop_all()
        self.in_session &= "front panel" not in self.faults  # someone has stopped it on the system's own screen
        errors = {name: name == "charger_overtemperature_error" and "overheated" in self.faults for name in _ERRORS}
        health = {f"system_error_{kind}": errors for kind in ("current", "cumulative", "emergency")}
        channels = [{"voltage": 1500 * self.charged, "channel_error": {"overvoltage_error": False}}] * 5
        self._publish("/mtms/device/session", {"state": 2 * self.in_session, "time": self._time_s()})
        self._publish(
            "/mtms/device/system_state",
            {**health, "channel_states": channels, "device_state": {"value": 2 * self.operational}},
        )
        self._publish("/mtms/trial/trial_readiness", {"data": self.charged})

    def _publish(self, topic: str, message: Message) -> None:
        for connection in [connection for connection, topics in self._topics.items() if topic in topics]:
            self._say(connection, {"op": "publish", "topic": topic, "msg": message})

    def _say(self, connection: ServerConnection, message: Message) -> None:
        text = json.dumps(message)[: -3 if "garbled" in self.faults else None]

        def send() -> None:
            with suppress(WebSocketException, OSError):
                connection.send(text)

        if "silent" not in self.faults:
            self._after(LATE_S * ("late" in self.faults), send)

    def _take(self, connection: ServerConnection, message: Message) -> None:
        def answer(success: bool, **values: int) -> None:
            reply = {"op": "service_response", "service": message["service"], "result": True}
            self._say(connection, {**reply, "id": message.get("id"), "values": {"success": success, **values}})

        topics = self._topics.setdefault(connection, set())
        if message["op"] in ("subscribe", "advertise"):
            topics.add(message["topic"] if message["op"] == "subscribe" else f"may publish {message['topic']}")
        elif message["op"] == "call_service":
            self._serve(message["service"].removeprefix("/mtms/"), message["args"], answer)
        elif message["topic"] == "/mtms/trial/perform" and "may publish /mtms/trial/perform" in topics:
            self._perform(message["msg"])

    def _serve(self, service: str, arguments: Message, answer: Callable[..., None]) -> None:
        if service == "targeting/get_maximum_intensity":
            answer(_is_sound(arguments), maximum_intensity=highest_intensity(arguments))
        elif service == "trial/cache":
            sound = all(
                _is_sound(each) and each["intensity"] <= highest_intensity(each) for each in arguments["targets"]
            )
            key = json.dumps(arguments["targets"], sort_keys=True)  # the whole list is one entry
            self._work(sound and "stubborn" not in self.faults, self._cache_s, lambda: self.cached.add(key), answer)
        elif service == "trial/prepare":
            self._work(self.in_session, 5 * 0.075, lambda: setattr(self, "charged", True), answer)
        elif service in ("device/start", "device/stop"):
            self.operational = service.endswith("start")
            answer(True)
        else:
            self.in_session, self._zero_s = service == "device/session/start" and self.operational, local_clock()
            answer(service in ("device/session/start", "device/session/stop"))

    def _work(self, possible: bool, duration_s: float, finish: Callable[[], None], answer: Callable[..., None]) -> None:
        def done() -> None:
            self._busy = False
            finish()
            answer(True)

        if self._busy or not possible:
            answer(False)
        else:
            self._busy = True
            self._after(duration_s, done)

    def _perform(self, trial: Message) -> None:
        known = json.dumps(trial["targets"], sort_keys=True) in self.cached and 0 <= trial["id"] < 65_536
        if self._busy or not (known and self.in_session and self.charged):
            self._publish("/mtms/trial/state", {"id": trial["id"], "state": 2})
            return
        self._publish("/mtms/trial/state", {"id": trial["id"], "state": 0})
        ahead_s = (trial["start_time"] - self._time_s()) / (1 + self._drift)
        error = 6 if ahead_s < 0.001 else 8 if "recharging" in self.faults else 0
        if "dud" not in self.faults:  # as with the FPGA down
            self._busy, at_s = True, local_clock() + ahead_s
            self._after(ahead_s * (not error), lambda: self._finish(trial, at_s, error))

    def _finish(self, trial: Message, at_s: float, error: int) -> None:
        self._busy = False
        if not error:
            own, self.charged = trial["targets"][0], False
            place = {
                "x_mm": own["displacement_x"],
                "y_mm": own["displacement_y"],
                "orientation_deg": own["rotation_angle"],
            }
            self.fired.append((at_s, Target(**place, intensity=own["intensity"])))
        for _ in range(5):
            self._event = (self._event + 1) % 65_536
            feedback = {
                "id": self._event,
                "error": {"value": error},
                "execution_time": 0.0 if error else trial["start_time"],
            }
            self._publish("/mtms/device/events/feedback/pulse", feedback)
        self._publish("/mtms/trial/state", {"id": trial["id"], "state": 2 if error else 1})
