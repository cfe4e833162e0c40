"""`events.jsonl`: every input and decision, a line each, with its time `at_s`."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import get_args

from closedloop.core.errors import InputError
from closedloop.core.messages import Pulse
from closedloop.engine.history import History
from closedloop.engine.io import Block, Decision, Input, RecordedInput

COMMANDS_FILE = "commands.jsonl"
# As `line` writes it. Nearly every line is one, and this reads it in a fraction of the time that JSON takes.
_BLOCK = re.compile(rb'{"at_s":([-+.e\d]+),"type":"(emg_)?block","samples":(\d+),"stamp_s":([-+.e\d]+)}\n')
_TYPES = {kind.model_fields["type"].default: kind for kind in get_args(RecordedInput | Decision)}


@dataclass(slots=True)
class BlockEntry:
    """A block's boundary. Its samples are in `eeg.eeg` or `emg.eeg`."""

    samples: int
    stamp_s: float
    emg: bool


def line(at_s: float, item: Input | Decision) -> str:
    if isinstance(item, Block):
        # By hand, since there may be thousands a second.
        stamp = repr(item.stamp_s) if math.isfinite(item.stamp_s) else "NaN"
        kind = "emg_block" if item.emg else "block"
        return f'{{"at_s":{at_s!r},"type":"{kind}","samples":{len(item.samples)},"stamp_s":{stamp}}}\n'
    return f'{{"at_s":{at_s!r},{item.model_dump_json()[1:]}\n'


def entries(path: Path) -> Iterator[tuple[float, BlockEntry | RecordedInput | Decision]]:
    """A last line that a kill cut short is left out."""
    with path.open("rb") as file:
        for number, text in enumerate(file, 1):
            if text.endswith(b"\n") and text.strip():
                try:
                    yield _parse(text)
                except (ValueError, KeyError, TypeError, AttributeError):
                    raise InputError(f"{path}, line {number} is damaged: it is not a record of a session") from None


def add_to(history: History, entry: object) -> None:
    if type(entry) is BlockEntry:
        history.take_block(entry.samples, entry.stamp_s, emg=entry.emg)
    else:
        history.take(entry)


def commands(path: Path) -> list[Pulse]:
    """Every pulse that a daemon has sent. Other runners keep no such file."""
    return [entry for _, entry in entries(path) if isinstance(entry, Pulse)] if path.exists() else []


def end_of(path: Path, count: int | None = None) -> int:
    """The length in bytes of the first `count` entries, or of all that are whole."""
    length = 0
    with path.open("rb") as file:
        for text in file:
            if count == 0 or not text.endswith(b"\n"):
                break
            length += len(text)
            count = None if count is None else count - bool(text.strip())
    return length


def _parse(text: bytes) -> tuple[float, BlockEntry | RecordedInput | Decision]:
    if block := _BLOCK.match(text):
        return float(block[1]), BlockEntry(int(block[3]), float(block[4]), block[2] is not None)
    fields = json.loads(text)
    at_s = float(fields.pop("at_s"))
    if fields["type"] in ("block", "emg_block"):
        return at_s, BlockEntry(int(fields["samples"]), float(fields["stamp_s"]), fields["type"] == "emg_block")
    return at_s, _TYPES[fields["type"]].model_validate(fields)
