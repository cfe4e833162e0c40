"""The multi-locus system behind its rosbridge, on a loopback WebSocket."""

import heapq
import itertools
import json
import math
import queue
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from pylsl import local_clock
from websockets.exceptions import WebSocketException
from websockets.sync.server import ServerConnection, serve

from closedloop.core.target import Target
from simulators.emulators.base import LATE_S, Emulator

Message = dict[str, Any]
_FIELDS = {"displacement_x": (-18, 18), "displacement_y": (-18, 18), "rotation_angle": (0, 359), "algorithm": (0, 1)}
_ERRORS = ("coil_error", "emergency_button_error", "charger_overtemperature_error", "door_error")
STOPPED, STARTED, STOPPING = 0, 2, 3
_ACCEPTED, _SUCCEEDED, _FAILED = range(3)
_ALLOWED = "/mtms/stimulation/allowed"
_MARGIN_S, _FEEDBACK_TIMEOUT_S = 0.001, 10.0
_QUEUE, _VOLTAGE_KEPT = 10, 0.95  # the system's own simulator loses 5% with each pulse


def highest_intensity(place: Message) -> int:
    turn = abs(math.sin(math.radians(2 * place["rotation_angle"])))
    return int(150 - (1.8 + 0.2 * turn) * math.hypot(place["displacement_x"], place["displacement_y"]))


def _is_sound(place: Message) -> bool:
    return all(type(place.get(name)) is int and low <= place[name] <= high for name, (low, high) in _FIELDS.items())


def _has_voltage(targets: list[Message]) -> bool:
    """Nothing recharges within a trial. The highest intensity at a place is taken to need the full voltage."""
    return all(
        each["intensity"] <= highest_intensity(each) * _VOLTAGE_KEPT**place for place, each in enumerate(targets)
    )


class MtmsEmulator(Emulator):
    """Its one thread owns all the state; connections only queue what they receive."""

    def __init__(self, drift: float = 2e-4, cache_s: float = 0.002, drain_s: float = 0.3) -> None:
        """`drain_s` is how long a session takes to stop. The system's own simulator takes 6.2 s."""
        super().__init__()
        self._server = serve(self._receive, "127.0.0.1", 0, compression=None, close_timeout=0.2)
        self.driver_settings = {"url": f"ws://127.0.0.1:{self._server.socket.getsockname()[1]}"}
        self.operational = self.charged = False
        self.session = STOPPED
        self.on_target = True
        """What neuronavigation says of the coil."""
        self.transit_s = 0.0
        """How long a trial takes to reach the device."""
        self.trigger_fails = False
        self.feedbacks = 5
        """How many of a pulse's five get through their best-effort queue."""
        self.slow_reader = False
        """The bridge reads that queue only once a trial is over, and finds the last ten."""
        self._unread: list[Message] = []
        self.calls: list[tuple[str, int]] = []
        """Each service that was called, with the session's state at the time."""
        self._drain_s, self._draining, self._said_allowed = drain_s, False, True
        self.cached: set[str] = set()
        self._drift, self._cache_s, self._zero_s, self._busy, self._event = drift, cache_s, 0.0, False, 65_530
        self._inbox: queue.SimpleQueue[tuple[ServerConnection | None, Message]] = queue.SimpleQueue()
        self._topics: dict[ServerConnection, set[str]] = {}
        self._agenda: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()

    @property
    def in_session(self) -> bool:
        return self.session == STARTED

    @property
    def enabled(self) -> bool:
        return self.in_session

    def fire_by_hand(self, target: Target) -> None:
        """Another client of the system gives a pulse."""
        self._inbox.put((None, {"target": target}))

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
        return float((local_clock() - self._zero_s) * (1 + self._drift)) if self.session else 0.0

    def _announce(self) -> None:
        self._after(0.05, self._announce)
        if "unplugged" in self.faults:
            self._drop_all()
        if "front panel" in self.faults and self.in_session:  # someone has stopped it on the system's own screen
            self._stop_session()
        if self.on_target != self._said_allowed:  # said only when it changes
            self._said_allowed = self.on_target
            self._publish(_ALLOWED, {"data": self._said_allowed})
        errors = {name: name == "charger_overtemperature_error" and "overheated" in self.faults for name in _ERRORS}
        health = {f"system_error_{kind}": errors for kind in ("current", "cumulative", "emergency")}
        channel = {"voltage": 1500 * self.charged, "pulse_count": len(self.fired)}
        channels = [channel | {"channel_error": {"overvoltage_error": False}}] * 5
        self._publish("/mtms/device/session", {"state": self.session, "time": self._time_s()})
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

    def _take(self, connection: ServerConnection | None, message: Message) -> None:
        if connection is None:
            self._discharge(message["target"], local_clock(), self._time_s(), 0)
            return

        def answer(success: bool, **values: int) -> None:
            reply = {"op": "service_response", "service": message["service"], "result": True}
            self._say(connection, {**reply, "id": message.get("id"), "values": {"success": success, **values}})

        topics = self._topics.setdefault(connection, set())
        if message["op"] in ("subscribe", "advertise"):
            topics.add(message["topic"] if message["op"] == "subscribe" else f"may publish {message['topic']}")
            if message["topic"] == _ALLOWED:  # latched
                self._say(connection, {"op": "publish", "topic": _ALLOWED, "msg": {"data": self._said_allowed}})
        elif message["op"] == "call_service":
            self._serve(message["service"].removeprefix("/mtms/"), message["args"], answer)
        elif message["topic"] == "/mtms/trial/perform" and "may publish /mtms/trial/perform" in topics:
            self._perform(message["msg"])

    def _serve(self, service: str, arguments: Message, answer: Callable[..., None]) -> None:
        self.calls.append((service, self.session))
        if service == "targeting/get_maximum_intensity":
            answer(_is_sound(arguments), maximum_intensity=highest_intensity(arguments))
        elif service == "trial/cache":
            sound = all(map(_is_sound, arguments["targets"])) and _has_voltage(arguments["targets"])
            key = json.dumps(arguments["targets"], sort_keys=True)  # the whole list is one entry
            self._work(sound and "stubborn" not in self.faults, self._cache_s, lambda: self.cached.add(key), answer)
        elif service == "trial/prepare":
            self._work(self.in_session, 5 * 0.075, lambda: setattr(self, "charged", self.in_session), answer)
        elif service in ("device/start", "device/stop"):
            self.operational = service.endswith("start")
            answer(True)
        elif service == "device/session/start" and self.operational:
            self.session, self._zero_s = STARTED, local_clock()  # a stop that is under way still ends it
            answer(True)
        elif service == "device/session/stop":
            self._stop_session()
            answer(True)
        else:
            answer(False)

    def _stop_session(self) -> None:
        def drained() -> None:
            self.session, self.charged, self._draining = STOPPED, False, False

        if not self._draining:
            self._after(self._drain_s if self.session else 0.0, drained)
        self.session, self.charged, self._draining = STOPPING, False, True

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
            self._publish("/mtms/trial/state", {"id": trial["id"], "state": _FAILED})
            return
        self._busy = True
        self._publish("/mtms/trial/state", {"id": trial["id"], "state": _ACCEPTED})
        self._after(self.transit_s, lambda: self._queue(trial))

    def _queue(self, trial: Message) -> None:
        ahead_s = (trial["start_time"] - self._time_s()) / (1 + self._drift)
        at_s = local_clock() + ahead_s
        if ahead_s < _MARGIN_S:  # it never reaches the coils, so they give no feedback
            self._end(trial, _FAILED)
        elif "dud" in self.faults:  # as with the FPGA down
            self._after(_FEEDBACK_TIMEOUT_S, lambda: self._end(trial, _FAILED))
        else:
            errors: list[int] = []
            for offset_s in trial["pulse_times_since_trial_start"]:
                own_s = at_s + offset_s / (1 + self._drift)
                self._after(own_s - local_clock(), partial(self._pulse, trial, own_s, errors))

    def _pulse(self, trial: Message, at_s: float, errors: list[int]) -> None:
        """Each is an event of its own, which fires whatever became of those before it."""
        error = 10 if not self.on_target else 8 if "recharging" in self.faults else 0
        own, offset_s = trial["targets"][len(errors)], trial["pulse_times_since_trial_start"][len(errors)]
        place = {"x_mm": own["displacement_x"], "y_mm": own["displacement_y"], "orientation_deg": own["rotation_angle"]}
        self._discharge(Target(**place, intensity=own["intensity"]), at_s, trial["start_time"] + offset_s, error)
        errors.append(error)
        if len(errors) == len(trial["targets"]):
            self._end(trial, _FAILED if any(errors) or self.trigger_fails else _SUCCEEDED)

    def _discharge(self, target: Target, at_s: float, session_s: float, error: int) -> None:
        if not error:
            self.charged = False
            self.fired.append((at_s, target))
        for _ in range(self.feedbacks):
            self._event = (self._event + 1) % 65_536
            feedback = {"id": self._event, "error": {"value": error}, "execution_time": 0.0 if error else session_s}
            self._unread.append(feedback)
        if not self.slow_reader:
            self._read_queue()

    def _read_queue(self) -> None:
        for feedback in self._unread[-_QUEUE:]:
            self._publish("/mtms/device/events/feedback/pulse", feedback)
        self._unread.clear()

    def _end(self, trial: Message, state: int) -> None:
        self._read_queue()
        self._busy = False
        self._publish("/mtms/trial/state", {"id": trial["id"], "state": state})
