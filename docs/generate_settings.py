"""Write `settings.md` from the settings' own definitions. A test keeps the two in step."""

import json
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from closedloop.analysis.settings import AnalysisSettings
from closedloop.core.patterns import Approval
from closedloop.navigators.brainsight import BrainsightOptions
from closedloop.navigators.frames import Frame
from closedloop.navigators.invesalius import InVesaliusOptions
from closedloop.navigators.localite import LocaliteOptions
from closedloop.protocol.config import Config
from closedloop.protocol.stage import Stage
from closedloop.protocol.tables import TABLE_NAMES
from closedloop.settings.calibration import SignalSettings
from drivers.magstim import MagstimSettings
from drivers.magventure import MagVentureSettings
from drivers.mtms import MtmsSettings
from drivers.trigger import TriggerSettings
from drivers.ttl import SetPattern, TtlSettings

PAGE = Path(__file__).with_name("settings.md")
DRIVERS = {
    "Driver `mtms`": MtmsSettings,
    "Driver `magventure`": MagVentureSettings,
    "Driver `magstim`": MagstimSettings,
    "Driver `ttl`": TtlSettings,
    "Driver `ttl`: `[set_pattern]`": SetPattern,
    "A driver's `[trigger]` and `[nerve]`": TriggerSettings,
}
NAVIGATORS = {"invesalius": InVesaliusOptions, "brainsight": BrainsightOptions, "localite": LocaliteOptions}
INTRO = """\
# Settings

This page lists every setting, in three parts.

1. The keys of a [protocol](protocols.md) come first. A preset may set other values than the defaults shown here, and
   `closedloop check PRESET --json` prints them all. The tables from `[onset]` to `[signals.NAME]` may also stand in a
   stage. Those before them hold for the whole session.
2. The settings of each [driver](drivers.md) follow. Every driver also takes a table `[limits]`, which has the same keys
   as `[safety]`.
3. The settings of [`analyse`](analyses.md) come last. It also takes `[tep]`, `[mep]`, `[sources]` and the first five
   keys of `[eeg]`.

A key's name ends in its unit: `_s` for seconds, `_hz` for hertz, `_uv` for microvolts, `_mm` for millimetres and `_deg`
for degrees. You can write a key in a file, or give it on the command line with its table's name in front, as in
`--set safety.max_pulses=200`. `python docs/generate_settings.py` writes this page.
"""


def row(name: str, field: FieldInfo) -> str:
    default = (
        "required" if field.is_required() else "unset" if field.default is None else f"`{json.dumps(field.default)}`"
    )
    choices = get_args(field.annotation) if get_origin(field.annotation) is Literal else ()
    listed = f" The choices are {', '.join(f'`{choice}`' for choice in choices)}." if len(choices) > 1 else ""
    return f"| `{name}` | {default} | {' '.join((field.description or '').split())}{listed} |"


def table(title: str, fields: dict[str, FieldInfo]) -> str:
    rows = [row(name, field) for name, field in fields.items()]
    return "\n".join([f"## {title}", "", "| Key | Default | Meaning |", "|---|---|---|", *rows, ""])


def inner_tables(name: str) -> list[str]:
    if name == "safety":
        return [table("`[[safety.patterns]]`", Approval.model_fields)]
    if name != "navigator":
        return []
    parts = [table("`[navigator.options]`", Frame.model_fields)]
    for kind, model in NAVIGATORS.items():
        own = {key: field for key, field in model.model_fields.items() if key in model.__annotations__}
        parts.append(table(f"`[navigator.options]` of `{kind}`", own))
    return parts


def page() -> str:
    tables = {name: field for name, field in Config.model_fields.items() if isinstance(field.default, BaseModel)}
    plain = {name: field for name, field in Config.model_fields.items() if name not in (*tables, "stages", "signals")}
    own = {name: field for name, field in Stage.model_fields.items() if name not in TABLE_NAMES}
    parts = [INTRO, table("Top level", plain), table("`[[stages]]`", own)]
    for name in sorted(tables, key=lambda name: name in TABLE_NAMES):
        parts.append(table(f"`[{name}]`", type(tables[name].default).model_fields))
        parts += inner_tables(name)
    parts.append(table("`[signals.NAME]`", SignalSettings.model_fields))
    for title, model in DRIVERS.items():
        parts.append(table(title, {name: field for name, field in model.model_fields.items() if name != "limits"}))
    own = {name: field for name, field in AnalysisSettings.model_fields.items() if name not in tables}
    parts.append(
        table("`analyse`", {name: field for name, field in own.items() if not isinstance(field.default, BaseModel)})
    )
    for name, field in own.items():
        if isinstance(field.default, BaseModel):
            parts.append(table(f"`analyse`: `[{name}]`", type(field.default).model_fields))
    return "\n".join(parts)


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
