"""Drivers, simulators and a lab's own classes, found by name."""

import runpy
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from closedloop.core.errors import InputError, suggest


def load_plugin(group: str, name: str, built_in: tuple[str, ...] = ()) -> Any:
    """The object registered as `name` under `closedloop.<group>`."""
    known = entry_points(group=f"closedloop.{group}")
    if name not in known.names:
        names = [*built_in, *sorted(known.names)]
        raise InputError(f"{name!r} is not among the {group} ({', '.join(names) or 'none'}){suggest(name, names)}")
    return known[name].load()


def short_name(name: str) -> str:
    return name.rpartition(":")[2]


def make_extension(group: str, name: str, options: dict[str, dict[str, Any]], built_in: tuple[str, ...]) -> Any:
    """An instance of an entry point, of `module:Class` or of `file.py:Class`."""
    home, _, attribute = name.rpartition(":")
    try:
        if not home:
            kind = load_plugin(group, name, built_in)
        else:
            kind = runpy.run_path(home)[attribute] if home.endswith(".py") else getattr(import_module(home), attribute)
        return kind(**options.get(attribute, {}))
    except InputError:
        raise
    except Exception as error:  # the lab's code may raise anything
        raise InputError(f"cannot load {name}: {type(error).__name__}: {error}") from None
