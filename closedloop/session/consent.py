"""Code that a session names is imported only if it is the user's own, or with their consent.

Nothing in a session can prove whose it is. So this computer notes the files with which its user has recorded or
simulated a session, outside any session folder.
"""

import hashlib
import logging
import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from closedloop.core.errors import InputError
from closedloop.protocol.config import Config
from closedloop.protocol.registry import components_of, group_of
from closedloop.protocol.resolve import resolve

log = logging.getLogger("closedloop")


def require_consent(config: Config, folder: Path, *, named_in: Config | None = None) -> None:
    """Refuse a protocol from the session in `folder` if it would import code that may have come with it.

    If the user has changed it, `named_in` is the session's own, and a class that they added needs no consent.
    """
    named = set(_homes(named_in or config))
    _require((each for each in _homes(config) if each in named), folder.resolve())


def require_navigator_consent(config: Config, folder: Path) -> None:
    """The same for the link to a navigator, which only a daemon imports."""
    _require(_navigator_homes(config), folder.resolve())


def _require(homes: Iterable[tuple[str, str]], folder: Path) -> None:
    for name, home in homes:
        if home in sys.modules and not home.endswith(".py"):
            continue
        for path, root in _files(home):
            if not (_is_installed(path, root, folder) or _is_remembered(path, folder)):
                raise InputError(
                    f"this session names {name!r}, which would run {str(path)!r}. That file may have come with the "
                    "session, so it was not run. Read it, and if you trust it, add --trust-code "
                    "(in Python, trust_code=True)"
                )


def remember_code(config: Config, *, except_in: Config | None = None) -> None:
    """Note the files that a protocol of the user's own has just imported, but for those that another names."""
    others = set(_homes(except_in)) if except_in else set()
    _remember(set(_homes(config)) - others)


def remember_navigator(config: Config) -> None:
    _remember(_navigator_homes(config))


def _remember(homes: Iterable[tuple[str, str]]) -> None:
    for _, home in homes:
        for path, _root in _files(home):
            try:
                _note_of(path).parent.mkdir(parents=True, exist_ok=True)
                _note_of(path).write_bytes(_description(path))
            except (OSError, RuntimeError) as error:
                log.warning("warning: replaying this session will need --trust-code: %s", error)


def _homes(config: Config) -> Iterator[tuple[str, str]]:
    """Each of the lab's own classes, with its module or file."""
    for component in (each for stage in resolve(config) for each in components_of(stage) if each.is_plugin):
        yield from _homes_of(group_of(component), component.name)


def _navigator_homes(config: Config) -> Iterator[tuple[str, str]]:
    return _homes_of("navigators", config.navigator.kind)


def _homes_of(group: str, name: str) -> Iterator[tuple[str, str]]:
    if home := name.rpartition(":")[0]:
        yield name, home
    else:
        yield from ((name, each.module) for each in entry_points(group=f"closedloop.{group}", name=name))


def _files(home: str) -> Iterator[tuple[Path, Path | None]]:
    """What importing would run, found without running it. A module's come with the folder that Python searched."""
    if home.endswith(".py"):
        if os.path.exists(home):  # noqa: PTH110 (it never raises)
            yield Path(home).resolve(), None
        return
    parts = home.split(".")
    try:
        spec = find_spec(parts[0])
    except (ImportError, ValueError):
        return  # the running script, or a name that cannot be imported
    for depth in range(len(parts)):
        if spec is None:
            return
        places = list(spec.submodule_search_locations or ())
        if spec.origin and spec.has_location:
            path = Path(spec.origin).absolute()
            yield path.resolve(), path.parents[min(depth + bool(places), len(path.parents) - 1)].resolve()
        # By its last name alone, since a namespace package would otherwise look for its imported parent.
        spec = PathFinder.find_spec(parts[depth + 1], places) if depth + 1 < len(parts) else None


def _is_installed(path: Path, root: Path | None, folder: Path) -> bool:
    """On Python's path, in a place where unpacking the session cannot have put it."""
    return root not in (None, Path.cwd().resolve(), *folder.parents) and not path.is_relative_to(folder)


def _is_remembered(path: Path, folder: Path) -> bool:
    """A lab may go on editing its files. One inside the session's folder must be as it was."""
    try:
        noted = _note_of(path).read_bytes()
        return not path.is_relative_to(folder) or noted == _description(path)
    except (OSError, RuntimeError):
        return False


def _note_of(path: Path) -> Path:
    """A file each, so that sessions which start together do not undo each other's notes."""
    state = Path(os.environ.get("CLOSEDLOOP_STATE") or Path.home() / ".closedloop")
    return state / "own-code" / hashlib.sha256(os.fsencode(path)).hexdigest()


def _description(path: Path) -> bytes:
    return b"%s  %s\n" % (hashlib.sha256(path.read_bytes()).hexdigest().encode(), os.fsencode(path))
