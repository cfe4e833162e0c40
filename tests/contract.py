"""What programs may rely on, as a set of lines. `python -m tests.contract` adds today's to those that are pinned."""

import dataclasses
import inspect
import json
from pathlib import Path
from typing import get_args

import click
from pydantic import BaseModel

import closedloop
from closedloop.analysis.settings import AnalysisSettings
from closedloop.cli import commands
from closedloop.core import messages
from closedloop.core.records import Summary
from closedloop.core.status import Status
from closedloop.core.validation import setting_names
from closedloop.protocol.loading import preset_names
from closedloop.protocol.stage import Stage
from closedloop.session.table import COLUMNS
from closedloop.web.server import Order, Routes
from closedloop.wire import news

PINNED = Path(__file__).with_name("released") / "contract.json"
WIRE = [
    *get_args(messages.ToDriver | messages.FromDriver),
    messages.Command,
    news.Look,
    news.News,
    news.Read,
    news.Samples,
]


def arguments(function):
    """Those that may be given by position are numbered, and `!` marks one that must be given."""
    for number, own in enumerate(inspect.signature(function).parameters.values()):
        needed = own.default is own.empty and own.kind not in (own.VAR_KEYWORD, own.VAR_POSITIONAL)
        yield f"{number}:" * (own.kind == own.POSITIONAL_OR_KEYWORD) + own.name + "!" * needed


def members(kind):
    if issubclass(kind, BaseModel):
        return list(kind.model_fields)
    found = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    for name, member in vars(kind).items():
        if not name.startswith("_") or (name == "__init__" and kind is closedloop.Client):
            found += [name, *(f"{name}({own})" for own in (arguments(member) if inspect.isfunction(member) else ()))]
    return sorted(set(found))


def contract():
    found = {}
    for module in (closedloop, closedloop.analysis):
        for name in set(module.__all__) - {"analysis"}:
            own = getattr(module, name)
            found[f"{module.__name__}.{name}"] = members(own) if inspect.isclass(own) else list(arguments(own))
    for name, command in commands.commands.items():
        found[f"command {name}"] = [flag + "!" * own.required for own in command.params for flag in own.opts]
        choices = [own.type.choices for own in command.params if isinstance(own.type, click.Choice)]
        found[f"command {name}"] += [f"={choice}" for own in choices for choice in own]
    for kind in (*WIRE, Order):
        name = kind.model_fields["type"].default if "type" in kind.model_fields else "POST /command"
        found[f"message {name}"] = [key + "!" * field.is_required() for key, field in kind.model_fields.items()]
    [mount] = Routes(None, None, None).app("token").routes
    return found | {
        "routes": [route.path for route in mount.routes],
        "status": list(setting_names(Status)),
        "summary": list(setting_names(Summary)),
        "trials": list(COLUMNS),
        "presets": preset_names(),
        "settings": [*setting_names(closedloop.Config)],
        "stage": list(Stage.model_fields),
        "analysis settings": list(setting_names(AnalysisSettings)),
    }


def pinned():
    return {name: line.split(" ") if line else [] for name, line in json.loads(PINNED.read_bytes()).items()}


if __name__ == "__main__":
    old = pinned() if PINNED.exists() else {}
    merged = old | {name: [*old.get(name, []), *parts] for name, parts in contract().items()}
    lines = {name: " ".join(filter(None, dict.fromkeys(parts))) for name, parts in sorted(merged.items())}
    PINNED.write_text(json.dumps(lines, indent=1) + "\n", "utf-8")
