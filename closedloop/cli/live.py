"""Commands that run in real time."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from closedloop.cli import common
from closedloop.cli.bridge import BRIDGES
from closedloop.core.errors import ClosedLoopError, InputError

if TYPE_CHECKING:
    from closedloop.core.status import Status

EMULATED = ("mtms", "magventure", "magstim", "ttl")


@click.command()
@click.argument("config", required=False)
@click.option(
    "--resume",
    type=common.PATH,
    metavar="DIR",
    help="Continue the interrupted session in this folder. It starts disarmed.",
)
@common.trust_option
@common.participant_option
@common.out_option
@common.set_option
@common.json_option
def run(
    config: str | None,
    resume: Path | None,
    trust_code: bool,
    participant: str | None,
    out: Path | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run one live session.

    This starts the daemon, which reads the EEG from LSL and asks the driver for pulses. It starts disarmed. Arm it and
    steer it with `closedloop console` or `closedloop web`. Without --out, the session is written to a new folder under
    `sessions`.
    """
    from closedloop.service.children import stop_event

    if (config is None) == (resume is None) or (resume and out):
        raise InputError("give a CONFIG, or else --resume DIR alone, which keeps the session's protocol and folder")
    assignments = common.with_participant(assignments, participant)
    stop, folder, restored = stop_event(), resume or common.session_folder(out), None
    if resume:
        from closedloop.session.resume import restore, settings_to_resume

        settings, restored = settings_to_resume(resume, assignments), restore(resume, trust_code=trust_code)
    else:
        settings = common.load(config or "", assignments)
    from closedloop.service.daemon import run_daemon

    if summary := run_daemon(settings, folder, stop, restored):
        common.show_result(summary, folder, as_json, config=settings)


@click.command()
@click.argument("kind")
@click.argument("file", type=common.PATH, required=False)
@click.option(
    "--endpoint",
    metavar="ENDPOINT",
    help="The address to listen at. The default is where the daemon and the consoles look.",
)
@click.option(
    "--new-budget",
    is_flag=True,
    help="Count a real driver's pulses from 0 again, for a new session. Otherwise its count survives a restart.",
)
@common.keys_option
@common.set_option
def driver(kind: str, file: Path | None, endpoint: str | None, assignments: tuple[str, ...], **options: Any) -> None:
    """Run the driver that controls a stimulator.

    KIND is simulated, mtms, magventure, magstim, ttl, or a driver that an installed package has registered. FILE is a
    TOML file with the driver's settings and its [limits]. The driver starts disarmed.
    """
    from closedloop.core.messages import DRIVER_ENDPOINT
    from closedloop.core.plugins import load_plugin
    from closedloop.core.validation import SettingError
    from closedloop.protocol.loading import load_table, naming_file
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.service.children import stop_event

    stop = stop_event()
    overrides = parse_overrides(assignments)
    maker, settings = load_plugin("drivers", kind), load_table(file, overrides)

    def make() -> Any:
        try:
            with naming_file(file, overrides):
                return maker(settings)
        except SettingError as error:
            raise InputError(f"in the settings of the {kind} driver (its FILE, or --set), {error}") from None

    load_plugin("parts", "driver_server")(kind, make, endpoint or DRIVER_ENDPOINT, stop, **options)


@click.command()
@click.argument("config", default=common.DEFAULT_PRESET)
@common.background_option
@click.option(
    "--bridge", type=click.Choice(BRIDGES), help="Emulate this amplifier, and send the EEG through its bridge."
)
@click.option("--device", type=click.Choice(EMULATED), help="Emulate this stimulator, and run its real driver.")
@click.option(
    "--driver-file",
    type=common.PATH,
    metavar="FILE",
    help="Give the driver of --device the [limits] from this file. The ports in the file are not opened.",
)
@common.seed_option
@common.set_option
@common.json_option
def lab(config: str, seed: int | None, assignments: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Run a virtual lab, to rehearse a live session with no hardware.

    It sends a virtual subject's EEG on LSL, and runs the driver of a simulated coil. Then start `closedloop run` with
    the same CONFIG in another terminal.
    """
    from closedloop.core.plugins import load_plugin
    from closedloop.service.children import stop_event
    from closedloop.session.earlier import with_earlier

    def ready(truth: Any) -> None:
        click.echo(
            json.dumps({"truth": truth.model_dump()}) if as_json else f"true orientation: {truth.orientation_deg:.1f}°"
        )

    stop, settings = stop_event(), with_earlier(common.load(config, assignments))
    load_plugin("parts", "lab")(settings, seed=settings.seed_or(seed), stop=stop, ready=ready, **options)


@click.command()
@click.argument("config", default=common.DEFAULT_PRESET)
@common.background_option
@click.option(
    "--no-browser",
    is_flag=True,
    help="Do not open the browser console. The demo then arms the simulated coil itself, and exits when it is done.",
)
@common.participant_option
@common.out_option
@common.seed_option
@common.set_option
@common.json_option
def demo(
    config: str,
    background: Path | None,
    no_browser: bool,
    participant: str | None,
    out: Path | None,
    seed: int | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Show a whole live session with no hardware.

    This starts a virtual lab and the daemon, runs the protocol to its end, and shows the result. The default CONFIG
    is tep-orientation.
    """
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.service.children import stop_event
    from closedloop.service.demo import Demo, shortcuts
    from closedloop.session.header import check_free
    from closedloop.session.reader import load_session

    stop, folder = stop_event(), common.session_folder(out)
    check_free(folder)
    assignments = common.with_participant(assignments, participant)
    changes = [f"{key}={value}" for key, value in shortcuts(config, parse_overrides(assignments), background).items()]
    settings = common.load(config, assignments)
    seed = settings.seed_or(seed)
    processes = Demo(config, [*changes, *assignments], background=background, seed=seed, folder=folder)
    if changes:
        click.echo(f"No person is under this coil, so the demo sets {', '.join(changes)}", err=True)
    click.echo(f"To steer it from another terminal: closedloop console {' '.join(processes.endpoints)}", err=True)
    processes.run(stop, _line_printer(), None if no_browser else _open_console)
    if (folder / "summary.json").exists():
        from closedloop.report.session import write_report

        common.show_result(load_session(folder).summary, folder, as_json, processes.truth, settings)
        click.echo(f"report: {write_report(folder)}", err=True)
    if stop.is_set():
        raise ClosedLoopError("the demo was interrupted")


def _open_console(address: str) -> bool:
    from closedloop.web.browser import open_page

    opened = open_page(address)
    then = "Arm and start it there." if opened else "No browser could be opened, so the demo arms itself."
    click.echo(f"The console is at {address}\n{then}", err=True)
    return opened


def _line_printer() -> Callable[["Status"], None]:
    from closedloop.wording import Units, describe, describe_best, printable

    seen: set[object] = set()
    hold = ""

    def show(status: "Status") -> None:
        nonlocal hold
        if status.waiting_for == "the next target" and not status.hold:
            return  # the estimate would lag its pulse
        estimate = f"; estimate {describe_best(status.best, Units.of(status).intensity)}" if status.best else ""
        news: dict[object, str] = {
            trial.attempt: describe(trial, Units.of(status)) + estimate for trial in status.trials
        }
        news |= {status.calibration: status.calibration} if status.calibration else {}
        news |= {warning: f"warning: {warning}" for warning in status.warnings}
        if status.stage_number:
            news = {
                (
                    "stage",
                    status.stage_number,
                ): f"stage {status.stage_number} of {status.stages}: {status.stage}"
            } | news
        for key in (key for key in news if key not in seen):
            click.echo(printable(news[key]), err=True)
        seen.update(news)
        if status.hold and status.hold != hold:
            click.echo(printable(f"hold: {status.hold}"), err=True)
        hold = status.hold

    return show
