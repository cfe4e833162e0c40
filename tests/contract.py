"""What programs may rely on, as a set of lines. `python -m tests.contract` adds today's to those that are pinned."""

import dataclasses
import inspect
import json
import pkgutil
import re
import tomllib
from pathlib import Path
from typing import Literal, get_args, get_origin

import click
from pydantic import BaseModel

import closedloop
from closedloop.analysis.settings import AnalysisSettings
from closedloop.cli import commands
from closedloop.core import messages
from closedloop.core.records import Summary
from closedloop.core.status import Status
from closedloop.core.validation import setting_names
from closedloop.navigators import kinds
from closedloop.protocol import registry
from closedloop.protocol.loading import preset_names
from closedloop.protocol.resolve import resolve
from closedloop.protocol.stage import Stage
from closedloop.session import columns
from closedloop.session.header import FILES
from closedloop.session.table import COLUMNS
from closedloop.web.server import Order, Routes
from closedloop.wire import news
from docs import generate_api as reference
from drivers.magstim import MagstimSettings
from drivers.magventure import MagVentureSettings
from drivers.mtms import MtmsSettings
from drivers.ttl import TtlSettings

PINNED = Path(__file__).with_name("released") / "contract.json"
CALLED = (closedloop.Client, closedloop.Navigator, closedloop.RefusedError)
WIRE = [
    *get_args(messages.ToDriver | messages.FromDriver),
    messages.Command,
    news.Attended,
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
    is_model = issubclass(kind, BaseModel)
    found = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    found += [*kind.model_fields, *choices(kind, deep=False)] if is_model else inspect.get_annotations(kind)
    hidden = [
        *reference.INTERNAL.get(kind.__name__, "").split(),
        "model_config",
        "model_fields",
        "model_computed_fields",
    ]
    for name, member in vars(kind).items() if kind.__name__ not in reference.SETTINGS else ():
        if (not name.startswith("_") and name not in hidden) or (name == "__init__" and kind in CALLED):
            function = getattr(member, "__func__", member)
            found += [
                name,
                *(f"{name}({own})" for own in (arguments(function) if inspect.isfunction(function) else ())),
            ]
    return sorted(set(found))


def choices(model, prefix="", *, deep=True):
    """Each word that a field may hold, as `key=word`."""
    for name, field in model.model_fields.items():
        hints = [field.annotation]
        while hints:
            if get_origin(hint := hints.pop(0)) is Literal:
                yield from (f"{prefix}{name}={word}".replace(" ", "_") for word in get_args(hint) if name != "type")
            elif inspect.isclass(hint) and issubclass(hint, BaseModel):
                yield from choices(hint, f"{prefix}{name}.") if deep else ()
            else:
                hints += get_args(hint)


def keys(model):
    """`!` marks one that must be given."""
    return [key + "!" * field.is_required() for key, field in model.model_fields.items()]


def settings(model):
    return [*keys(model), *setting_names(model), *choices(model)]


def duties():
    """What a lab's code must give or define. Anything new with a `!` here would break code that works today."""
    made = [kind for kind in reference.everything() if kind.__name__ in reference.MADE_BY_USERS]
    found = {f"make {kind.__name__}": keys(kind) for kind in made}
    found["make Window"] = list(arguments(closedloop.Window))
    for kind in (closedloop.Device, closedloop.Navigator):
        found[f"write {kind.__name__}"] = [f"{name}!" for name in sorted(kind.__abstractmethods__)]
    for kind in (closedloop.Gate, closedloop.Measure, closedloop.Planner, closedloop.Subject):
        found[f"write {kind.__name__}"] = [f"{name}!" for name in vars(kind) if not name.startswith("_")]
    return found


def returned_types():
    """Those that the reference explains, though nobody imports them."""
    exported = [getattr(closedloop, name) for name in closedloop.__all__]
    kinds = [kind for kind in reference.everything() if inspect.isclass(kind) and kind not in exported]
    return {
        "analysis " * (".analysis." in kind.__module__) + f"type {kind.__name__}": members(kind)
        for kind in kinds
        if kind.__name__ not in reference.SETTINGS
    }


def rig():
    """The names of drivers, navigators and components, and the drivers' and the navigators' settings."""
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    drivers = {"magstim": MagstimSettings, "magventure": MagVentureSettings, "mtms": MtmsSettings, "ttl": TtlSettings}
    return {
        "drivers": list(project["entry-points"]["closedloop.drivers"]),
        "extras": [name for name in project["optional-dependencies"] if name not in ("test", "bench", "lint")],
        "navigators": list(kinds.BUILT_IN),
        **{group: list(filter(None, names)) for group, names in registry.BUILT_IN.items()},
        **{f"driver {name}": settings(model) for name, model in drivers.items()},
        **{
            f"navigator {name}": settings(pkgutil.resolve_name(home).options_type)
            for name, home in kinds.BUILT_IN.items()
        },
    }


def trial_columns():
    """Those of every session, and those that a pattern, a hand, a navigator or a built-in component adds."""
    configs = [*map(closedloop.load_config, preset_names())]
    configs.append(closedloop.load_config("mu-phase", {"stages.1.when": ["power"]}))
    own = (
        name
        for config in configs
        for stage in resolve(config)
        for each in registry.components_of(stage)
        for name in each.columns
    )
    return list(dict.fromkeys([*COLUMNS, *columns._MEANINGS, *own]))


def stop_reasons():
    """Those that the reference names and the source still gives, apart from the docstring that names them."""
    source = "".join(path.read_text("utf-8") for path in Path(closedloop.__file__).parent.rglob("*.py"))
    named = re.findall(r"`(\w+)`", Summary.model_fields["stop_reason"].description)
    return [word for word in named if f'"{word}"' in source]


def contract():
    found = {}
    for module in (closedloop, closedloop.analysis):
        for name in set(module.__all__) - {"analysis"}:
            own = getattr(module, name)
            found[f"{module.__name__}.{name}"] = members(own) if inspect.isclass(own) else list(arguments(own))
    for name, command in commands.commands.items():
        found[f"command {name}"] = [flag + "!" * own.required for own in command.params for flag in own.opts]
        words = [own.type.choices for own in command.params if isinstance(own.type, click.Choice)]
        found[f"command {name}"] += [f"={word}" for own in words for word in own]
    for kind in (*WIRE, Order):
        name = kind.model_fields["type"].default if "type" in kind.model_fields else "POST /command"
        found[f"message {name}"] = [*keys(kind), *choices(kind, deep=False)]
    [mount] = Routes(None, None, None).app("token").routes
    routes = [route for route in mount.routes if route.path]  # the one with no path serves the page's files
    return {
        **found,
        **duties(),
        **returned_types(),
        **rig(),
        "routes": [way + route.path for route in routes for way in ("", *sorted(route.methods))],
        "session files": list(FILES),
        "status": list(setting_names(Status)),
        "summary": list(setting_names(Summary)),
        "stop reasons": stop_reasons(),
        "trials": trial_columns(),
        "presets": preset_names(),
        "settings": [*setting_names(closedloop.Config), *choices(closedloop.Config)],
        "stage": list(Stage.model_fields),
        "analysis settings": [*setting_names(AnalysisSettings), *choices(AnalysisSettings)],
    }


def pinned():
    return {name: line.split(" ") if line else [] for name, line in json.loads(PINNED.read_bytes()).items()}


if __name__ == "__main__":
    old = pinned() if PINNED.exists() else {}
    merged = old | {name: [*old.get(name, []), *parts] for name, parts in contract().items()}
    lines = {name: " ".join(filter(None, dict.fromkeys(parts))) for name, parts in sorted(merged.items())}
    PINNED.write_text(json.dumps(lines, indent=1) + "\n", "utf-8")
