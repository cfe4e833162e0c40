"""A result as `result.json`, a table for each list of rows, and `arrays.npz`."""

import json
from dataclasses import fields, is_dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.session.table import cell

RESULT_FORMAT = 1
_LARGEST_INLINE = 20_000


def check_folder(folder: Path) -> None:
    """Before the work, which may take minutes."""
    if taken := [name for name in ("result.json", "report.html", "session.json") if (folder / name).exists()]:
        raise InputError(f"{folder} already holds a result or a session ({taken[0]} exists); choose another --out")
    if not next(own for own in (folder, *folder.resolve().parents) if own.exists()).is_dir():
        raise InputError(f"{folder} is not a folder")


def write_files(folder: Path, kind: str, result: Any, settings: dict[str, Any]) -> None:
    """`result.json` comes last, so that it marks a whole result."""
    arrays: dict[str, Any] = {}
    content = _plain(result, "", arrays)
    for field in fields(result):
        rows = getattr(result, field.name)
        if isinstance(rows, list) and rows and is_dataclass(rows[0]):
            _write(folder / f"{field.name}.tsv", _table(content[field.name]))
    if protocol := content.get("protocol"):
        _write(folder / "protocol.toml", protocol)
    np.savez_compressed(folder / "arrays.npz", **arrays)
    about = {"format": RESULT_FORMAT, "analysis": kind, "version": version("closedloop")}
    _write(
        folder / "result.json",
        json.dumps(about | content | {"settings": settings}, indent=1, ensure_ascii=False) + "\n",
    )


def _plain(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    """A large array stands in the JSON only by its name in `arrays.npz`."""
    if isinstance(value, np.ndarray | float) and not np.isfinite(value).all():
        raise ClosedLoopError(f"the analysis gave a {name} that is not a number; nothing is written in its place")
    if isinstance(value, np.ndarray):
        arrays[name] = value
        return value.tolist() if value.size <= _LARGEST_INLINE else {"array": name, "shape": value.shape}
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, dict):
        return {key: _plain(inner, f"{name}.{key}".lstrip("."), arrays) for key, inner in value.items()}
    return [_plain(inner, name, arrays) for inner in value] if isinstance(value, list | tuple) else value


def _table(rows: list[dict[str, Any]]) -> str:
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    return "".join("\t".join(line) + "\n" for line in lines)


def _cell(value: Any) -> str:
    return cell(
        ", ".join(f"{each:.6g}" if isinstance(each, float) else each for each in value)
        if isinstance(value, list)
        else value
    )


def _write(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", errors="replace", newline="\n")
