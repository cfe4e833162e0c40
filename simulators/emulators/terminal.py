"""Stimulators on pseudo-terminals, with a trigger box wired to their trigger input."""

import math
import os
import select
import sys
import tempfile
from collections import deque
from collections.abc import Sequence
from pathlib import Path

from pylsl import local_clock

from closedloop.core.errors import InputError
from closedloop.core.target import Target
from simulators.emulators.base import LATE_S, Emulator


def _open_terminal(path: Path) -> tuple[int, int]:
    """Our end and the driver's, which `path` then names."""
    if sys.platform == "win32":
        raise InputError("the emulators of serial stimulators need pseudo-terminals, which Windows lacks")
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    os.set_blocking(ours, False)
    path.symlink_to(os.ttyname(theirs))
    return ours, theirs


class Cable:
    """A pseudo-terminal under a name that stays, as a USB port's does when it is plugged in again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.ends: tuple[int, ...] = ()
        self.plug(True)

    def plug(self, plugged: bool) -> None:
        if plugged and not self.ends:
            self.ends = _open_terminal(self.path)
        elif self.ends and not plugged:
            self.path.unlink()
            for end in self.ends:
                os.close(end)
            self.ends = ()


class TerminalEmulator(Emulator):
    """A stimulator with one serial line. It runs in its own thread."""

    recharge_s = 0.3
    reply_s = 0.0

    def __init__(self) -> None:
        super().__init__()
        self._folder = tempfile.TemporaryDirectory()
        self._line, self._box = (Cable(Path(self._folder.name) / name) for name in ("line", "box"))
        self.driver_settings = {"port": str(self._line.path), "trigger.port": str(self._box.path)}
        self.intensity, self.enabled = 0.0, False
        self.heard = bytearray()
        """All that came on the serial line."""
        self._charged_s, self._high, self._turned = -math.inf, False, False
        self._outgoing: deque[tuple[float, bytes]] = deque()

    @property
    def is_charged(self) -> bool:
        return self.enabled and local_clock() >= self._charged_s

    @property
    def temperature_c(self) -> int:
        return 43 if "overheated" in self.faults else 24

    def discharge(self) -> bool:
        if not self.is_charged or self.faults & {"recharging", "dud"}:
            return False
        self.fired.append((local_clock(), Target(intensity=self.intensity)))
        self._charged_s = local_clock() + self.recharge_s
        return True

    def trigger(self) -> None:
        """An edge on its trigger input."""
        self.discharge()

    def take(self, data: bytes) -> None:
        """Bytes from the serial line."""

    def tick(self) -> None:
        """Called at least every 5 ms."""

    def turn_knob(self) -> None:
        self.intensity = min(100, self.intensity + 20)

    def say(self, data: bytes) -> None:
        if "garbled" in self.faults:
            data = data[:-2] + bytes([data[-2:][0] ^ 0x10]) + data[-1:]
        if "silent" not in self.faults:
            self._outgoing.append((local_clock() + (LATE_S if "late" in self.faults else self.reply_s), data))

    def _run(self) -> None:
        with self._folder:
            while not self._closing.is_set():
                self._turn()
            for cable in (self._line, self._box):
                cable.plug(False)

    def _turn(self) -> None:
        for cable in (self._line, self._box):
            cable.plug("unplugged" not in self.faults)
        for end in select.select([*self._box.ends[:1], *self._line.ends[:1]], [], [], 0.005)[0]:
            data = os.read(end, 4096)
            if end in self._box.ends:
                self._follow_box(data)
            else:
                self.heard += data
                self.take(data)
        if "front panel" in self.faults and not self._turned:
            self.turn_knob()
        self._turned = "front panel" in self.faults
        if "stray pulse" in self.faults and self.discharge():
            self.faults.discard("stray pulse")
        self.tick()
        while self._outgoing and self._outgoing[0][0] <= local_clock():
            data = self._outgoing.popleft()[1]
            if select.select([], self._line.ends[:1], [], 0)[1]:
                os.write(self._line.ends[0], data)

    def _follow_box(self, data: bytes) -> None:
        for byte in data:
            if byte & 1 and not self._high:
                self.trigger()
            self._high = bool(byte & 1)


class TtlEmulator(TerminalEmulator):
    """Armed and set by hand. The driver hears nothing of it."""

    def __init__(self, intensity: float, *, fast: bool = False, set_offsets_s: Sequence[float] = ()) -> None:
        """A `fast` one follows every edge. With `set_offsets_s`, an edge starts that pattern, and nothing stops it."""
        super().__init__()
        self._later_s, self._due_s = set_offsets_s[1:], deque[float]()
        self.intensity, self.enabled = intensity, True
        self.driver_settings = {"trigger.port": str(self._box.path), "intensity": intensity, "recharge_s": 0.4}
        if fast:
            self.recharge_s = 0.0
            self.driver_settings |= {"follows_edges": True, "recharge_s": 0.0, "trigger.width_s": 0.001}
        if set_offsets_s:
            self.driver_settings["set_pattern.offsets_s"] = list(set_offsets_s)

    def trigger(self) -> None:
        if not self._due_s and self.discharge():
            self._due_s.extend(self.fired[-1][0] + offset_s for offset_s in self._later_s)

    def tick(self) -> None:
        while self._due_s and self._due_s[0] <= local_clock():
            self.fired.append((self._due_s.popleft(), Target(intensity=self.intensity)))

    def discharge(self) -> bool:
        return not self.faults & {"silent", "overheated"} and super().discharge()
