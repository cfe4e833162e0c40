"""What a setting accepts, in words. It is read from the setting's type and bounds."""

import json
from dataclasses import dataclass
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

_NOUNS = {
    float: ("a number", "numbers"),
    int: ("a whole number", "whole numbers"),
    bool: ("true or false", "values that are true or false"),
    str: ("a text in quotes", "texts in quotes"),
}
_PATTERNS = {
    r"\S": "a text that is not empty",
    r"^\w+$": "a name of letters, digits and underscores",
    r"^[ -~]*$": "a text of plain ASCII characters",
    r"^wss?://": "an address that begins with ws:// or wss://",
}
_LONGEST_SHOWN = 60


@dataclass(frozen=True)
class Expected:
    """A type without its `Annotated` and its `| None`, and the rules that came with it."""

    kind: Any
    rules: tuple[Any, ...] = ()

    @classmethod
    def of(cls, annotation: Any, *rules: Any) -> "Expected":
        if isinstance(annotation, FieldInfo):
            return cls.of(annotation.annotation, *annotation.metadata)
        if get_origin(annotation) is Annotated:
            inner, *own = get_args(annotation)
            return cls.of(inner, *(rule for each in own for rule in getattr(each, "metadata", [each])), *rules)
        members = [member for member in get_args(annotation) if member is not NoneType]
        if get_origin(annotation) in (Union, UnionType) and len(members) == 1:
            return cls.of(members[0], *rules)
        return cls(annotation, rules)

    @property
    def fields(self) -> dict[str, FieldInfo]:
        """The keys, if it is a table of settings."""
        is_model = get_origin(self.kind) is None and isinstance(self.kind, type) and issubclass(self.kind, BaseModel)
        return self.kind.model_fields if is_model else {}

    @property
    def parts(self) -> list["Expected"]:
        """The members of a union, the items of a list, or the keys and the values of a table."""
        return [Expected.of(part) for part in get_args(self.kind) if part not in (NoneType, ...)]

    @property
    def is_union(self) -> bool:
        return get_origin(self.kind) in (Union, UnionType)

    @property
    def is_list(self) -> bool:
        return get_origin(self.kind) in (tuple, list)

    @property
    def is_mapping(self) -> bool:
        return get_origin(self.kind) is dict

    @property
    def choices(self) -> list[Any]:
        if self.is_union:
            return [choice for part in self.parts for choice in part.choices]
        return list(get_args(self.kind)) if get_origin(self.kind) is Literal else []

    def in_words(self, *, plural: bool = False) -> str:
        if self.is_union:
            return " or ".join(part.in_words(plural=plural) for part in self.parts)
        if choices := self.choices:
            lead = "values from " if plural else "one of " * (len(choices) > 2)
            return lead + (" or " if len(choices) == 2 else ", ").join(map(as_toml, choices))
        if self.is_list:
            return "lists" if plural else self._list_in_words()
        if self.fields or self.is_mapping:
            return "tables" if plural else "a table"
        if pattern := self._rule("pattern"):
            return _PATTERNS.get(pattern, f"a text of the form {pattern}")
        if self.kind is str and self._rule("min_length"):
            return "texts that are not empty" if plural else "a text that is not empty"
        if self.kind is str and (most := self._rule("max_length")):
            return f"{'texts' if plural else 'a text'} of at most {most} characters"
        return _NOUNS.get(self.kind, ("another value", "values"))[plural] + self._bounds()

    def _list_in_words(self) -> str:
        parts, least, most = self.parts, self._rule("min_length"), self._rule("max_length")
        if get_origin(self.kind) is tuple and ... not in get_args(self.kind):
            least = most = len(parts)
        if most:
            count = f"{most} " if least == most else f"{least} to {most} " if least else f"at most {most} "
        else:
            count = f"{least} or more " if least else ""
        return f"a list of {count}{parts[0].in_words(plural=True)}"

    def _bounds(self) -> str:
        above, least, below, most = map(self._rule, ("gt", "ge", "lt", "le"))
        if above is not None and least is not None:
            above, least = (above, None) if above >= least else (None, least)
        if least is not None and most is not None:
            return f" from {least:.10g} to {most:.10g}"
        bounds = {"above": above, "of at least": least, "below": below, "no larger than": most}
        return " and".join(f" {words} {bound:.10g}" for words, bound in bounds.items() if bound is not None)

    def _rule(self, name: str) -> Any:
        """The outermost one holds."""
        return next((value for rule in self.rules[::-1] if (value := getattr(rule, name, None)) is not None), None)


def as_toml(value: Any, depth: int = 0) -> str:
    """A value as the user would have typed it, cut short if it is long."""
    if isinstance(value, list | tuple):
        text = f"[{', '.join(as_toml(item, depth + 1) for item in value[: _LONGEST_SHOWN if depth < 2 else 0])}]"
    elif isinstance(value, dict):
        pairs = list(value.items())[: _LONGEST_SHOWN if depth < 2 else 0]
        text = "{" + ", ".join(f"{key} = {as_toml(item, depth + 1)}" for key, item in pairs) + "}"
    else:
        text = json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool | None) else str(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[:_LONGEST_SHOWN]}..."
