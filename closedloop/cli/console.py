"""The operator's commands."""

import json
import re
from typing import TYPE_CHECKING, Any

import click

from closedloop.cli import common
from closedloop.cli.tep import print_teps
from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from closedloop.wire.client import Client

ACTIONS: tuple[str, ...] = ("status", "arm", "disarm", "start", "pause", "resume", "stop", "set", "note", "bad", "good")
ACTIONS += ("pulse", "target", "accept", "skip", "repeat", "calibrate", "exclude", "include", "tep", "channels")
ACTIONS += ("mark", "placed", "decline", "range")
_TAKES = {"set": "KEY=VALUE", "note": "a text", "bad": "a channel", "good": "a channel"}
_TAKES |= {"target": "KEY=VALUE ...", **dict.fromkeys(("exclude", "include"), "a trial's number and a reason")}
_MAY_TAKE = ("pulse", "repeat", "placed", "decline", "range")
daemon_option = click.option(
    "--daemon", metavar="ENDPOINT", help="The daemon's address, if its console.endpoint is not the default."
)
driver_option = click.option("--driver", metavar="ENDPOINT", help="The driver's address, if it is not the default.")


class _Console(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """After `range`, -90 is an angle. `ignore_unknown_options` would let a mistyped option pass too."""
        first = args.index("range") if "range" in args else len(args)
        angles = [f" {word}" if re.match(r"-\.?\d", word) else word for word in args[first:]]
        return super().parse_args(ctx, [*args[:first], *angles])


@click.command(cls=_Console)
@click.argument("action", metavar="[ACTION]", required=False, type=click.Choice(ACTIONS))
@click.argument("words", nargs=-1)
@daemon_option
@driver_option
@common.keys_option
@common.json_option
def console(
    action: Any, words: tuple[str, ...], daemon: str | None, driver: str | None, keys: str, as_json: bool
) -> None:
    """Watch and steer a running session from the terminal.

    With no ACTION, this opens the live view. With an ACTION, it sends that one command and prints the result.

    \b
    In any session:
      status                show the state, the dose and the signal
      arm                   allow pulses
      disarm                forbid pulses; this also goes straight to the driver
      start                 begin the first stage
      pause, resume         interrupt the session, and go on; resume also ends a hold
      stop                  end the session
      set KEY=VALUE         change one of the settings that may change in a run
      note TEXT             add a note to the record
      bad CHANNEL           leave a channel out
      good CHANNEL          use a channel again
      channels              grade each EEG channel by its noise, mains hum and offset
      tep                   print the size of the average TEP at each target; it takes
                            reference=CHANNEL, cut_ms=FROM,TO and last=COUNT
      skip                  end the present stage early
      repeat [STAGE]        run a stage again
      calibrate             record the calibration again
      exclude TRIAL REASON  leave a trial out
      include TRIAL REASON  take an excluded trial back

    \b
    In a manual stage:
      pulse [COUNT]         give one pulse, or several
      target KEY=VALUE ...  change the target
      accept                keep the present target, and end the stage

    \b
    With a coil that is moved by hand:
      mark                  take the coil's present pose as the starting pose
      placed [NUMBER]       confirm that the coil is at the target that was asked for
      decline [NUMBER]      ask a search for another target
      range [FROM TO]       limit the orientations that a search may ask for
    """
    from closedloop.core.messages import CONSOLE_ENDPOINT, DRIVER_ENDPOINT
    from closedloop.wire.client import Client

    endpoints = (daemon or CONSOLE_ENDPOINT, driver or DRIVER_ENDPOINT)
    if action == "disarm":
        confirmed = Client(*endpoints, keys=keys).disarm()
        click.echo(
            json.dumps({"armed": False, "confirmed": confirmed})
            if as_json
            else f"disarmed the {' and the '.join(confirmed)}"
        )
    elif action == "tep":
        print_teps(Client(*endpoints, keys=keys), words, as_json)
    elif action is None and not as_json:
        _watch(Client(*endpoints, timeout_s=1.0, keys=keys))
    else:
        _send(Client(*endpoints, keys=keys), action or "status", words, as_json)


@click.command()
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=0,
    help="The port to serve on, on loopback. The default is any free port.",
)
@click.option("--no-browser", is_flag=True, help="Print the page's address, but do not open a browser.")
@daemon_option
@driver_option
@common.keys_option
def web(port: int, no_browser: bool, daemon: str | None, driver: str | None, keys: str) -> None:
    """Watch and steer a running session from a browser.

    This serves the console's page on this computer, and opens it. The page's address holds a secret token, which is
    new each time.
    """
    from closedloop.core.endpoints import check_endpoint
    from closedloop.core.messages import CONSOLE_ENDPOINT, DRIVER_ENDPOINT
    from closedloop.service.children import stop_event

    stop, endpoints = stop_event(), (daemon or CONSOLE_ENDPOINT, driver or DRIVER_ENDPOINT)
    for endpoint in endpoints:
        check_endpoint(endpoint, keys=bool(keys))
    from closedloop.web.browser import open_page
    from closedloop.web.server import serve
    from closedloop.wire.client import Client

    def ready(address: str) -> None:
        click.echo(address)
        if not no_browser and not open_page(address):
            click.echo("no browser could be opened; open that address yourself", err=True)

    serve(Client(*endpoints, timeout_s=1.0, keys=keys), port, stop, ready)


def _watch(client: "Client") -> None:
    from closedloop.console.live import is_terminal, watch
    from closedloop.service.children import stop_event

    if not is_terminal():
        raise InputError("the live view needs a terminal; try `closedloop console status`")
    watch(client, stop_event())


def _show_grades(client: "Client", as_json: bool) -> None:
    from dataclasses import asdict

    from closedloop.console.channels import table

    grades = client.channels()
    click.echo(json.dumps({"channels": [asdict(each) for each in grades]}) if as_json else table(grades))


def _send(client: "Client", action: Any, words: tuple[str, ...], as_json: bool) -> None:
    from closedloop.wire.client import DeniedError

    if bool(words) != (action in _TAKES) and action not in _MAY_TAKE:
        raise InputError(f"`{action}` takes {_TAKES.get(action, 'no arguments')}")
    if action == "channels":
        _show_grades(client, as_json)
        return
    pair = action == "set" and len(words) == 2 and "=" not in "".join(words)
    words = tuple(word.strip() for word in words) if action == "range" else words
    try:
        status = client.command(action, ("=" if pair else " ").join(words).encode(errors="replace").decode())
    except DeniedError as error:
        raise (InputError(str(error)) if action in (*_TAKES, "range") else error) from None
    if as_json:
        click.echo(status.model_dump_json())
        return
    from closedloop.console.view import headlines, lines

    shown = lines(status) if action == "status" else headlines(status)
    click.echo("\n".join(line.plain.strip() for line in shown if line.plain))
