"""Turn pydantic's findings into one message that names the key, its value, and what is expected of it."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic.fields import FieldInfo
from pydantic_core import ErrorDetails

from closedloop.core.errors import InputError, nearest, suggest
from closedloop.core.expectations import Expected, as_toml

M = TypeVar("M", bound=BaseModel)
Location = tuple[int | str, ...]
Heading = Callable[[Location], tuple[str, int]]
"""Gives the words for the start of a location, such as `stage 2`, and how many of its parts they stand for."""
_MOST_TOLD = 5


class SettingError(InputError):
    """Settings that do not fit their definition."""

    location: Location = ()
    """Of the first wrong one, from which a caller can tell the file that it came from."""


def validate(model: type[M], data: Any, heading: Heading | None = None) -> M:
    try:
        return model.model_validate(data)
    except ValidationError as error:
        refusal = SettingError(explain(model, error, heading))
        refusal.location = _causes(error)[0]["loc"]
        raise refusal from None


def explain(
    model: type[BaseModel], error: ValidationError, heading: Heading | None = None, *, toml: bool = True
) -> str:
    """One line. It gives an example line for each wrong value if the data came from `toml`."""
    told: dict[Location, str] = {}
    for finding in _causes(error)[: 10 * _MOST_TOLD]:
        words, skipped = heading(finding["loc"]) if heading else ("", 0)
        place = _follow(_follow(Expected.of(model), finding["loc"][:skipped]).expected, finding["loc"][skipped:])
        key = (*finding["loc"][:skipped], *place.parts)
        # Each member of a union has its own finding, and a rule of ours says the most.
        if key not in told or finding["type"] == "value_error":
            told[key] = f"{words}: " * bool(words) + _describe(finding, place, toml)
    first, *others = dict.fromkeys(told.values())
    for other in others[: _MOST_TOLD - 1]:
        first = f"{first}{'.' * (first[-1] not in '.?')} Also, {other}"
    return first


def explain_unknown(error: ValidationError) -> str:
    """For one that a lab's code let through. It holds only the name of its model."""
    keys = {finding["loc"][0] for finding in error.errors() if finding["loc"] and finding["type"] != "extra_forbidden"}
    for model in _descendants(BaseModel):
        if model.__name__ == error.title and keys <= model.model_fields.keys():
            return explain(model, error, toml=False)
    return f"{as_toml(error.errors()[0]['input'])} is not allowed"


def _descendants(model: type[BaseModel]) -> Iterator[type[BaseModel]]:
    for child in model.__subclasses__():
        yield child
        yield from _descendants(child)


def _causes(error: ValidationError) -> list[ErrorDetails]:
    """A list whose only item is wrong is also reported as too short. A misspelt key explains a missing one."""
    findings = error.errors()
    causes = [finding for finding in findings if finding["type"] != "too_short"] or findings
    return sorted(causes, key=lambda finding: finding["type"] != "extra_forbidden")


@dataclass(frozen=True)
class _Place:
    """Where a finding lies, and what is expected there."""

    root: Expected
    parts: Location
    expected: Expected
    field: FieldInfo | None
    """The last setting on the way there."""
    name: str
    """That setting's key."""

    @property
    def key(self) -> str:
        """A list's items are counted from 1."""
        text, inner = "", ""
        for part in self.parts:
            if isinstance(part, int):
                text, inner = f"entry {part + 1} of {f'{inner} in ' * bool(inner and text)}{text or inner}", ""
            else:
                inner += f"{'.' * bool(inner)}{part}"
        return f"{inner} in {text}" if inner and text else inner or text


def _follow(root: Expected, location: Location) -> _Place:
    """It stops at a union, whose members pydantic names after their types, and at an unknown key."""
    expected, field, name, parts = root, None, "", list[int | str]()
    for at, part in enumerate(location):
        if expected.fields:
            parts.append(part)
            if part not in expected.fields:
                break
            name = str(part)
            field = expected.fields[name]
            expected = Expected.of(field)
        elif expected.is_list and isinstance(part, int):
            parts.append(part)
            expected = expected.parts[min(part, len(expected.parts) - 1)]
        elif expected.is_mapping:
            parts.append(str(part))
            if location[at + 1 :] == ("[key]",):
                return _Place(root, tuple(parts), expected.parts[0], field, name)
            expected = expected.parts[1]
        else:
            break
    return _Place(root, tuple(parts), expected, field, name)


def _describe(finding: ErrorDetails, place: _Place, toml: bool) -> str:
    kind, value = finding["type"], finding["input"]
    if kind == "extra_forbidden":
        return _unknown(place, value, "setting" if toml else "field")
    if kind == "json_invalid":
        return "it is not JSON"
    if kind in ("value_error", "assertion_error"):
        rule = finding["msg"].partition(" error, ")[2] or finding["msg"]
        given = "" if isinstance(value, dict | BaseModel) else f" (got {as_toml(value)})"
        return f"{place.key}: {rule}{given}" if place.key else rule
    if kind == "missing" and isinstance(finding["loc"][-1], int):  # a list is too short
        place, kind = place if place.expected.is_union else _follow(place.root, place.parts[:-1]), "too_short"
    words = place.expected.in_words()
    if kind == "missing":
        return _with_help(f"{place.key} is missing, and must be {words}", place, value=None, toml=toml)
    last = finding["loc"][-1:]
    if last == ("[key]",):
        text = f"each key of {_follow(place.root, place.parts[:-1]).key} must be {words}, not {as_toml(value)}"
    elif kind != "too_short" and last != place.parts[-1:] and isinstance(last[0], int):  # an entry of a union's list
        text = f"{place.key} must be {words}, and cannot hold {as_toml(value)}"
    else:
        text = f"{place.key or 'it'} must be {words}, not {as_toml(value)}"
    return _with_help(text + _hint(kind, value), place, value=value, toml=toml)


def _hint(kind: str, value: Any) -> str:
    if isinstance(value, str) and value.startswith(("[", "{")):
        return "; each text in it needs quotes, which a shell removes unless all of KEY=VALUE is in single quotes"
    if kind in ("tuple_type", "list_type") and isinstance(value, str | int | float):
        return "; a list stands in square brackets, even if it has one entry"
    is_number = kind in ("float_type", "int_type") and isinstance(value, str)
    if kind == "too_long" or (is_number and re.fullmatch(r"-?\d+,\d+", value)):
        return "; the decimal sign is a point"
    if is_number and re.match(r"\s*-?\.?\d", value):
        return "; write the number alone, with no quotes and no unit"
    return ""


def _with_help(text: str, place: _Place, *, value: Any, toml: bool) -> str:
    choices = [choice for choice in place.expected.choices if isinstance(choice, str)]
    if isinstance(value, str) and (match := suggest(value, choices)):
        return text + match
    if not (place.field and toml):
        return text
    if example := _example(place.field):
        text += f". For example: {place.name} = {example}"
    meaning = " ".join((place.field.description or "").split())
    return f"{text}. About {place.name}: {meaning}" if meaning else text


def _example(field: FieldInfo) -> str:
    """Only from the definition, since a dose or a limit that is made up might be copied."""
    has_default = not field.is_required() and field.default not in (None, "", (), {})
    values = field.examples or [field.default] * has_default
    return as_toml(values[0]) if values and not isinstance(values[0], BaseModel) else ""


def _unknown(place: _Place, value: Any, noun: str) -> str:
    *path, name = map(str, place.parts)
    inner = list(map(str, value)) if isinstance(value, dict) and len(value) == 1 else []
    table, siblings = ".".join(path), list(place.expected.fields)
    in_list = any(isinstance(part, int) for part in place.parts)
    prefix = f"{table}." * bool(table and not in_list)
    text = f"unknown {noun} {prefix + '.'.join([name, *inner])!r}"
    text += f" in {_follow(place.root, place.parts[:-1]).key}" * in_list
    everywhere = list(setting_names(place.root.kind))
    elsewhere = [key for key in everywhere if key.rpartition(".")[2] == name]
    if name in elsewhere and not nearest(name, siblings):
        elsewhere = [name]  # in TOML, a key that follows a table's header belongs to that table
    if len(elsewhere) == 1 and not inner and not (in_list and nearest(name, siblings)):
        above = " It must stand above the first [table] of a file." * ("." not in elsewhere[0] and noun == "setting")
        return f"{text}; did you mean {elsewhere[0]!r}?{above}"
    if match := nearest(name, siblings):
        deeper = inner and nearest(inner[0], Expected.of(place.expected.fields[match]).fields)
        return f"{text}; did you mean {prefix + match + (f'.{deeper}' if deeper else '')!r}?"
    if elsewhere:
        return f"{text}; did you mean {' or '.join(map(repr, elsewhere))}?"
    return f"{text}; the keys here are {', '.join(siblings)}"


def setting_names(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Every dotted key of `model`."""
    for name, field in model.model_fields.items():
        yield prefix + name
        expected = Expected.of(field)
        if table := next((each for each in (expected, *expected.parts) if each.fields), None):
            yield from setting_names(table.kind, f"{prefix}{name}.")
