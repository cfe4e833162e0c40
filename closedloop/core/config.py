"""Load a protocol from a preset or a TOML file, with overrides."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from closedloop.core.errors import InputError, suggest
from closedloop.core.paths import user_path
from closedloop.core.protocol import CONFIG_FORMAT, Config
from closedloop.core.toml import read_toml
from closedloop.core.validation import validate

Table = dict[str, Any]
_PACKAGE = Path(__file__).parent.parent
# A wheel carries the presets inside the package; a checkout has them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"
_DOSE_TABLES = ("target", "search", "threshold")
_PATHS = ("eeg.montage", "calibration.file", "sources.forward", "regions.atlas", "regions.labels", "connectome.file")


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """A preset's name or a TOML file, then `overrides` such as `{"tep.channel": "Fz"}`."""
    return _build(_read(_locate(source, Path()), ()), overrides or {})


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _build(config.model_dump(mode="json"), overrides)


def parse_overrides(assignments: Iterable[str]) -> Table:
    """`key=value` pairs, each value a TOML value or else a bare string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise InputError(f"expected key=value, got {assignment!r}")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            overrides[key.strip()] = text.strip()
    return overrides


def load_table(path: Path | None, overrides: Mapping[str, Any]) -> Table:
    """A driver's or an analysis's settings: a TOML file, if there is one, and then the dotted keys."""
    table = _parse(user_path(path)) if path else {}
    for key, value in overrides.items():
        _assign(table, key, _plain(value))
    return table


def _build(table: Table, overrides: Mapping[str, Any]) -> Config:
    version = table.get("format")
    if isinstance(version, int) and version > CONFIG_FORMAT:
        raise InputError(f"this protocol has format {version}; this closedloop reads up to {CONFIG_FORMAT}")
    _override(table, overrides)
    return validate(Config, table)


def _override(table: Table, overrides: Mapping[str, Any]) -> None:
    overrides = {key: _plain(value) for key, value in overrides.items()}
    for key, value in _with_units(table, overrides).items():
        _assign(table, key, value)
    # Whoever only lowers the maximum means a shorter search, not a contradiction.
    most, search = overrides.get("search.max_pulses"), table.get("search")
    if type(most) is int and most > 0 and "search.min_pulses" not in overrides and isinstance(search, dict):
        least = search.get("min_pulses", Config.model_fields["search"].default.min_pulses)
        search["min_pulses"] = min(least, most) if isinstance(least, int) else least


def _with_units(table: Table, overrides: Table) -> Table:
    """A unit belongs to its number: a new intensity inherits none, and an inherited one keeps its own."""
    overrides = dict(overrides)
    for name in _DOSE_TABLES:
        inherited = table.get(name)
        if not (isinstance(inherited, dict) and inherited.get("unit")):
            continue
        if f"{name}.intensity" in overrides:
            overrides = {f"{name}.unit": "", **overrides}
        else:
            overrides.pop(f"{name}.unit", None)
    return overrides


def _plain(value: Any) -> Any:
    """A copy, with NumPy's values and paths as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(inner) for key, inner in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(inner) for inner in value]
    return str(value) if isinstance(value, Path) else value.tolist() if hasattr(value, "tolist") else value


def _assign(table: Table, key: str, value: Any) -> None:
    if key in (*_PATHS, "events.files"):
        value = _at_home(value)
    *parents, last = key.split(".")
    node: Any = table
    try:
        for part in parents:
            node = node[int(part)] if isinstance(node, list) else node.setdefault(part, {})
        node[int(last) if isinstance(node, list) else last] = value
    except (AttributeError, IndexError, TypeError, ValueError):
        raise InputError(f"{key}: no such setting") from None


def _at_home(value: Any) -> Any:
    """A path, or a list of them, with `~` expanded."""
    if isinstance(value, list):
        return [_at_home(inner) for inner in value]
    return str(user_path(value)) if isinstance(value, str) and value.startswith("~") else value


def _locate(source: str | Path, base: Path) -> Path:
    if str(source) in preset_names():
        return PRESETS / f"{source}.toml"
    source = _at_home(str(source))
    if not (base / source).is_file():
        names = preset_names()
        raise InputError(
            f"{str(source)!r} is neither a file nor a preset ({', '.join(names)}){suggest(str(source), names)}"
        )
    return base / source


def _read(path: Path, children: tuple[Path, ...]) -> Table:
    """A file's table, on top of the one it `extends`."""
    if path.resolve() in children:
        raise InputError(f"{path} extends itself")
    own = {"name": path.stem, **_parse(path)}
    if "extends" not in own:
        return own
    table = _read(_locate(str(own.pop("extends")), path.parent), (*children, path.resolve()))
    _override(table, dict(_flatten(own)))
    return table


def _flatten(table: Table) -> Iterable[tuple[str, Any]]:
    """Dotted keys, one level deep: a table that is itself a setting is replaced whole."""
    for name, value in table.items():
        if isinstance(value, dict):
            yield from ((f"{name}.{key}", inner) for key, inner in value.items())
        else:
            yield name, value


def _beside(path: Path, named: Any) -> Any:
    if isinstance(named, list):
        return [_beside(path, inner) for inner in named]
    found = named and isinstance(named, str) and os.path.exists(path.parent / named)  # noqa: PTH110 (it never raises)
    return str(path.parent / named) if found else named


def _parse(path: Path) -> Table:
    """A file that it names is looked for beside it, and then in the working directory."""
    table = read_toml(path)
    for name, key in (setting.split(".") for setting in (*_PATHS, "events.files")):
        if isinstance(table.get(name), dict) and key in table[name]:
            table[name][key] = _beside(path, _at_home(table[name][key]))
    return table
