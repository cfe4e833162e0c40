"""Options and output that several commands share."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.paths import user_path

if TYPE_CHECKING:
    from closedloop.core.records import Event, Summary, Trial
    from closedloop.core.target import Target
    from closedloop.protocol.config import Config
    from closedloop.wording import Units

DEFAULT_PRESET = "tep-orientation"


class _UserPath(click.Path):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return super().convert(user_path(value), param, ctx)


PATH = _UserPath(path_type=Path)

set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change a setting, such as safety.max_pulses=200. Give it once for each setting.",
)
out_option = click.option(
    "--out", type=PATH, metavar="DIR", help="The folder to write the session to. It must not hold a session already."
)
participant_option = click.option(
    "--participant", metavar="CODE", help="The person's code, which is stored with the session."
)
seed_option = click.option("--seed", type=click.IntRange(min=0), metavar="N", help="The seed of every random choice.")
json_option = click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
keys_option = click.option(
    "--keys", default="", metavar="DIR", help="A folder of keys from `closedloop keys`, for an encrypted connection."
)
trust_option = click.option(
    "--trust-code",
    is_flag=True,
    help="Allow the Python classes that the session names to run, even if their files came with the session.",
)
background_option = click.option(
    "--background", type=PATH, metavar="FILE", help="A recording to use as the virtual subject's ongoing EEG."
)


def load(source: str, assignments: Sequence[str]) -> "Config":
    from closedloop.protocol.loading import load_config
    from closedloop.protocol.overrides import parse_overrides

    return load_config(source, parse_overrides(assignments))


def with_participant(assignments: Sequence[str], code: str | None) -> tuple[str, ...]:
    """Quoted, so that `007` stays as it was typed."""
    return (*assignments, *([] if code is None else [f"participant={json.dumps(code, ensure_ascii=False)}"]))


def session_folder(out: Path | None) -> Path:
    return out or Path("sessions") / datetime.now().strftime("%Y-%m-%d_%H%M%S")


def show_progress(record: "Trial | Event", units: "Units | None" = None) -> None:
    """Warnings always; the rest only for a person who is watching."""
    from closedloop.wording import Units, describe

    if sys.stderr.isatty() or getattr(record, "kind", "") in ("warning", "info"):
        click.echo(describe(record, units or Units()), err=True)


def simulated_units(config: "Config") -> "Units":
    """The simulated coil takes the protocol's unit. One that only an earlier session knows is left out."""
    from closedloop.protocol.outline import stated_unit, units_of
    from closedloop.protocol.resolve import resolve

    return units_of(resolve(config), stated_unit(config) or ("" if config.earlier.session else "V/m"))


def progress_printer(config: "Config") -> Callable[["Trial | Event"], None]:
    """`show_progress`, of what this protocol lets be shown."""
    from closedloop.blinding.screen import screen_of

    screen, units = screen_of(config), simulated_units(config)

    def show(record: "Trial | Event") -> None:
        if shown := screen.record(record):
            show_progress(shown, units)

    return show


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """What takes a step's name, how much is done and how much there is. With no terminal, each step gets a line."""
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress, TaskID

    console, tasks = Console(stderr=True), dict[str, TaskID]()
    with Progress(
        *Progress.get_default_columns(), MofNCompleteColumn(), console=console, disable=not console.is_terminal
    ) as bars:

        def show(step: str, done: int, total: int) -> None:
            if step not in tasks:
                tasks[step] = bars.add_task(step)
            bars.update(tasks[step], completed=done, total=total)
            if bars.disable and done % max(1, total // 4) == 0:
                click.echo(f"{step}: {done} of {total}", err=True)

        yield show


def show_result(
    summary: "Summary",
    folder: Path | None,
    as_json: bool,
    truth: "Target | None" = None,
    config: "Config | None" = None,
    unit: str = "",
) -> None:
    """Print the outcome, and fail if the session did. A session that was stored knows its own `unit`."""
    from closedloop.blinding.screen import screen_of
    from closedloop.offline.scoring import describe_truth, search_settings
    from closedloop.session.header import read_header
    from closedloop.wording import describe_summary

    summary = screen_of(config).record(summary) if config else summary
    if summary.stop_reason == "bad_input":
        raise InputError(summary.detail)
    if as_json:
        extra = {"session": str(folder) if folder else None, "truth": truth.model_dump() if truth else None}
        click.echo(json.dumps(summary.model_dump(mode="json", exclude={"type"}) | extra))
    else:
        compared = describe_truth(summary, truth, search_settings(summary, config)) if truth and config else []
        if folder and (folder / "session.json").is_file():
            unit = read_header(folder).device.intensity_unit
        click.echo(
            "\n".join([*describe_summary(summary, unit), *compared, *([f"session: {folder}"] if folder else [])])
        )
    if summary.stop_reason == "fault":
        raise ClosedLoopError(summary.detail)
