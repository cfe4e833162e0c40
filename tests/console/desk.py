"""The real client on an engine in virtual time, for consoles that steer a coil moved by hand."""

import threading

from closedloop.wire.client import Client, DeniedError, NoAnswerError
from tests.engine.test_placing import HAND, Navigated

BY_EYE = HAND | {"navigator.kind": "none"}
SEARCH = {"where": "search", "measure": ["tep"], "pulses": None}


class Desk(Client):
    """Time passes only in `see`."""

    def __init__(self, folder, settings, stage=()):
        super().__init__()
        self.bench, self.sent, self._lock = Navigated(folder, settings, stage), [], threading.Lock()

    def see(self, says, seconds):
        with self._lock:
            self.bench.see(says, seconds)

    def _send(self, command, *, attended=False):
        with self._lock:
            if command.action != "status":
                denied = len(self.bench.said("denied"))
                self.bench.rig.feed(command)
                self.sent.append(command)
                if denials := self.bench.said("denied")[denied:]:
                    raise DeniedError(denials[0])
            return self.bench.status

    def _ask(self, message, expected):
        raise NoAnswerError("there is no daemon")

    def disarm(self):
        raise NoAnswerError("there is no driver")
