"""The command that puts an amplifier's own packets on LSL."""

import re
from typing import TYPE_CHECKING, Any

import click

from closedloop.core.errors import InputError

if TYPE_CHECKING:
    from closedloop.bridges.packets import Decoder

BRIDGES = ("neurone", "turbolink")
_OWN_OPTIONS = {"neurone": ("types", "inputs", "unit", "keep_port_b", "join"), "turbolink": ("channels",)}


def _numbers(text: str) -> list[int]:
    """`1-3,41` is 1, 2, 3 and 41."""
    numbers: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*([1-9]\d{0,3})(?:-(\d{1,4}))?\s*", part)
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise InputError(f"--inputs: {part!r} is neither an input's number nor a range such as 1-32")
        numbers += range(int(match[1]), int(match[2] or match[1]) + 1)
    if len(set(numbers)) < len(numbers):
        raise InputError("--inputs lists an input twice")
    return numbers


def _decoder(kind: str, name: str, montage: str, rate: float | None, own: dict[str, Any]) -> "Decoder":
    from closedloop.bridges.neurone import NeurOne
    from closedloop.bridges.turbolink import TurboLink
    from closedloop.sources.montage import check_montage

    for option, value in own.items():
        if value is not None and value is not False and option not in _OWN_OPTIONS[kind]:
            raise InputError(f"--{option.replace('_', '-')} is not an option of {kind}")
    if not name.strip():
        raise InputError("--name is empty")
    if rate is not None and not rate >= 1:  # click lets nan through
        raise InputError("--rate must be a number")
    try:
        check_montage(montage)
    except InputError as error:
        raise InputError(str(error).replace("eeg.montage", "--montage")) from None
    if kind == "turbolink":
        return TurboLink(name, montage, rate_hz=rate, channels=own["channels"])
    types = [part.strip().lower() for part in own["types"].split(",")] if own["types"] else []
    inputs = _numbers(own["inputs"]) if own["inputs"] else []
    return NeurOne(
        name, montage, rate_hz=rate, types=types, inputs=inputs, unit=own["unit"], keep_port_b=own["keep_port_b"]
    )


@click.command()
@click.argument("kind", type=click.Choice(BRIDGES))
@click.option("--port", type=click.IntRange(0, 65535), required=True, help="The UDP port that the amplifier sends to.")
@click.option("--name", required=True, help="The name to give the LSL stream.")
@click.option("--montage", default="", metavar="FILE", help="A file that lists the EEG channels' names in their order.")
@click.option(
    "--address", metavar="IP", help="This computer's address on the amplifier's network. The default is loopback."
)
@click.option(
    "--sender",
    metavar="IP",
    help="Accept packets only from this address. The default is the first sender that is heard.",
)
@click.option(
    "--rate",
    type=click.FloatRange(1, 100_000),
    metavar="HZ",
    help="The sampling rate. By default it is worked out from the packets.",
)
@click.option(
    "--scope",
    type=click.Choice(["machine", "network"]),
    default="machine",
    help="Whether the stream can be seen on this machine only, which is the default, or on the network.",
)
@click.option(
    "--types",
    help="For neurone: the inputs' types, which set their scale. A type is exg-ac, exg-dc, tesla-ac or tesla-dc. "
    "Give one for all inputs, two for the EEG and the EMG, or one for each input, with commas between them. "
    "End with `trigger` if the last channel is one.",
)
@click.option("--inputs", help="For neurone: the inputs that are in use, such as 1-34,41-72.")
@click.option("--unit", type=click.IntRange(0, 10), help="For neurone: which main unit to read, if there are several.")
@click.option(
    "--keep-port-b",
    is_flag=True,
    help="For neurone: read triggers from port B too. Use it if that port carries no sync signal.",
)
@click.option(
    "--join",
    is_flag=True,
    help="For neurone: ask the amplifier at --sender for its start packet, to join a measurement that is running.",
)
@click.option(
    "--channels", type=click.IntRange(1, 1000), help="For turbolink: how many EEG channels each record must have."
)
def bridge(
    kind: str,
    port: int,
    name: str,
    montage: str,
    address: str | None,
    sender: str | None,
    rate: float | None,
    scope: str,
    **own: Any,
) -> None:
    """Turn an amplifier's UDP packets into an LSL stream.

    The argument is the kind of amplifier: Bittium's NeurOne, or Brain Products' TurboLink.

    UDP has no authentication: whoever can reach the port can forge EEG. Give the amplifier a cable of its own.
    """
    from closedloop.bridges.neurone import JOIN_PORT
    from closedloop.bridges.server import LOOPBACK, Server, host_address, listen
    from closedloop.service.children import stop_event
    from closedloop.sources.lsl_config import configure

    stop, decoder = stop_event(), _decoder(kind, name, montage, rate, own)
    address = host_address(LOOPBACK if address is None else address, "--address", any_allowed=True)
    sender = "" if sender is None else host_address(sender, "--sender")
    if own["join"] and not sender:
        raise InputError("--join needs --sender, the amplifier's address")
    if not address.startswith("127."):
        click.echo("warning: UDP has no authentication, so whoever can reach this port can forge EEG", err=True)
    elif sender and not sender.startswith("127."):
        raise InputError(f"{sender} cannot reach loopback; add --address with this computer's address on that network")
    configure(scope)
    with listen(address, port) as udp:
        server = Server(udp, decoder, name, sender, JOIN_PORT if own["join"] else None)
        click.echo(f"listening on UDP {address}:{udp.getsockname()[1]}")
        click.echo(server.run(stop).in_words(), err=True)
