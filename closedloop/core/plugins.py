"""Drivers, simulators and a lab's own classes, found by name."""

import inspect
import runpy
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from typing import Any

from closedloop.core.errors import ClosedLoopError, InputError, nearest, suggest
from closedloop.core.failures import describe_exception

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
        raise not_among(group, name, [*built_in, *sorted(known.names)])
    with loading(name):
        return known[name].load()


def not_among(group: str, name: str, known: Sequence[str]) -> InputError:
    advice = suggest(name, known)
    if not advice and group in (*_METHODS, "navigators"):
        advice = "; a class of your own is named as file.py:Class or module:Class"
    return InputError(f"{name!r} is not among the {group} ({', '.join(known) or 'none'}){advice}")


@contextmanager
def loading(name: str) -> Iterator[None]:
    """Around a lab's code, which may raise anything."""
    try:
        yield
    except ClosedLoopError:
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"cannot load {name}: {describe_exception(error)}") from None


def short_name(name: str) -> str:
    return name.rpartition(":")[2]


def make_extension(group: str, name: str, options: dict[str, dict[str, Any]]) -> Any:
    """An instance of an entry point, of `module:Class` or of `file.py:Class`. Only a class of that group is made."""
    own = short_name(name)
    kind, arguments = find_class(group, name), options.get(own, {})
    with loading(name):
        if not _is_extension(kind, _METHODS[group], arguments):
            noun = group.removesuffix("s")
            raise InputError(f"{name} is not a {noun}. A {noun} is a class with {_NEEDS[group]}")
        if mistake := option_mistake(kind, arguments, f"plugins.options.{own}"):
            slip = "" if own in options else nearest(own, options)
            raise InputError(f"cannot load {name}: {mistake}{f'; the options stand under {slip!r}' * bool(slip)}")
        return kind(**arguments)


def option_mistake(kind: type, options: Mapping[str, Any], table: str, *, positional: int = 0) -> str:
    """Why the class cannot be made with these keyword arguments, after so many positional ones; or nothing."""
    try:
        parameters = list(inspect.signature(kind).parameters.values())
    except ValueError:  # a compiled class need not say
        return ""
    named = [each for each in parameters[positional:] if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]
    names = [each.name for each in named]
    takes_any = any(each.kind == each.VAR_KEYWORD for each in parameters)
    if not takes_any and (unknown := [name for name in options if name not in names]):
        advice = suggest(unknown[0], names) or f"; it takes {', '.join(names) or 'no options'}"
        return f"[{table}] sets {unknown[0]!r}, which {kind.__name__} does not take{advice}"
    if missing := [each.name for each in named if each.default is each.empty and each.name not in options]:
        return f"{kind.__name__} needs a value for {' and '.join(missing)} in the table [{table}]"
    return ""


def find_class(group: str, name: str, built_in: tuple[str, ...] = ()) -> Any:
    """What an entry point, `module:Class` or `file.py:Class` names. The caller checks what it is."""
    home, _, attribute = name.rpartition(":")
    if not home:
        return load_plugin(group, name, built_in)
    with loading(name):
        return _find(home, attribute)


def _find(home: str, attribute: str) -> Any:
    """None for Python's own modules and for a package's program, where importing alone can do something."""
    if home.endswith(".py"):
        if not (path := Path(home)).exists():
            others = [each.name for each in path.parent.glob("*.py")]
            advice = suggest(path.name, others) or "; a relative path starts from the working directory"
            raise InputError(f"cannot load {home}:{attribute}: there is no file {path.absolute()}{advice}")
        return _named(runpy.run_path(home), home, attribute)
    if home.endswith(".__main__") or home.partition(".")[0] in sys.stdlib_module_names:
        return None
    try:
        module = import_module(home)
    except ModuleNotFoundError as error:
        if not f"{home}.".startswith(f"{error.name}."):
            raise
        raise InputError(
            f"cannot load {home}:{attribute}: no module {error.name} is installed; "
            f"a class in a file is named as {home}.py:{attribute}"
        ) from None
    return getattr(module, attribute) if hasattr(module, attribute) else _named(vars(module), home, attribute)


def _named(names: dict[str, Any], home: str, attribute: str) -> Any:
    if attribute not in names:
        classes = [name for name, value in names.items() if inspect.isclass(value)]
        advice = suggest(attribute, classes) or f"; its classes are {', '.join(classes)}" * bool(classes)
        raise InputError(f"cannot load {home}:{attribute}: {home} has no class {attribute!r}{advice}")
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
