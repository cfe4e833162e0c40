"""The virtual operator in the live lab, and the emulator of the navigator that sees their coil."""

import logging
import threading
from contextlib import ExitStack, suppress

from pylsl import local_clock

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.messages import Command
from closedloop.core.pose import Pose
from closedloop.core.status import Status
from closedloop.core.target import Target
from closedloop.navigators.link import host_and_port
from closedloop.protocol.config import Config
from closedloop.stages.tracker import UNMARKED
from closedloop.wire.client import Client
from closedloop.wire.request import may_listen
from simulators.navigators import make_navigator_emulator
from simulators.operator import VirtualOperator

log = logging.getLogger("closedloop")
_GLANCE_S = 0.1


class LiveOperator:
    """Reads the daemon's status, and sends `mark` and `placed`. That is no live console, and keeps no coil armed."""

    def __init__(self, stack: ExitStack, config: Config, *, seed: int) -> None:
        self._config, self._seed = config, seed
        self._operator = VirtualOperator(config, seed=seed)
        self._client = Client(config.console.endpoint, config.driver.endpoint, keys=config.console.keys)
        self._folder, self._is_rehearsal = "", False
        if config.navigator.present:
            self._emulate(stack)
        if config.navigator.present or config.coil.by_hand:
            stack.callback((over := threading.Event()).set)
            threading.Thread(target=self._follow, args=(over,), daemon=True).start()

    def reaching(self, target: Target) -> Target:
        """Where a pulse that the stimulator gives at `target` reaches the head."""
        holds = self._config.navigator.present or self._config.coil.by_hand
        return self._operator.reaching(target) if holds else target

    def _pose(self) -> Pose:
        return self._operator.pose()

    def _emulate(self, stack: ExitStack) -> None:
        settings = self._config.navigator
        host, port = host_and_port(settings.address, 1)
        if host not in ("127.0.0.1", "localhost"):
            raise InputError(
                f"navigator.address is {settings.address}, but the lab's navigator is on this machine; "
                "give both `lab` and `run` the option --set navigator.address=127.0.0.1"
            )
        emulator = make_navigator_emulator(settings.kind, self._pose, port if ":" in settings.address else None)
        log.info("%s emulator on %s", settings.kind, stack.enter_context(emulator).address)
        if settings.options:
            log.warning("warning: the emulator keeps to the link's defaults, which navigator.options may not fit")

    def _follow(self, over: threading.Event) -> None:
        while not over.wait(_GLANCE_S):
            with suppress(ClosedLoopError):  # the daemon comes and goes, and a status may be a moment old
                if may_listen(self._config.console.endpoint):
                    self._act(self._client.status())
                else:
                    self._folder = ""

    def _act(self, status: Status) -> None:
        if (shown := status.placement) is None or not self._may_act(status):
            return
        may_confirm = status.armed and status.state == "running"
        for item in self._operator.act(local_clock(), shown, may_confirm=may_confirm):
            match item:
                case Command(action="placed"):
                    self._client.placed(item.text, seen=status)
                case Command(action="mark") if shown.waiting_for == UNMARKED:
                    self._client.mark()

    def _may_act(self, status: Status) -> bool:
        """`placed` lets a pulse go, so it is never sent to a daemon that has a real coil."""
        if status.folder != self._folder:
            device = (self._client.news().header or {}).get("device", {})
            self._folder, self._is_rehearsal = status.folder, bool(device.get("simulated") or device.get("emulated"))
            if not (status.placement and status.placement.marked):
                self._operator = VirtualOperator(self._config, seed=self._seed)  # back to the starting pose
        return self._is_rehearsal
