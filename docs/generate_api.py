"""Write `api.md` and `api-analysis.md` from the docstrings, and `commands.md` from the commands' help.

A test keeps the pages current, and fails if `unexplained()` finds anything.
"""

import ast
import dataclasses
import inspect
import re
import runpy
import sys
import textwrap
from collections.abc import Callable, Iterator
from functools import cache, cached_property
from itertools import pairwise
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import click
from pydantic import BaseModel

import closedloop
from closedloop import analysis
from closedloop.cli import commands
from closedloop.core.arrays import Array
from closedloop.dsp.grades import ChannelGrade
from closedloop.wire.news import News

DOCS = Path(__file__).parent
TASKS = {
    "Run and read sessions": "load_config Config simulate repeat replay verify load_session Session Result Trial "
    "Target Best Summary Event write_report export_bids read_teps",
    "Steer a daemon": "Client Status live_session",
    "Write a gate, planner or measure": "Gate Planner Measure Window Stream",
    "Write a driver or navigator": "Device DeviceSettings DeviceInfo Limits Ability Pattern RefusedError Navigator "
    "Pose",
    "Write a virtual subject": "Subject",
    "Errors": "ClosedLoopError InputError DeniedError NoAnswerError",
}
ANALYSES = {
    "Analyse files": "analyse",
    "State dependence": "states iplv",
    "Effective connectivity": "effective fit_mvar mvar_measures",
    "Directed flow": "flow swadtf",
    "Causal pathways": "pathways sparse_nmf state_boundaries phase_slope multivariate_phase_slope",
}
# These hold settings, and `settings.md` explains those.
SETTINGS = ("Config", "ResolvedStage")
# Members that only the package itself uses. They are no part of the API.
INTERNAL = {
    "DeviceInfo": "takes_any_pattern ability_for has_other_unit coarse_step on_grid",
    "Header": "marked for_replay engine",
    "Held": "at",
    "Limits": "for_simulated_coil",
    "Pattern": "moved_to",
    "Revision": "applied_to",
    "Stream": "with_kinds good_eeg",
}
# Only for these does a field's default matter to the reader.
MADE_BY_USERS = ("Ability", "Approval", "DeviceInfo", "Limits", "Pattern", "Pose", "Stream", "Target")
IMPORTED_LAZILY = {"Array": Array, "ChannelGrade": ChannelGrade, "News": News}
WRITTEN_BY = "`python docs/generate_api.py` writes this page."
API_INTRO = f"""\
# Python API

Import the names in this table from `closedloop`. [The analyses](api-analysis.md) and [the commands](commands.md) have
pages of their own, and every other module is private. After the names of each task come the types that they return,
which you read but never need to import. {WRITTEN_BY}

Units are in the names: seconds, hertz, microvolts, millimetres and degrees. An intensity is in the driver's unit. An
`ndarray` is a NumPy array. A **record** is an immutable pydantic model that takes its fields as keywords:
`record.replace(field=value)` gives a changed copy, and `record.model_dump()` gives a dictionary.
"""
ANALYSIS_INTRO = f"""\
# Python API of the analyses

`closedloop.analyse` runs an [analysis](analyses.md) on files, as the command does. The other functions take NumPy
arrays, and are imported from `closedloop.analysis`. Their results are frozen dataclasses. The fields of a result are
also the keys of `result.json`, and each list of rows is also written as a table of that name. {WRITTEN_BY}
"""
COMMANDS_INTRO = f"""\
# Commands

This page lists every command and flag, as `closedloop COMMAND --help` does. {WRITTEN_BY}
"""


@dataclasses.dataclass
class Item:
    """An argument, a field or a property."""

    name: str
    hint: Any
    text: str
    default: str = ""


@dataclasses.dataclass
class Entry:
    """A function, a class or a method."""

    name: str
    text: str
    signature: str = ""
    arguments: list[Item] = dataclasses.field(default_factory=list)
    returns: Item | None = None
    raises: str = ""
    fields: list[Item] = dataclasses.field(default_factory=list)
    methods: list["Entry"] = dataclasses.field(default_factory=list)
    parent: type | None = None
    stale: tuple[str, ...] = ()
    """Names under `Args:` that are no arguments."""

    def hints(self) -> list[Any]:
        items = [*self.arguments, *self.fields, *filter(None, [self.returns])]
        return [self.parent, *(item.hint for item in items), *(hint for own in self.methods for hint in own.hints())]


def sections(doc: str | None) -> dict[str, str]:
    """A docstring's `Args`, `Returns` and `Raises`. The rest is under the empty key."""
    found, title = {"": ""}, ""
    for line in inspect.cleandoc(doc or "").splitlines():
        if match := re.fullmatch(r"(Args|Returns|Raises):( .*)?", line):
            title, line = match[1], "   " + (match[2] or "")
        elif line and not line.startswith(" "):
            title = ""
        found[title] = found.get(title, "") + line + "\n"
    return {title: textwrap.dedent(text).strip() for title, text in found.items()}


def named_lines(text: str) -> dict[str, str]:
    parts = re.split(r"^\**([\w.]+):", text, flags=re.M)
    return dict(zip(parts[1::2], map(one_line, parts[2::2]), strict=True))


def one_line(text: str | None) -> str:
    return " ".join((text or "").split())


def hints_of(thing: Any) -> dict[str, Any]:
    return get_type_hints(thing, localns=IMPORTED_LAZILY)


def read_function(name: str, function: Any, doc: str | None = None) -> Entry:
    said, hints, signature = sections(doc or function.__doc__), hints_of(function), inspect.signature(function)
    explained = named_lines(said.get("Args", ""))
    given = [
        own.replace(annotation=own.empty) for own in signature.parameters.values() if own.name not in ("self", "cls")
    ]
    arguments = [Item(own.name, hints.get(own.name), explained.pop(own.name, "")) for own in given]
    returned = hints.get("return", NoneType)
    raised = named_lines(said.get("Raises", ""))
    return Entry(
        name,
        said[""] + "\n\nA subclass must define this method." * getattr(function, "__isabstractmethod__", False),
        f"{name}{inspect.Signature(given)}" + f" -> {type_text(returned)}" * ("return" in hints and doc is None),
        arguments,
        None if returned is NoneType else Item("", returned, one_line(said.get("Returns"))),
        "\n\n".join(f"Raises `{error}`: {why}" for error, why in raised.items()),
        stale=tuple(explained),
    )


@cache
def attribute_docs(kind: type) -> dict[str, str]:
    """The string that follows each attribute in the class's source."""
    classes = [node for node in source_of(kind.__module__).body if isinstance(node, ast.ClassDef)]
    [body] = [node.body for node in classes if node.name == kind.__name__]
    return {
        ast.unparse(node.target if isinstance(node, ast.AnnAssign) else node.targets[0]): after.value.value
        for node, after in pairwise(body)
        if isinstance(node, ast.AnnAssign | ast.Assign) and isinstance(getattr(after, "value", None), ast.Constant)
        if isinstance(after, ast.Expr)
    }


@cache
def source_of(module: str) -> ast.Module:
    return ast.parse(inspect.getsource(sys.modules[module]))


def read_fields(kind: type, *, defaults: bool) -> Iterator[Item]:
    hints, model = hints_of(kind), getattr(kind, "model_fields", {})
    for name in inspect.get_annotations(kind):
        if name.startswith("_") or (name == "type" and name in model):  # which only tells records apart in JSON
            continue
        text = attribute_docs(kind).get(name) or (model[name].description if name in model else "")
        shown = defaults and name in model and not model[name].is_required()
        yield Item(name, hints[name], one_line(text), default_text(model[name].default) if shown else "")


def default_text(value: Any) -> str:
    return f"{type(value).__name__}()" if isinstance(value, BaseModel) else repr(value)


@cache
def read(thing: Any) -> Entry:
    name = thing.__name__
    if not inspect.isclass(thing):
        return read_function(name, thing)
    entry = Entry(name, sections(thing.__doc__)[""])
    if entry.text.startswith(f"{name}("):  # what a dataclass without a docstring is given
        entry.text = ""
    if name in SETTINGS:
        entry.text += "\n\n[The settings](settings.md) explain its tables and keys."
        return entry
    if "__init__" in vars(thing) and not dataclasses.is_dataclass(thing) and not getattr(thing, "_is_protocol", False):
        docs = [inspect.cleandoc(own or "") for own in (thing.__doc__, thing.__init__.__doc__)]
        entry = read_function(name, thing.__init__, "\n\n".join(docs))
    entry.parent = next((base for base in thing.__bases__ if is_ours(base) and base.__name__ != "Model"), None)
    entry.fields = list(read_fields(thing, defaults=name in MADE_BY_USERS))
    for key, member in vars(thing).items():
        if key.startswith("_") or key in INTERNAL.get(name, "").split():
            continue
        if isinstance(member, property | cached_property):
            getter = member.fget if isinstance(member, property) else member.func
            entry.fields.append(Item(key, hints_of(getter)["return"], one_line(getter.__doc__)))
        elif inspect.isfunction(function := getattr(member, "__func__", member)):
            entry.methods.append(read_function(f"{name}.{key}", function))
    return entry


def is_ours(hint: Any) -> bool:
    return inspect.isclass(hint) and hint.__module__.startswith("closedloop.")


def classes_in(hint: Any) -> list[type]:
    parts = hint if isinstance(hint, list) else get_args(hint)
    return [hint] if is_ours(hint) else list(dict.fromkeys(kind for part in parts for kind in classes_in(part)))


def type_text(hint: Any) -> str:
    origin, parts = get_origin(hint), get_args(hint)
    if isinstance(hint, list):
        return f"[{', '.join(map(type_text, hint))}]"
    if origin is Literal:
        return " | ".join(map(repr, parts))
    if origin in (Union, UnionType):
        return " | ".join(map(type_text, parts))
    if hint == Array or hint in (NoneType, None, ...):
        return "ndarray" if hint == Array else "..." if hint is ... else "None"
    return f"{origin.__name__}[{', '.join(map(type_text, parts))}]" if parts else hint.__name__


def public(name: str) -> Any:
    return getattr(analysis if name in analysis.__all__ else closedloop, name)


def with_their_types(tasks: dict[str, str]) -> dict[str, list[Any]]:
    """Each task's names, and then every type that they lead to and that has no place yet."""
    groups = {title: [*map(public, names.split())] for title, names in tasks.items()}
    placed = {thing for things in groups.values() for thing in things}

    def led_to(thing: Any) -> Iterator[type]:
        for kind in classes_in(read(thing).hints()):
            if kind not in placed:
                placed.add(kind)
                yield from (kind, *led_to(kind))

    return {title: [*things, *(kind for own in things for kind in led_to(own))] for title, things in groups.items()}


def unexplained(entry: Entry) -> list[str]:
    """What a reader would find with no explanation, and explanations of arguments that are gone."""
    items = [*entry.arguments, *entry.fields]
    found = [entry.name] * (not entry.text) + [f"{entry.name}: {item.name}" for item in items if not item.text]
    found += [f"{entry.name}: {name} is no argument" for name in entry.stale]
    return found + [gap for method in entry.methods for gap in unexplained(method)]


def link(thing: Any, text: str = "") -> str:
    return f"[`{text or thing.__name__}`](#{thing.__name__.lower()})"


def linked_type(hint: Any) -> str:
    kinds = classes_in(hint)
    if len(kinds) == 1:
        return link(kinds[0], type_text(hint))
    return f"`{type_text(hint)}`" + f"; see {', '.join(map(link, kinds))}" * bool(kinds)


def bullets(title: str, items: list[Item]) -> str:
    lines = [
        f"- `{item.name}` ({linked_type(item.hint)}{f', default `{item.default}`' * bool(item.default)}): {item.text}"
        for item in items
    ]
    return "\n".join([f"{title}:", "", *lines]) if items else ""


def render(entry: Entry, level: str = "###", kind: str = "") -> str:
    signature = textwrap.fill(entry.signature, 100, subsequent_indent="    ", break_on_hyphens=False)
    returns = entry.returns
    parts = [
        f"{level} {entry.name}",
        f"```py\n{signature}\n```" * bool(signature),
        entry.text,
        f"It has all that {link(entry.parent)} has." if entry.parent and entry.fields else "",
        f"It is a kind of {link(entry.parent)}." if entry.parent and not entry.fields else "",
        bullets("Arguments", entry.arguments),
        f"Returns {linked_type(returns.hint)}: {returns.text}" if returns and returns.text else "",
        entry.raises,
        bullets(f"The {kind}'s fields and properties" if kind else "Attributes", entry.fields),
        *(render(method, "####") for method in entry.methods),
    ]
    return "\n\n".join(filter(None, parts))


def reference(intro: str, tasks: dict[str, str]) -> str:
    rows = [
        f"| {title} | {', '.join(link(public(name)) for name in names.split())} |" for title, names in tasks.items()
    ]
    parts = [intro + "\n".join(["", "| Task | Names |", "|---|---|", *rows])]
    for title, things in with_their_types(tasks).items():
        records = [inspect.isclass(thing) and issubclass(thing, BaseModel) for thing in things]
        parts += [
            f"## {title}",
            *(render(read(own), kind="record" * is_one) for own, is_one in zip(things, records, strict=True)),
        ]
    return "\n\n".join(parts) + "\n"


def help_text(text: str | None) -> str:
    """In a help text, a paragraph after `\\b` keeps its lines."""
    paragraphs = inspect.cleandoc(text or "").partition("\f")[0].split("\n\n")
    return "\n\n".join(f"```text{own[1:]}\n```" if own.startswith("\b") else own for own in paragraphs)


def render_command(name: str, command: click.Command) -> str:
    context = click.Context(command, info_name=f"closedloop {name}")
    flags = filter(None, (own.get_help_record(context) for own in command.params if isinstance(own, click.Option)))
    parts = [
        f"## {name}",
        f"```text\nclosedloop {name} {' '.join(command.collect_usage_pieces(context))}\n```",
        help_text(command.help),
        "\n".join(f"- `{flag}`: {one_line(text)}" for flag, text in flags),
        help_text(command.epilog),
    ]
    return "\n\n".join(filter(None, parts))


def command_reference() -> str:
    listed = commands.commands.items()
    rows = [f"| [`{name}`](#{name}) | {command.get_short_help_str(200)} |" for name, command in listed]
    index = "\n".join(["", "| Command | What it does |", "|---|---|", *rows])
    parts = [COMMANDS_INTRO + index, help_text(commands.help).partition("\n\n")[2], help_text(commands.epilog)]
    return "\n\n".join([*filter(None, parts), *(render_command(*own) for own in listed)]) + "\n"


PAGES: dict[str, Callable[[], str]] = {
    "api.md": lambda: reference(API_INTRO, TASKS),
    "api-analysis.md": lambda: reference(ANALYSIS_INTRO, ANALYSES),
    "commands.md": command_reference,
}


def everything() -> list[Any]:
    return [thing for tasks in (TASKS, ANALYSES) for things in with_their_types(tasks).values() for thing in things]


if __name__ == "__main__":
    for page, text in PAGES.items():
        (DOCS / page).write_text(text(), encoding="utf-8")
    runpy.run_path(str(DOCS / "generate_wire.py"), run_name="__main__")  # its tables come from the same docstrings
    for gap in (gap for thing in everything() for gap in unexplained(read(thing))):
        print(f"not explained: {gap}")
