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
@click.option("--out", type=common.PATH, required=True, metavar="DIR", help="For result.json, tables and report.html.")
@click.option("--events", multiple=True, metavar="FILE", help="A table of the pulses. Give one for each source.")
@click.option("--atlas", metavar="FILE", help="A table of MNI centroids, or a NIfTI volume.")
@click.option("--connectome", metavar="FILE", help="A structural connectome, for flow.")
@click.option("--rate", type=float, metavar="HZ", help="Of region series whose file does not say.")
@click.option("--start", type=float, metavar="S", help="The time of their first sample, from the pulse.")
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
    """Run a connectivity analysis. Each SOURCE is a person: a session, a recording, epochs or region series.

    \b
    states     the response against iPLV and phase; writes the next protocol
    effective  MVAR connectivity against the TEP, between two conditions
    flow       directed connectivity over time, and its likeness to a connectome
    pathways   modules, states, and which module leads which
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
