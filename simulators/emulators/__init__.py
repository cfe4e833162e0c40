"""Stand-ins for the real stimulators. They speak the real bytes, share no code with the drivers, and can misbehave."""

import sys
from typing import TYPE_CHECKING

from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from simulators.emulators.base import Emulator


def make_emulator(kind: str, intensity: float = 50.0, *, patterns: bool = False) -> "Emulator":
    """Use it as a context. A serial stimulator gets a trigger box too; `intensity` is the one set by hand for `ttl`.

    With `patterns` it is a model that can give them.
    """
    if kind == "mtms":
        from simulators.emulators.mtms import MtmsEmulator

        return MtmsEmulator()
    if sys.platform == "win32":
        raise InputError(f"the {kind} emulator needs pseudo-terminals, which Windows lacks")
    from simulators.emulators.magstim import MagstimEmulator
    from simulators.emulators.magventure import MagVentureEmulator
    from simulators.emulators.terminal import TtlEmulator

    if kind == "ttl":
        return TtlEmulator(intensity, fast=patterns)
    return MagstimEmulator("bistim" if patterns else "200") if kind == "magstim" else MagVentureEmulator()
