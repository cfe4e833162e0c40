"""Where two records differ."""

import math
from typing import Any

_PROSE = ("text", "reason", "detail", "doubt")


def first_difference(recorded: Any, other: Any, source: str = "replayed", path: str = "") -> str:
    """Numbers may differ by rounding, as they do between processors. `source` says where `other` is from."""
    if isinstance(recorded, dict) and isinstance(other, dict):
        if lone := [key for key in (*recorded, *other) if (key in recorded) != (key in other)]:
            return f"{path}.{lone[0]}: ".lstrip(".") + (
                "it is not expected" if lone[0] in recorded else "it is missing"
            )
        pairs = [(f"{path}.{key}".lstrip("."), recorded[key], other[key]) for key in recorded]
    elif isinstance(recorded, list | tuple) and isinstance(other, list | tuple) and len(recorded) == len(other):
        pairs = [(f"{path}[{index}]", *pair) for index, pair in enumerate(zip(recorded, other, strict=True))]
    else:
        return "" if _same(recorded, other) else f"{path or 'all'}: recorded {recorded!r}, {source} {other!r}"
    return next(filter(None, (first_difference(own, its, source, key) for key, own, its in pairs)), "")


def without_prose(fields: dict[str, Any]) -> dict[str, Any]:
    """A decision without its sentences for people. Whether there is one still counts, and an operator's note stays."""
    if fields.get("kind") == "note":
        return fields
    return {key: _plain(key, value) for key, value in fields.items() if key != "warnings"}


def _plain(key: str, value: Any) -> Any:
    if key in _PROSE and isinstance(value, str):
        return "some words" if value else ""
    if isinstance(value, dict):
        return sorted(value) if key in ("reasons", "bad_channels") else without_prose(value)
    return value


def _same(recorded: Any, other: Any) -> bool:
    if isinstance(recorded, int | float) and isinstance(other, int | float):
        both_nan = math.isnan(recorded) and math.isnan(other)
        return both_nan or math.isclose(recorded, other, rel_tol=1e-11, abs_tol=1e-5)
    return bool(recorded == other)
