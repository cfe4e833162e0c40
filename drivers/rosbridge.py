"""A client of rosbridge's JSON protocol: topics in, topics out, and service calls."""

import itertools
import json
import queue
import threading
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from typing import Any

from websockets.exceptions import WebSocketException
from websockets.sync.client import connect

from closedloop.core.failures import describe_exception, system_reason

Message = dict[str, Any]
Subscriptions = Mapping[str, tuple[str, Callable[[Message], None]]]


class BridgeError(OSError):
    """The bridge is gone or garbled, or a service has failed."""


class Bridge:
    """One connection to a rosbridge server."""

    def __init__(self, url: str, subscriptions: Subscriptions, publications: Mapping[str, str]) -> None:
        """Both map a topic to its type; a subscription also has its handler, which runs on the bridge's thread."""
        self._stack = ExitStack()
        try:
            self._socket = self._stack.enter_context(
                connect(url, compression=None, proxy=None, open_timeout=5, close_timeout=0.5, ping_interval=None)
            )
        except (OSError, WebSocketException) as error:
            raise BridgeError(f"no rosbridge at {url}: {system_reason(error)}") from None
        self._subscriptions, self._ids = subscriptions, itertools.count(1)
        self._calls: dict[str, queue.SimpleQueue[Message]] = {}
        self.failure = ""
        """Once set, it stays."""
        self._thread = threading.Thread(target=self._listen, daemon=True)
        self._thread.start()
        for topic, (kind, _) in subscriptions.items():
            self._send({"op": "subscribe", "topic": topic, "type": kind})
        for topic, kind in publications.items():
            self._send({"op": "advertise", "topic": topic, "type": kind})

    def publish(self, topic: str, message: Message) -> None:
        self._send({"op": "publish", "topic": topic, "msg": message})

    def tell(self, service: str) -> None:
        """A call whose answer nobody waits for."""
        self._send({"op": "call_service", "service": service, "args": {}})

    def call(self, service: str, arguments: Message | None = None, timeout_s: float = 5.0) -> Message:
        """The answer's values, if they say `success`."""
        key = str(next(self._ids))
        answers = self._calls[key] = queue.SimpleQueue()
        try:
            # Without its own `timeout`, the bridge gives up after 5 s.
            self._send(
                {"op": "call_service", "id": key, "service": service, "args": arguments or {}, "timeout": timeout_s}
            )
            answer = answers.get(timeout=timeout_s)
        except queue.Empty:
            raise BridgeError(f"{service} did not answer within {timeout_s:g} s") from None
        finally:
            del self._calls[key]
        values = answer.get("values")
        if not (answer.get("result") and isinstance(values, dict) and values.get("success") is True):
            raise BridgeError(self.failure or f"{service} failed: {values}")
        return values

    def insist(self, service: str, arguments: Message, timeout_s: float) -> None:
        """Calls again after a failure, for a service that stays busy for a moment after its last work."""
        try:
            self.call(service, arguments, timeout_s)
        except BridgeError:
            time.sleep(0.1)
            self.call(service, arguments, timeout_s)

    def close(self) -> None:
        self._stack.close()
        self._thread.join(2.0)

    def _send(self, message: Message) -> None:
        try:
            self._socket.send(json.dumps(message, allow_nan=False))
        except (OSError, WebSocketException):
            raise BridgeError("the connection to rosbridge was lost") from None

    def _listen(self) -> None:
        failure = "the connection to rosbridge was lost"
        try:
            for text in self._socket:
                self._take(json.loads(text))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            failure = f"rosbridge sent a garbled message: {describe_exception(error)}"
        except (OSError, WebSocketException):
            pass
        self.failure = failure
        for answers in list(self._calls.values()):
            answers.put({})

    def _take(self, message: Message) -> None:
        if message["op"] == "publish" and message["topic"] in self._subscriptions:
            self._subscriptions[message["topic"]][1](message["msg"])
        elif message["op"] == "service_response" and (answers := self._calls.get(message.get("id", ""))):
            answers.put(message)
