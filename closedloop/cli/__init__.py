"""The `closedloop` command. Each subcommand imports what it needs when it runs, so that `--help` is quick."""

import io
import logging
import os
import sys

import click

from closedloop.cli import analyse, bridge, console, live, offline, results, rig, simulate
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.failures import describe_os_error


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="closedloop")
def commands() -> None:
    """Real-time closed-loop TMS-EEG. Research software, not a medical device.

    Where a command takes CONFIG, give the name of a preset or the path of a protocol's TOML file. To see a whole
    session with no hardware, run `closedloop demo`.
    """


for command in (
    live.demo,
    live.run,
    live.driver,
    bridge.bridge,
    live.lab,
    console.console,
    console.web,
    *simulate.COMMANDS,
    *offline.COMMANDS,
    *results.COMMANDS,
    analyse.analyse,
    *rig.COMMANDS,
):
    commands.add_command(command)


def main() -> None:
    # The matrices are small, and idle BLAS threads spin on the cores that the loop needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console's code page may lack ° and µ
    logger = logging.getLogger("closedloop")
    logger.addHandler(logging.StreamHandler())
    logger.setLevel(logging.INFO)
    try:
        commands(prog_name="closedloop")
    except (ClosedLoopError, OSError) as error:
        click.echo(f"error: {describe_os_error(error) if isinstance(error, OSError) else error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
