"""Stand-ins for the navigators. They speak the real protocols, share no code with the links, and can misbehave."""

from importlib import import_module
from typing import TYPE_CHECKING

from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from simulators.navigators.base import NavigatorEmulator, Sight

_CLASSES = {"brainsight": "BrainsightEmulator", "invesalius": "InVesaliusEmulator", "localite": "LocaliteEmulator"}


def make_navigator_emulator(kind: str, sight: "Sight", port: int | None = None) -> "NavigatorEmulator":
    """Use it as a context. It listens on loopback: at the navigator's usual port, at `port`, or with 0 at any."""
    if kind not in _CLASSES:
        raise InputError(f"the lab has no emulator of the navigator {kind!r}; choose {', '.join(_CLASSES)} or none")
    try:
        module = import_module(f"simulators.navigators.{kind}")
    except ModuleNotFoundError as error:
        raise InputError(f"the {kind} emulator needs {error.name}: pip install 'closedloop[{kind}]'") from None
    emulator: NavigatorEmulator = getattr(module, _CLASSES[kind])(sight, port)
    return emulator
