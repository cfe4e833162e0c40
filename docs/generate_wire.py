"""Write the tables of fields in `wire.md` from the fields' own descriptions. The rest of that page is written by hand.

A table stands under a comment such as `<!-- fields of Command -->`. `generate_api.py` runs this too.
"""

import json
import re
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from closedloop.core.messages import FromDriver, ToDriver
from closedloop.core.status import Status
from closedloop.wire.news import FromDaemon, ToDaemon

PAGE = Path(__file__).with_name("wire.md")
TABLE = re.compile(r"<!-- fields of (\w+) -->\n(?:\n(?:\|.*\n)+)?")
REQUESTS = get_args(ToDaemon | ToDriver)
MESSAGES = get_args(ToDaemon | FromDaemon | ToDriver | FromDriver)
PLAIN = {str: "string", bool: "boolean", int: "integer", float: "number", NoneType: "null"}


def objects_in(hint: Any) -> list[type[BaseModel]]:
    """The hint's own classes, and all that their fields lead to."""
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return [hint, *(kind for field in hint.model_fields.values() for kind in objects_in(field.annotation))]
    return [kind for part in get_args(hint) for kind in objects_in(part)]


def json_type(hint: Any, tabled: list[str]) -> str:
    """An object without a table on this page has its fields in the API reference."""
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return json_type(parts[0], tabled)
    if origin is Literal:
        return "one of " + ", ".join(f"`{json.dumps(part)}`" for part in parts)
    if origin in (Union, UnionType):
        return ", or ".join(json_type(part, tabled) for part in parts)
    if origin is dict:
        return "object" if parts[1] is Any else f"object; each value is {json_type(parts[1], tabled)}"
    if origin in (list, tuple):
        size = "list" if origin is list or ... in parts else "pair" if len(parts) == 2 else f"list of {len(parts)}"
        item = json_type(parts[0], tabled)
        return f"{size}; each is {item}" if " " in item else f"{size} of {item}{'s' * item.isalpha()}"
    if hint in PLAIN:
        return PLAIN[hint]
    return f"[{hint.__name__}]({'api.md' * (hint.__name__ not in tabled)}#{hint.__name__.lower()})"


def row(name: str, field: FieldInfo, tabled: list[str], *, request: bool) -> str:
    cells = [f"`{name}`", json_type(field.annotation, tabled), " ".join((field.description or "").split())]
    cells[2] = cells[2].replace("`None`", "null")
    if name == "action":
        cells[1] = "one of the [actions](#actions)"
    if name == "records":
        cells[1] = "list of [records](#records)"
    if request:
        cells.insert(2, "required" if field.is_required() else f"`{json.dumps(field.default)}`")
    return f"| {' | '.join(cells)} |\n"


def table(kind: type[BaseModel], tabled: list[str]) -> str:
    request = kind in REQUESTS
    head = f"| Field | Type |{' Default |' * request} Meaning |\n|---|---|---|{'---|' * request}\n"
    rows = [row(name, field, tabled, request=request) for name, field in kind.model_fields.items() if name != "type"]
    return f"<!-- fields of {kind.__name__} -->\n\n{head}{''.join(rows)}"


def page() -> str:
    text = PAGE.read_text("utf-8")
    known = {kind.__name__: kind for own in (*MESSAGES, Status) for kind in objects_in(own)}
    return TABLE.sub(lambda found: table(known[found[1]], TABLE.findall(text)), text)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
