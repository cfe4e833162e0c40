"""Commands that need no stream and no driver."""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path

import click

from closedloop.cli import common
from closedloop.core.errors import ClosedLoopError, InputError


@click.command()
@click.argument("source", type=common.PATH)
@click.option("--config", metavar="CONFIG", help="The protocol to use, in place of the session's own.")
@click.option(
    "--verify",
    "verifying",
    is_flag=True,
    help="Check that a session's files are whole, that every pulse was within its limits, and that its decisions come "
    "out the same again.",
)
@common.trust_option
@common.seed_option
@common.out_option
@common.set_option
@common.json_option
def replay(
    source: Path,
    config: str | None,
    verifying: bool,
    trust_code: bool,
    seed: int | None,
    out: Path | None,
    assignments: tuple[str, ...],
    as_json: bool,
) -> None:
    """Run recorded EEG through a protocol again, with the simulated coil.

    SOURCE is a session folder or an EEG recording. A session uses its own protocol unless you give --config.
    """
    from closedloop.offline.rederive import DEPARTED
    from closedloop.offline.replay import replay
    from closedloop.protocol.loading import with_overrides
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.session.header import read_header
    from closedloop.sources.files import is_folder_format

    if verifying:
        if config or assignments or seed is not None:
            raise InputError("--verify uses the session's own protocol and seed; leave out --config, --set and --seed")
        if out:
            replay(source, out=out, trust_code=trust_code)
        _verify(source, trust_code, as_json)
        return
    settings = common.load(config, assignments) if config else None
    if settings is None and assignments and source.is_dir() and not is_folder_format(source):
        settings = with_overrides(read_header(source).settings, parse_overrides(assignments))
    trusted = trust_code or config is not None  # a protocol that the user names is the user's
    own = read_header(source).settings if settings is None and (source / "session.json").is_file() else settings
    units = common.simulated_units(own) if own else None
    watch = partial(common.show_progress, units=units)
    result = replay(source, settings, seed=seed, out=out, watch=watch, trust_code=trusted)
    common.show_result(result.summary, result.folder, as_json, unit=units.intensity if units else "")
    if result.stop_reason == DEPARTED:
        raise ClosedLoopError(result.summary.detail)


def _verify(source: Path, trust_code: bool, as_json: bool) -> None:
    from closedloop.offline.verify import verify
    from closedloop.wording import printable

    verdict = verify(source, trust_code=trust_code)
    sound = "the files are whole and agree, and every pulse was within its limits"
    if as_json:
        click.echo(json.dumps({"ok": verdict.ok, **asdict(verdict)}))
    elif verdict.not_derived:
        click.echo(f"verified: {sound}\nThe decisions were not derived again: {printable(verdict.not_derived)}")
    elif verdict.ok:
        click.echo(f"verified: all {verdict.decisions} decisions are the same, {sound}")
    if not verdict.ok:
        raise ClosedLoopError(f"first difference: {verdict.difference}")


@click.command()
@click.argument("config")
@common.set_option
@common.json_option
def check(config: str, assignments: tuple[str, ...], as_json: bool) -> None:
    """Check a protocol, and say what it will do.

    This needs no hardware. It lists each stage with its dose, pace, number of pulses and duration. With --json, it
    also prints every setting.
    """
    from closedloop.cli.outline import describe_outline
    from closedloop.core.rest import Resources
    from closedloop.protocol.checks import check_protocol, unused_options
    from closedloop.protocol.outline import outline
    from closedloop.protocol.people import check_participant
    from closedloop.session.earlier import with_earlier
    from closedloop.session.resources import read_rest
    from closedloop.sources.montage import check_montage
    from closedloop.wording import printable

    settings = with_earlier(common.load(config, assignments))
    calibration = Path(settings.calibration.file)  # it may be still to be recorded
    rest = read_rest(calibration) if settings.calibration.file and calibration.exists() else None
    for warning in (*check_participant(settings, Resources(rest)), *unused_options(settings)):
        click.echo(printable(f"warning: {warning}"), err=True)
    check_protocol(settings)
    if settings.navigator.present:
        from closedloop.navigators.kinds import make_navigator

        make_navigator(settings.navigator)
    check_montage(settings.eeg.montage)
    whole = outline(settings)
    if as_json:
        click.echo(json.dumps(settings.model_dump(mode="json") | {"outline": whole.model_dump()}))
    else:
        click.echo("\n".join(map(printable, describe_outline(settings, whole))))


@click.command()
@click.argument("source", type=common.PATH)
@common.set_option
@common.json_option
def inspect(source: Path, assignments: tuple[str, ...], as_json: bool) -> None:
    """Describe a recording or a session folder.

    If a recording is not read correctly, use --set with eeg.montage, eeg.unit, eeg.amplifier or eeg.stream.
    """
    from closedloop.core.validation import validate
    from closedloop.offline.survey import describe_survey, survey
    from closedloop.protocol.loading import load_table
    from closedloop.protocol.overrides import parse_overrides
    from closedloop.session.source import open_source
    from closedloop.settings.rig import FileSettings
    from closedloop.wording import describe_summary, printable

    settings = validate(FileSettings, load_table(None, parse_overrides(assignments)))
    recording, session = open_source(source, settings.eeg)
    found = survey(recording)
    if as_json:
        click.echo(
            json.dumps(
                found.model_dump() | {"summary": session.summary.model_dump(exclude={"type"}) if session else None}
            )
        )
    else:
        results = describe_summary(session.summary, session.header.device.intensity_unit) if session else []
        click.echo("\n".join([*map(printable, describe_survey(found)), *results]))


COMMANDS = (replay, check, inspect)
