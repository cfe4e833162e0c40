"""A second trigger output, for a nerve stimulator."""

import os

from closedloop.safety.device import RefusedError
from drivers.trigger import Trigger, TriggerSettings

_SPARE_S = 0.002  # for a sleep that overshoots the edge's width


def check_apart(nerve: TriggerSettings | None, *ports: str) -> None:
    """For a driver's settings. Many boxes raise every output on any byte, so a shared one could fire the coil."""
    if nerve and _device_at(nerve.port) in map(_device_at, ports):
        raise ValueError("nerve.port must be a port of its own, so that its edge can never fire the coil")


def _device_at(port: str) -> str:
    return os.path.normcase(os.path.realpath(port))


class Nerve:
    """A driver's `[nerve]` table as an output. Without the table it declares nothing and is never at fault."""

    def __init__(self, settings: TriggerSettings | None) -> None:
        self._width_s = settings.width_s if settings else 0.0
        self._trigger = Trigger(settings, name="nerve") if settings else None

    def clear_s(self, *, handover_s: float = 0.0, firing_s: float) -> tuple[float, float] | None:
        """For `DeviceInfo.nerve_clear_s`. `firing_s` is how long after its last pulse the driver may still be busy."""
        if self._trigger is None:
            return None
        return round(handover_s + self._width_s + _SPARE_S, 9), round(firing_s + _SPARE_S, 9)

    def fault(self) -> str:
        return self._trigger.fault() if self._trigger else ""

    def fire(self) -> None:
        if self._trigger is None:
            raise RefusedError("the driver has no [nerve] table")
        self._trigger.fire()

    def close(self) -> None:
        if self._trigger:
            self._trigger.close()
