"""Commands that turn a session into something to keep."""

from pathlib import Path

import click

from closedloop.cli import common


@click.command()
@click.argument("session", type=common.PATH)
@click.option(
    "--out",
    type=common.PATH,
    metavar="FILE",
    help="The file to write. The default is report.html in the session's folder.",
)
def report(session: Path, out: Path | None) -> None:
    """Write a report of a session, with figures and a methods text.

    SESSION is the session's folder. The report is one HTML file, which opens with no internet connection.
    """
    from closedloop.report.session import write_report

    click.echo(write_report(session, out))


@click.command()
@click.argument("source", metavar="SESSION", type=common.PATH)
@click.option(
    "--bids",
    "root",
    type=common.PATH,
    required=True,
    metavar="DIR",
    help="The folder of a new or an existing BIDS data set.",
)
@click.option(
    "--subject",
    metavar="LABEL",
    help="The BIDS subject. The default is the session's participant code, or 01 if it has none.",
)
@click.option("--session", metavar="LABEL", help="The BIDS session, if the data set is divided into sessions.")
@click.option("--task", metavar="LABEL", help="The BIDS task. The default is the protocol's name.")
def export(source: Path, root: Path, subject: str | None, session: str | None, task: str | None) -> None:
    """Export a session as EEG-BIDS.

    SESSION is the session's folder. Nothing is overwritten: if the subject has runs already, this becomes the next.
    """
    from closedloop.session.bids import export_bids

    click.echo(export_bids(source, root, subject=subject, session=session, task=task))


COMMANDS = (report, export)
