"""The operator's commands."""

import json
from typing import TYPE_CHECKING, Any

import click

from closedloop.cli import common
from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from closedloop.wire.client import Client

ACTIONS = ("status", "arm", "disarm", "start", "pause", "resume", "stop", "set", "note")


@click.command()
@click.argument("action", required=False, type=click.Choice(ACTIONS))
@click.argument("words", nargs=-1)
@click.option("--daemon", metavar="ENDPOINT", help="The daemon's console.endpoint, if it is not the default.")
@click.option("--driver", metavar="ENDPOINT", help="The driver's endpoint, if it is not the default.")
@common.keys_option
@common.json_option
def console(
    action: Any, words: tuple[str, ...], daemon: str | None, driver: str | None, keys: str, as_json: bool
) -> None:
    """Send one command, or with none open the live view.

    `set` takes KEY=VALUE, and `note` its text. `disarm` also goes straight to the driver.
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
    elif action is None and not as_json:
        _watch(Client(*endpoints, timeout_s=1.0, keys=keys))
    else:
        _send(Client(*endpoints, keys=keys), action or "status", words, as_json)


def _watch(client: "Client") -> None:
    from closedloop.console.live import is_terminal, watch
    from closedloop.service.children import stop_event

    if not is_terminal():
        raise InputError("the live view needs a terminal; try `closedloop console status`")
    watch(client, stop_event())


def _send(client: "Client", action: Any, words: tuple[str, ...], as_json: bool) -> None:
    from closedloop.wire.client import DeniedError

    if bool(words) != (action in ("set", "note")):
        raise InputError(
            f"`{action}` takes {'no arguments' if words else 'KEY=VALUE' if action == 'set' else 'a text'}"
        )
    pair = action == "set" and len(words) == 2 and "=" not in "".join(words)
    try:
        status = client.command(action, ("=" if pair else " ").join(words).encode(errors="replace").decode())
    except DeniedError as error:
        raise (InputError(str(error)) if action == "set" else error) from None
    if as_json:
        click.echo(status.model_dump_json())
        return
    from closedloop.console.view import lines

    shown = [line.plain.strip() for line in lines(status) if line.plain]
    click.echo("\n".join(shown if action == "status" else shown[:2]))
