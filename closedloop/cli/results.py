"""Commands that turn a session into something to keep."""

from pathlib import Path

import click

from closedloop.cli import common


@click.command()
@click.argument("session", type=common.PATH)
@click.option("--out", type=common.PATH, metavar="FILE", help="Where to write it, if not in the session's folder.")
def report(session: Path, out: Path | None) -> None:
    """Write a session's report.html, one file that needs no internet."""
    from closedloop.report.session import write_report

    click.echo(write_report(session, out))


@click.command()
@click.argument("source", metavar="SESSION", type=common.PATH)
@click.option("--bids", "root", type=common.PATH, required=True, metavar="DIR", help="A new or an existing data set.")
@click.option("--subject", metavar="LABEL", help="The default is the session's participant, else 01.")
@click.option("--session", metavar="LABEL", help="The BIDS session, if the data set has them.")
@click.option("--task", metavar="LABEL", help="The default is the protocol's name.")
def export(source: Path, root: Path, subject: str | None, session: str | None, task: str | None) -> None:
    """Write a session as EEG-BIDS. Nothing is overwritten: it becomes the subject's next run."""
    from closedloop.session.bids import export_bids

    click.echo(export_bids(source, root, subject=subject, session=session, task=task))


COMMANDS = (report, export)
