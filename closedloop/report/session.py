"""A session's report."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.paths import user_path
from closedloop.core.records import Event
from closedloop.measures.tep.settings import TepSettings
from closedloop.report import coil, numbers, patterns, plot, plugins, recruitment, responses, search, states
from closedloop.report.evoked import Evoked
from closedloop.report.methods import has_virtual_subject, methods
from closedloop.report.page import OPEN_ROWS, Section, Table, settings_table, write_page
from closedloop.session.reader import Session, load_session
from closedloop.stages.prose import in_hz
from closedloop.wording import EARLY_ENDINGS, describe_calibration, describe_ending, describe_summary, findings

_CUTTING = ("stopped", "budget", "fault", "bad_input", "source_ended")


def write_report(source: str | Path, out: str | Path | None = None) -> Path:
    """Write a session's report, as one HTML file that needs no internet. The session need not have ended.

    Args:
        source: The session's folder.
        out: The file to write, whose name must end in `.html`. By default it is `report.html` in that folder. A file of
            that name is replaced.

    Returns:
        The path of the report.

    Raises:
        InputError: The folder cannot be opened as a session, or the file cannot be written.
    """
    if out and Path(out).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{out} does not end in .html")
    session = load_session(source)
    evoked = Evoked(session)
    evoked.catch_up(session, ended=True)
    sections = [
        _result(session),
        patterns.section(session),
        numbers.section(session),
        _responses(session, evoked),
        _states(session),
        coil.section(session),
        _rejections(session),
        _timing(session),
        _log("Safety events", session, "armed", "disarmed", "denied", "warning", "hold", "gap"),
        _log("Stages, commands and notes", session, "stage", "operator", "note", "info"),
        Section("Methods", methods(session)),
        _settings(session),
    ]
    title = f"{session.header.settings.name}, {session.header.started.replace('T', ' ').replace('+00:00', ' UTC')}"
    return write_page(user_path(out or session.folder / "report.html"), title, list(_alerts(session)), sections)


def _alerts(session: Session) -> Iterator[str]:
    summary = session.summary
    if summary.stop_reason == "interrupted":
        yield "This session has no end: it was interrupted, or is still running. This is what it had recorded."
    if summary.stop_reason in EARLY_ENDINGS:
        yield f"The session {describe_ending(summary)}."
    if label := _cut_off(session):
        yield f"The session ended during {label}, which was cut off: {describe_ending(summary)}."
    if session.header.device.simulated:
        yield "The coil was simulated: no pulse reached a person."
    elif session.header.device.emulated:
        yield (
            f"The coil was simulated: the {session.header.device.name} driver ran on an emulator of its stimulator, "
            "and no pulse reached a person."
        )
    if has_virtual_subject(session.header):
        yield "The EEG was simulated: it came from a virtual subject, and not from a person."
    if summary.best and not summary.best.reliable:
        yield f"The estimate is not reliable: {summary.best.doubt}."
    if unconfirmed := sum(trial.pulses for trial in session.trials if trial.status == "unconfirmed"):
        yield f"Pulses that were not confirmed, and count as given: {unconfirmed}."


def _cut_off(session: Session) -> str:
    """The label of the stage that the session's end did not let finish, or an empty string."""
    begun = [int(event.text.partition(" ")[0]) for event in session.events if event.kind == "stage"]
    if (
        not begun
        or session.summary.stop_reason not in _CUTTING
        or session.summary.stages[begun[-1] - 1].outcome != "cut off"
    ):
        return ""
    return session.stages[begun[-1] - 1].label


def _result(session: Session) -> Section:
    figures = {
        **search.figures(session),
        plugins.CAPTION: plugins.values(session),
        recruitment.CAPTION: recruitment.curves(session),
    }
    summary, unit = session.summary, session.header.device.intensity_unit
    found = findings(summary.best, summary.threshold, unit)
    lines = describe_summary(summary, unit, responses=False)
    return Section("Result", lines, figures, findings=found, ratios=patterns.ratios(session))


def _responses(session: Session, evoked: Evoked) -> Section:
    bands = " or ".join(dict.fromkeys(in_hz(stage.table(TepSettings).band_hz) for stage in evoked.stages.values()))
    figures = {
        "TEPs by condition. The grey stretch is interpolated, and green marks what is measured.": (
            responses.by_condition(session, evoked)
        ),
        "The average TEP in every good channel.": responses.all_channels(session, evoked),
        "Its topography.": responses.topography(session, evoked),
        "MEPs by condition.": responses.mep_sizes(session),
        "The last MEPs, with the measured window.": responses.latest_meps(session, evoked),
    }
    said = (
        f"Accepted trials, filtered at {bands} and referred to the average. Decay and muscle "
        "artefacts are left in, so that they can be seen."
    )
    return Section("Responses", [said] * bool(evoked.counts), figures)


def _states(session: Session) -> Section:
    figures = {
        "The phases that were hit, estimated afterwards.": states.phases_hit(session),
        "The gated values at each pulse.": states.levels_at_pulses(session),
    }
    section = Section("Brain state", figures=figures)
    if session.calibration and (text := describe_calibration(session.calibration)):
        section.paragraphs.append(f"Calibration: {text}.")
    patterned = any(trial.pattern for trial in session.trials)
    if rows := [list(dict(hit).values()) for hit in session.summary.phase]:
        columns = ["condition", "trials" if patterned else "pulses", "mean phase, °", "locking", "mean error, °"]
        section.tables.append(Table(columns, rows))
    return section


def _rejections(session: Session) -> Section:
    lost = [trial for trial in session.trials if not trial.accepted]
    section = Section("Rejections", [f"{len(lost)} of {len(session.trials)} attempts were not used."])
    if lost:
        # Reasons that differ only in a number are one kind.
        kinds = Counter((trial.status, re.sub(r"(?<![\w.])\d[\d.]*", "…", trial.reason)) for trial in lost)
        rows = [[trial.attempt, f"{trial.onset:.1f}", trial.status, trial.reason] for trial in lost]
        section.tables += [
            Table(["attempts", "status", "reason"], [[count, *kind] for kind, count in kinds.most_common()]),
            Table(["attempt", "time, s", "status", "reason"], rows, "Each of them"),
        ]
    if session.bad_channels:
        section.tables.append(Table(["bad channel", "reason"], list(session.bad_channels.items())))
    return section


def _timing(session: Session) -> Section:
    given = [trial for trial in session.trials if trial.given]
    if not given:
        return Section("Timing", ["No pulse was given."])
    onsets = np.array([trial.onset for trial in given])
    series = {
        "interval, s": np.r_[np.nan, np.diff(onsets)],
        "firing, ms": np.array([trial.fire_error_ms for trial in given], float),
        "recording, ms": np.array([trial.onset_lag_ms for trial in given], float),
    }
    series = {name: values for name, values in series.items() if np.isfinite(values).any()}
    rows = [[name, *np.nanpercentile(values, [0, 50, 99, 100]).round(3).tolist()] for name, values in series.items()]
    sources = ", ".join(f"{name} ({count})" for name, count in Counter(trial.onset_source for trial in given).items())
    late = sum(trial.reason.startswith("late") for trial in session.trials)
    plots = [(name, [plot.dots(onsets, values.round(3), size=6)]) for name, values in series.items()]
    caption = "How late each pulse fired, and how late the recording shows it against the driver's time."
    said = [f"Pulse times come from: {sources}. Commands that came too late, and fired nothing: {late}."]
    if any(trial.pattern for trial in given):
        said.append("A pattern counts once here. Intervals are between test pulses; firing is the first pulse's.")
    return Section(
        "Timing",
        said,
        {caption: plot.stacked(plots, "time, s", meta="wide", height=480) if plots else None},
        [Table(["", "least", "median", "99th percentile", "most"], rows)] if rows else [],
    )


def _log(title: str, session: Session, *kinds: str) -> Section:
    events: list[Event] = [event for event in session.events if event.kind in kinds]
    rows = [[f"{event.onset:.1f}", event.kind, event.text] for event in events]
    if not rows:
        return Section(title, ["None."])
    return Section(
        title, tables=[Table(["time, s", "kind", ""], rows, f"{len(rows)} events" * (len(rows) > OPEN_ROWS))]
    )


def _settings(session: Session) -> Section:
    header, stream = session.header, session.stream
    facts = [
        f"{stream.name}: {len(stream.channels)} channels at {stream.rate_hz:g} Hz.",
        f"Mode {header.mode}, seed {header.seed}.",
    ]
    tables = [
        Table(["software", "version"], list(header.versions.items())),
        settings_table(header.settings.model_dump(mode="json"), "Settings at the start"),
        settings_table(header.device.model_dump(mode="json"), "The driver"),
    ]
    return Section("Settings and versions", facts, tables=tables)
