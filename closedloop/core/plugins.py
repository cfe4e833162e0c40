"""Drivers and simulators, found through entry points."""

from importlib.metadata import entry_points
from typing import Any

from closedloop.core.errors import InputError, suggest


def load_plugin(group: str, name: str) -> Any:
    """The object registered as `name` under `closedloop.<group>`."""
    known = entry_points(group=f"closedloop.{group}")
    if name not in known.names:
        installed = ", ".join(sorted(known.names)) or "none"
        raise InputError(f"{name!r} is not among the installed {group} ({installed}){suggest(name, known.names)}")
    return known[name].load()
