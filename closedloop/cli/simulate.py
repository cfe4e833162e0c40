"""`simulate`: one session in virtual time, or many."""

import json
from collections import Counter
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from closedloop.cli import common
from closedloop.core.errors import ClosedLoopError, InputError

if TYPE_CHECKING:
    from closedloop.offline.repeats import Repeats
    from closedloop.protocol.config import Config


@click.command()
@click.argument("config")
@common.background_option
@click.option(
    "--from",
    "from_session",
    type=common.PATH,
    metavar="PATH",
    help="Model the virtual subject on a recorded session, or on a table of MEPs.",
)
@click.option(
    "--repeats",
    type=click.IntRange(min=1),
    metavar="N",
    help="Run N sessions with different seeds, and print the distribution of their results.",
)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Run the repeats on the Dask cluster whose scheduler has this address."
)
@common.participant_option
@common.seed_option
@common.out_option
@common.set_option
@common.json_option
def simulate(
    config: str, assignments: tuple[str, ...], as_json: bool, repeats: int | None, scheduler: str | None, **options: Any
) -> None:
    """Rehearse a protocol on a virtual subject, faster than real time.

    This needs no hardware and no other process. It prints the result, and writes a session folder only if you give
    --out.
    """
    settings = common.load(config, common.with_participant(assignments, options.pop("participant")))
    if repeats:
        _show(_repeat(settings, repeats, scheduler=scheduler, **options), as_json, options["out"])
        return
    if scheduler:
        raise InputError("--scheduler needs --repeats")
    from closedloop.offline.simulate import simulate

    result = simulate(settings, watch=common.progress_printer(settings), **options)
    common.show_result(
        result.summary, result.folder, as_json, result.truth, settings, common.simulated_units(settings).intensity
    )


def _repeat(config: "Config", repeats: int, **options: Any) -> "Repeats":
    from closedloop.offline.repeats import repeat

    done = count(1)
    with common.progress_bars() as progress:
        progress("sessions", 0, repeats)
        return repeat(config, repeats, watch=lambda run: progress("sessions", next(done), repeats), **options)


def _show(repeats: "Repeats", as_json: bool, out: Path | None) -> None:
    runs, distribution = repeats.runs, repeats.distribution
    endings = Counter(run.stop_reason for run in runs)
    if as_json:
        click.echo(json.dumps({"distribution": distribution, "runs": [run.model_dump(mode="json") for run in runs]}))
    else:
        click.echo(f"{len(runs)} sessions: " + ", ".join(f"{number} {reason}" for reason, number in endings.items()))
        if judged := [run.best.reliable for run in runs if run.best]:
            click.echo(f"{sum(judged)} estimates are reliable; the table includes the others")
        click.echo(f"{'':24}" + "".join(f"{name:>8}" for name in distribution["pulses"]))
        for name, row in distribution.items():
            click.echo(f"{name:24}" + "".join(f"{value:8.1f}" for value in row.values()))
        if out:
            click.echo(f"sessions: {out}")
    if failed := [run.seed for run in runs if run.stop_reason == "fault"]:
        raise ClosedLoopError(f"{len(failed)} sessions ended in a fault; see why with --seed {failed[0]} alone")


COMMANDS = (simulate,)
