"""Commands that set up and check a rig."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from closedloop.cli import common
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.paths import user_path

if TYPE_CHECKING:
    from closedloop.core.limits import DeviceInfo
    from closedloop.protocol.config import Config
    from closedloop.rig.findings import Finding


def _tell(findings: Iterable["Finding"], as_json: bool) -> list["Finding"]:
    from closedloop.wording import printable

    told = []
    for finding in findings:
        told.append(finding)
        line = f"{finding.verdict:8}{finding.check}{': ' * bool(finding.text)}{finding.text}"
        click.echo(printable(line), err=as_json)
    return told


def _conclude(findings: list["Finding"], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps([finding.model_dump() for finding in findings]))
    if failed := [finding.check for finding in findings if finding.verdict == "failed"]:
        raise ClosedLoopError(f"failed: {', '.join(failed)}")


def _confirm(pulses: int, intensity: float, device: "DeviceInfo") -> None:
    click.echo(
        f"This arms the {device.name} stimulator and fires {pulses} pulses at {intensity:g} {device.intensity_unit}.\n"
        "Take the coil away from every person, and protect your ears.",
        err=True,
    )
    try:
        confirmed = click.prompt("Type 'fire' to go on", default="", show_default=False, err=True).strip() == "fire"
    except click.Abort:
        confirmed = False
    if not confirmed:
        raise ClosedLoopError("not confirmed, so nothing was fired")


def _check_moves(settings: "Config", pulses: int | None) -> "Finding":
    from closedloop.rig.navigator import check_moves

    if pulses or not settings.navigator.present:
        raise InputError("--moves needs navigator.kind, and does not go with --pulses")
    return check_moves(
        settings.navigator, lambda words: click.prompt(f"{words}, and press Enter", "", show_default=False, err=True)
    )


@click.command()
@click.argument("config", required=False)
@click.option(
    "--seconds",
    type=click.FloatRange(2, 300),
    default=10.0,
    help="How long to listen to each stream. The default is 10.",
)
@click.option(
    "--pulses", type=click.IntRange(1, 100), metavar="N", help="Also fire N pulses, to measure the amplifier's delay."
)
@click.option(
    "--moves",
    is_flag=True,
    help="Check only the navigator's units and axes. You are asked to make a few moves with the coil.",
)
@common.out_option
@common.set_option
@common.json_option
def doctor(
    config: str | None,
    seconds: float,
    pulses: int | None,
    moves: bool,
    out: Path | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Check the streams, the driver and this computer, and whether CONFIG fits them.

    Nothing is fired unless you give --pulses. For that, wire the stimulator's trigger output to the amplifier, and
    take the coil away from every person. It asks before it fires, and records the pulses as a short session.
    """
    source = config or common.DEFAULT_PRESET
    settings = common.load(source, assignments)
    if moves:
        _conclude(_tell([_check_moves(settings, pulses)], as_json), as_json)
        return
    from closedloop.rig.delay import measure_delay
    from closedloop.rig.doctor import check_test_dose, describe_driver, examine
    from closedloop.service.children import stop_event

    findings = _tell(examine(settings, seconds, with_protocol=config is not None), as_json)
    if pulses and all(finding.verdict != "failed" for finding in findings):
        device = describe_driver(settings).device
        _confirm(pulses, check_test_dose(settings, device), device)
        delay = measure_delay(source, list(assignments), settings, pulses, common.session_folder(out), stop_event())
        findings += _tell([delay], as_json)
    _conclude(findings, as_json)


@click.command()
@click.option(
    "--intensity",
    type=click.FloatRange(0, min_open=True),
    required=True,
    help="The intensity of the test pulses, in the driver's unit. Keep it low.",
)
@click.option("--driver", metavar="ENDPOINT", help="The driver's address, if it is not the default.")
@common.keys_option
@common.json_option
def conform(intensity: float, driver: str | None, keys: str, as_json: bool) -> None:
    """Check that a running driver keeps the safety rules.

    This fires a few real pulses, so take the coil away from every person. It asks before it fires. No daemon may be
    connected to the driver.
    """
    from closedloop.core.messages import DRIVER_ENDPOINT
    from closedloop.rig import conformance
    from closedloop.rig.doctor import describe_driver

    link = [f"driver.endpoint={json.dumps(driver or DRIVER_ENDPOINT)}", f"driver.keys={json.dumps(keys)}"]
    description = describe_driver(common.load(common.DEFAULT_PRESET, link))
    if description.held:
        raise ClosedLoopError("a daemon is connected to the driver; stop it first")
    pulses = conformance.most_pulses(description.device, intensity)
    if pulses > conformance.PULSES:
        click.echo("Some of the pulses come in patterns that the driver approves.", err=True)
    _confirm(pulses, intensity, description.device)
    _conclude(findings := _tell(conformance.conform(driver or DRIVER_ENDPOINT, intensity, keys), as_json), as_json)
    fired = findings[-1].values["fired"]
    click.echo(f"The stimulator must have fired exactly {fired:g} times. Only you can check that.", err=True)


@click.command()
@click.argument("folder", type=common.PATH)
@click.argument("names", nargs=-1)
def keys(folder: Path, names: tuple[str, ...]) -> None:
    """Make the keys that a console on another computer needs.

    The keys are for ZeroMQ's CURVE encryption. FOLDER gets a folder `rig` for the daemon and the driver, and one more
    for each console that you name in NAMES.
    """
    from closedloop.wire.keys import RIG, make_keys

    for made in make_keys(folder, names):
        use = "stays on this machine, for console.keys" if made.name == RIG else "goes to that console, for --keys"
        click.echo(f"{made} {use}")


@click.command()
@click.argument("preset", default=common.DEFAULT_PRESET)
@click.option(
    "--out",
    type=common.PATH,
    default=Path("protocol.toml"),
    show_default=True,
    metavar="FILE",
    help="The protocol file to write. It must not exist yet.",
)
@common.set_option
def init(preset: str, out: Path, assignments: tuple[str, ...]) -> None:
    """Write a protocol for the rig that is connected.

    This looks at the LSL streams and the driver, and writes a commented protocol that extends PRESET. The default
    PRESET is tep-orientation. It fires nothing, and leaves the dose for you to fill in.
    """
    from closedloop.protocol.loading import preset_names
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.wording import printable

    if out.exists():
        raise InputError(f"{out} exists; choose another --out")
    config = common.load(preset, assignments)
    from closedloop.rig.doctor import find_device
    from closedloop.rig.drafting import draft, placed, unfilled
    from closedloop.rig.looking import look
    from closedloop.rig.pattern_advice import pattern_advice

    rig, given = look(config), parse_overrides(assignments)
    parent = preset if preset in preset_names() else user_path(preset).resolve().as_posix()
    device = find_device(config)
    text = draft(parent, config, rig, given, device)
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_text(text, encoding="utf-8")
    if not placed(rig.stream):
        click.echo("warning: the channels have no 10-05 names; give them with eeg.montage", err=True)
    if device is None:
        click.echo(f"warning: no driver answers at {config.driver.endpoint}, so the dose's unit is not known", err=True)
    click.echo(printable(f"{out} is for {rig.stream.name!r}."))
    unit = device.intensity_unit if device else "the driver's unit"
    until = "the protocol cannot fire"
    if device is None or device.simulated:  # the draft inherits the preset's dose, so that it can be rehearsed
        until = "the simulated coil takes the preset's dose, and so does any driver that counts in V/m"
    for number, key in unfilled(text):
        click.echo(printable(f"Fill in line {number}: {key}, in {unit}. Until then, {until}."))
    for line in pattern_advice(config, device):
        click.echo(printable(line))
    click.echo(
        "Set its [target] and [safety] for your stimulator and your approval, then run `closedloop check` on it."
    )


COMMANDS = (init, doctor, conform, keys)
