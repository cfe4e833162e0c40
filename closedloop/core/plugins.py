"""Drivers, simulators and a lab's own classes, found by name."""

import inspect
import runpy
import sys
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any

from closedloop.core.errors import InputError, suggest

_METHODS = {"gates": "check", "measures": "measure", "planners": "next_target"}
_NEEDS = {
    "gates": "a window_s and a method check(window)",
    "measures": "a window_s and a method measure(window)",
    "planners": "a method next_target(trials, base)",
}


def load_plugin(group: str, name: str, built_in: tuple[str, ...] = ()) -> Any:
    """The object registered as `name` under `closedloop.<group>`."""
    known = entry_points(group=f"closedloop.{group}")
    if name not in known.names:
        names = [*built_in, *sorted(known.names)]
        raise InputError(f"{name!r} is not among the {group} ({', '.join(names) or 'none'}){suggest(name, names)}")
    return known[name].load()


def short_name(name: str) -> str:
    return name.rpartition(":")[2]


def make_extension(group: str, name: str, options: dict[str, dict[str, Any]]) -> Any:
    """An instance of an entry point, of `module:Class` or of `file.py:Class`. Only a class of that group is made."""
    arguments = options.get(short_name(name), {})
    try:
        kind = find_class(group, name)
        if not _is_extension(kind, _METHODS[group], arguments):
            raise InputError(f"{name} is not a {group.removesuffix('s')}: that is a class with {_NEEDS[group]}")
        return kind(**arguments)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # the lab's code may raise anything
        raise InputError(f"cannot load {name}: {type(error).__name__}: {error}") from None


def find_class(group: str, name: str, built_in: tuple[str, ...] = ()) -> Any:
    """What an entry point, `module:Class` or `file.py:Class` names. The caller checks what it is."""
    home, _, attribute = name.rpartition(":")
    return _find(home, attribute) if home else load_plugin(group, name, built_in)


def _find(home: str, attribute: str) -> Any:
    """None for Python's own modules and for a package's program, where importing alone can do something."""
    if home.endswith(".py"):
        return _named(runpy.run_path(home), home, attribute)
    if home.endswith(".__main__") or home.partition(".")[0] in sys.stdlib_module_names:
        return None
    module = import_module(home)
    return getattr(module, attribute) if hasattr(module, attribute) else _named(vars(module), home, attribute)


def _named(names: dict[str, Any], home: str, attribute: str) -> Any:
    if attribute not in names:
        raise InputError(f"cannot load {home}:{attribute}: it has no class {attribute!r}{suggest(attribute, names)}")
    return names[attribute]


def _is_extension(kind: Any, method: str, arguments: dict[str, Any]) -> bool:
    """Judged from the class alone, since making an instance already runs it."""
    if not inspect.isclass(kind) or kind.__module__.partition(".")[0] in sys.stdlib_module_names:
        return False
    return callable(getattr(kind, method, None)) and (
        method == "next_target" or "window_s" in arguments or _has_window(kind)
    )


def _has_window(kind: type) -> bool:
    """As an attribute, as a field, or set by one of its methods."""
    for base in kind.__mro__:
        codes = [inspect.unwrap(each).__code__ for each in vars(base).values() if inspect.isfunction(each)]
        names = {*vars(base), *inspect.get_annotations(base), *(name for code in codes for name in code.co_names)}
        if "window_s" in names:
            return True
    return False
