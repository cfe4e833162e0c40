"""Load a protocol from a preset or a TOML file, with overrides."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from closedloop.core.errors import InputError, suggest
from closedloop.core.paths import user_path
from closedloop.core.toml import read_toml
from closedloop.core.validation import validate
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
    return _build(_read(_locate(source, Path()), ()), overrides or {})


def with_overrides(config: Config, overrides: Mapping[str, Any]) -> Config:
    return _build(config.model_dump(mode="json"), overrides)


def load_table(path: Path | None, overrides: Mapping[str, Any]) -> Table:
    """A driver's or an analysis's settings: a TOML file, if there is one, and then the dotted keys."""
    table = _parse(user_path(path)) if path else {}
    for key, value in overrides.items():
        assign(table, key, plain(value))
    return table


def _build(table: Table, overrides: Mapping[str, Any]) -> Config:
    version = table.get("format")
    if isinstance(version, int) and version > CONFIG_FORMAT:
        raise InputError(f"this protocol has format {version}; this closedloop reads up to {CONFIG_FORMAT}")
    override(table, overrides)
    try:
        return validate(Config, table)
    except InputError as error:
        raise InputError(_with_labels(str(error), table)) from None


def _with_labels(message: str, table: Table) -> str:
    """Pydantic counts stages from 0. Every message of ours counts them from 1, and gives their names."""

    def name(items: Any, place: str) -> str:
        item = items[int(place)] if isinstance(items, list) else None
        return str(item.get("name", "")) if isinstance(item, dict) else ""

    def label(found: re.Match[str]) -> str:
        unknown, stage, condition = found.groups()
        if condition:
            condition = name(table["stages"][int(stage)]["conditions"], condition) or str(int(condition) + 1)
        return f"{stage_label(int(stage) + 1, name(table['stages'], stage), condition or '')}: {unknown or ''}"

    pattern = r"(?:^|(?<=; ))(unknown setting ')?stages\.(\d+)(?:\.conditions\.(\d+))?(?:\.|: )"
    return re.sub(r"did you mean 'stages\.(conditions\.)?", "did you mean '", re.sub(pattern, label, message))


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


def _read(path: Path, children: tuple[Path, ...]) -> Table:
    """A file's table, on top of the one it `extends`."""
    if path.resolve() in children:
        raise InputError(f"{path} extends itself")
    own = {"name": path.stem, **_parse(path)}
    if "extends" not in own:
        return own
    table = _read(_locate(str(own.pop("extends")), path.parent), (*children, path.resolve()))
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
