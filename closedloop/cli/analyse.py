"""`analyse`: what the pulses showed."""

from pathlib import Path
from typing import Any

import click

from closedloop.cli import common

_SHORTHANDS = {
    "events": "events.files",
    "atlas": "regions.atlas",
    "connectome": "connectome.file",
    "rate": "series.rate_hz",
    "start": "series.start_s",
    "seed": "seed",
}


@click.command()
@click.argument("kind", type=click.Choice(["states", "effective", "flow", "pathways"]))
@click.argument("sources", metavar="SOURCE...", nargs=-1, required=True, type=common.PATH)
@click.option(
    "--out",
    type=common.PATH,
    required=True,
    metavar="DIR",
    help="The folder to write result.json, the tables and report.html to.",
)
@click.option(
    "--events", multiple=True, metavar="FILE", help="A table of the pulses' times. Give it once for each SOURCE."
)
@click.option("--atlas", metavar="FILE", help="The brain regions, as a table of MNI centroids or a NIfTI volume.")
@click.option("--connectome", metavar="FILE", help="A structural connectome, which flow compares its result with.")
@click.option(
    "--rate", type=float, metavar="HZ", help="The sampling rate of region series whose file does not give it."
)
@click.option(
    "--start", type=float, metavar="S", help="The time of the region series' first sample, counted from the pulse."
)
@click.option("--config", type=common.PATH, metavar="FILE", help="A TOML file of the analysis's settings.")
@common.seed_option
@common.set_option
@common.json_option
def analyse(
    kind: str,
    sources: tuple[Path, ...],
    out: Path,
    config: Path | None,
    assignments: tuple[str, ...],
    as_json: bool,
    **options: Any,
) -> None:
    """Run a connectivity analysis on recorded data.

    Each SOURCE holds one person's data: a session folder, a recording, a file of epochs, or the time series of brain
    regions. The first argument chooses the analysis:

    \b
    states     relates the response to iPLV and phase, and writes a gated protocol
    effective  relates MVAR connectivity to the TEP, between two conditions
    flow       follows directed connectivity over time, and compares it with a connectome
    pathways   finds modules and states in the response, and which module leads which
    """
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.report.analyses import KINDS, analyse
    from closedloop.wording import printable

    given = {_SHORTHANDS[name]: value for name, value in options.items() if value not in (None, ())}
    with common.progress_bars() as progress:
        result = analyse(kind, sources, given | parse_overrides(assignments), out=out, config=config, progress=progress)
    for warning in result.warnings:
        click.echo(printable(f"warning: {warning}"), err=True)
    lines = [*map(printable, KINDS[kind][1].summary(result)), f"report: {out / 'report.html'}"]
    click.echo((out / "result.json").read_bytes().strip() if as_json else "\n".join(lines))
