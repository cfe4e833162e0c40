"""Dotted keys that replace a table's own: from `--set`, from a file that extends another, or from a stage."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from closedloop.core.errors import InputError, suggest
from closedloop.core.paths import user_path
from closedloop.planners.search.settings import SearchSettings

Table = dict[str, Any]
_DOSE_TABLES = ("target", "search", "threshold")
PATHS = (
    "eeg.montage",
    "calibration.file",
    "sources.forward",
    "regions.atlas",
    "regions.labels",
    "connectome.file",
    "earlier.session",
)


def parse_overrides(assignments: Iterable[str]) -> Table:
    """`key=value` pairs, each value a TOML value or else a bare string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"a setting is written as key=value, such as search.max_pulses=40, not {assignment!r}")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text.strip()
    return overrides


def override(table: Table, overrides: Mapping[str, Any]) -> None:
    overrides = {key: plain(value) for key, value in overrides.items()}
    for key, value in overrides.items():
        *path, last = key.split(".")
        given = {other.rpartition(".")[2] for other in overrides if other.split(".")[:-1] == path}
        if len(path) == 1 and last == "unit" and "intensity" not in given and _own_unit(table, path[0]):
            continue  # an inherited intensity keeps its unit
        assign(table, key, value)
        if path and path[-1] in _DOSE_TABLES and value is not None:
            if key == "search.max_pulses":
                table["search"].setdefault("min_pulses", SearchSettings().min_pulses)
            _follow(_node(table, path), last, given, whole=len(path) == 1)


def _own_unit(table: Table, name: str) -> bool:
    return name in _DOSE_TABLES and isinstance(table.get(name), dict) and bool(table[name].get("unit"))


def _follow(table: Table, key: str, given: set[str], *, whole: bool) -> None:
    """Change the inherited keys that a new value makes void. A stage's table is not `whole`: it has only its own."""
    voided = {"intensity": {"unit": "", "percent_mt": None}, "percent_mt": {"unit": "", "intensity": None}}.get(key, {})
    for other in voided.keys() & table.keys() - given:
        if whole:
            table[other] = voided[other]
        else:
            del table[other]
    # Whoever only lowers the maximum means a shorter search, not a contradiction.
    most, least = table[key], table.get("min_pulses")
    if key == "max_pulses" and "min_pulses" not in given and type(most) is int and most > 0 and type(least) is int:
        table["min_pulses"] = min(least, most)


def plain(value: Any) -> Any:
    """A copy, with NumPy's values and paths as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [plain(inner) for inner in value]
    return str(value) if isinstance(value, Path) else value.tolist() if hasattr(value, "tolist") else value


def assign(table: Table, key: str, value: Any) -> None:
    if key in (*PATHS, "events.files"):
        value = at_home(value)
    *parents, last = key.split(".")
    try:
        node = _node(table, parents)
        node[_place(node, last) if isinstance(node, list) else last] = value
    except InputError as error:
        raise InputError(f"{key}: no such setting, since {error}") from None
    except (AttributeError, TypeError):
        raise InputError(f"{key}: no such setting, since a part of it names a value and not a table") from None


def _node(table: Table, path: list[str]) -> Any:
    node: Any = table
    for part in path:
        node = node[_place(node, part)] if isinstance(node, list) else node.setdefault(part, {})
    return node


def _place(items: list[Any], part: str) -> int:
    """A stage or a condition is selected by its place from 0, or by its name."""
    if re.fullmatch(r"-?[0-9]{1,9}", part):
        if not -len(items) <= int(part) < len(items):
            raise InputError(f"that list has {len(items)} entries, which are counted from 0 here")
        return int(part)
    names = [item.get("name") if isinstance(item, dict) else None for item in items]
    if part not in names:
        known = [str(name) for name in names if name]
        advice = f"; the names are {', '.join(known)}" if known else "; select one by its place, counted from 0"
        raise InputError(f"no entry is named {part!r}{suggest(part, known) or advice}")
    return names.index(part)


def at_home(value: Any) -> Any:
    """A path, or a list of them, with `~` expanded."""
    if isinstance(value, list):
        return [at_home(inner) for inner in value]
    return str(user_path(value)) if isinstance(value, str) and value.startswith("~") else value
