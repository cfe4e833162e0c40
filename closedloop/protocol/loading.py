"""Load a protocol from a preset or a TOML file, with overrides."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

from closedloop.core.errors import InputError, suggest
from closedloop.core.paths import user_path
from closedloop.core.toml import read_toml
from closedloop.core.validation import Location, SettingError, validate
from closedloop.protocol.config import CONFIG_FORMAT, Config
from closedloop.protocol.overrides import PATHS, Table, assign, at_home, override, plain
from closedloop.stages.resolved import stage_label

_PACKAGE = Path(__file__).parent.parent
# A wheel carries the presets inside the package; a checkout has them beside it.
PRESETS = _PACKAGE / "presets" if (_PACKAGE / "presets").is_dir() else _PACKAGE.parent / "configs"


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: str | Path, overrides: Mapping[str, Any] | None = None) -> Config:
    """Read a protocol, apply overrides to it, and check its settings.

    If the file names another protocol in `extends`, that one is read first. This function opens no stream and
    imports none of a lab's own classes. `closedloop check` makes the further checks that come before a session.

    Args:
        source: The name of a preset, such as `"tep-orientation"`, or the path of a TOML file.
        overrides: Values that replace the protocol's own, by dotted key, as `--set` takes them. An example is
            `{"tep.channel": "Fz"}`. A stage is selected by its name, or by its place counted from 0, as in
            `{"stages.0.pulses": 20}`.

    Returns:
        The protocol, with a default for every setting that it leaves out.

    Raises:
        InputError: The file cannot be read, a setting is unknown or has a wrong value, or the stages do not fit
            together. The message names the setting.
    """
    files: dict[Path, Table] = {}
    table = _read(_locate(source, Path()), files)
    with _naming_source(files, overrides or {}):
        return _build(table, overrides or {})


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _build(config.model_dump(mode="json"), overrides)


def load_table(path: Path | None, overrides: Mapping[str, Any]) -> Table:
    """A driver's or an analysis's settings: a TOML file, if there is one, and then the dotted keys."""
    table = _parse(user_path(path)) if path else {}
    for key, value in overrides.items():
        assign(table, key, plain(value))
    return table


@contextmanager
def naming_file(path: Path | None, overrides: Mapping[str, Any]) -> Iterator[None]:
    """Around the code that checks what `load_table` gave: put the file's name before a refusal of its settings."""
    with _naming_source({path: {}} if path else {}, overrides):
        yield


@contextmanager
def _naming_source(files: Mapping[Path, Table], overrides: Mapping[str, Any]) -> Iterator[None]:
    """`files` begin with the one that extends the others. No file is named for a mistake in an override."""
    try:
        yield
    except SettingError as error:
        if not files or any(_reaches(key.split("."), error.location) for key in overrides):
            raise
        path = next((path for path, table in files.items() if _holds(table, error.location)), next(iter(files)))
        if path.parent == PRESETS:
            raise
        raise InputError(f"{path}: {error}") from None


def _reaches(key: Sequence[str], location: Location) -> bool:
    """An override may select a stage by its name, where the location has its place."""
    return bool(location) and all(isinstance(at, int) or at == part for part, at in zip(key, location, strict=False))


def _holds(table: Table, location: Location) -> bool:
    """A file replaces a whole list, and single keys of a table."""
    if not location or location[0] not in table:
        return False
    inner = table[str(location[0])]
    return not isinstance(inner, dict) or len(location) == 1 or location[1] in inner


def _build(table: Table, overrides: Mapping[str, Any]) -> Config:
    version = table.get("format")
    if isinstance(version, int) and version > CONFIG_FORMAT:
        raise InputError(f"this protocol has format {version}, and this closedloop reads up to {CONFIG_FORMAT}")
    override(table, overrides)
    return validate(Config, table, partial(_stage_heading, table))


def _stage_heading(table: Table, location: Location) -> tuple[str, int]:
    """Pydantic counts stages from 0. Every message of ours counts them from 1, and gives their names."""

    def name(items: Any, place: int) -> str:
        item = items[place] if isinstance(items, list) else None
        return str(item.get("name", "")).strip() if isinstance(item, dict) else ""

    match location:
        case ("stages", int(stage), "conditions", int(place), *_):
            condition = name(table["stages"][stage]["conditions"], place) or str(place + 1)
            return stage_label(stage + 1, name(table["stages"], stage), condition), 4
        case ("stages", int(stage), *_):
            return stage_label(stage + 1, name(table["stages"], stage)), 2
    return "", 0


def _locate(source: str | Path, base: Path) -> Path:
    if str(source) in preset_names():
        return PRESETS / f"{source}.toml"
    source = str(at_home(str(source)))
    if not (base / source).is_file():
        names = preset_names()
        raise InputError(
            f"{str(source)!r} is neither a file nor a preset ({', '.join(names)}){suggest(str(source), names)}"
        )
    return base / source


def _read(path: Path, files: dict[Path, Table]) -> Table:
    """A file's table, on top of the one it `extends`. What each file itself holds is added to `files`."""
    if path.resolve() in map(Path.resolve, files):
        raise InputError(f"{path} extends itself")
    own = {"name": path.stem, **_parse(path)}
    files[path] = deepcopy(own)
    if "extends" not in own:
        return own
    table = _read(_locate(str(own.pop("extends")), path.parent), files)
    override(table, dict(_flatten(own)))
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
    for name, key in (setting.split(".") for setting in (*PATHS, "events.files")):
        if isinstance(table.get(name), dict) and key in table[name]:
            table[name][key] = _beside(path, at_home(table[name][key]))
    return table
