"""`closedloop console tep`."""

import json
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from closedloop.wire.client import Client

_LAST = 6
_FIELDS = ("stage", "condition", "unit", "trials", "left_out", "channel", "cut_ms", "window_ms")
_RESULTS = ("peak_to_peak_uv", "standard_error_uv", "findings", "words")


def print_teps(client: "Client", words: tuple[str, ...], as_json: bool) -> None:
    from closedloop.web.follower import live_session
    from closedloop.web.tuning import read_teps
    from closedloop.wording import printable

    options = _options(words)
    readings = read_teps(live_session(client), **options)
    if as_json:
        rows = [
            {"target": dict(each.target)} | {name: getattr(each, name) for name in _FIELDS + _RESULTS}
            for each in readings
        ]
        click.echo(json.dumps(rows))
    else:
        lines = [printable(line) for reading in readings for line in str(reading).split("\n")]
        click.echo("\n".join(lines) or "no real pulse has been given yet")


def _options(words: tuple[str, ...]) -> dict[str, Any]:
    options: dict[str, Any] = {"last": _LAST}
    readers: dict[str, Callable[[str], Any]] = {"reference": str, "cut_ms": _pair, "last": int}
    for word in words:
        key, _, value = word.partition("=")
        try:
            options[key] = readers[key](value)
        except (KeyError, ValueError):
            raise InputError(f"`tep` takes reference=CHANNEL, cut_ms=FROM,TO and last=COUNT, not {word!r}") from None
    return options


def _pair(text: str) -> tuple[float, float]:
    start, end = map(float, text.split(","))
    return start, end
