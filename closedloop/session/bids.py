"""A session as EEG-BIDS."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

import mne
import mne_bids

from closedloop.core.errors import InputError
from closedloop.core.failures import system_reason
from closedloop.core.paths import user_path
from closedloop.core.records import Trial
from closedloop.session import brainvision, table
from closedloop.session.as_mne import to_raw, trial_table
from closedloop.session.columns import describe_column
from closedloop.session.reader import Session, load_session
from closedloop.session.stimuli import stimuli_of

_OWN_COLUMNS: dict[str, dict[str, Any]] = {
    "sample": {"Description": "The event's sample, from 0."},
    "trial_type": {
        "Description": "What happened.",
        "Levels": {
            "pulse": "A pulse that was given, or may have been. Of a pair, a burst or a train, the test pulse.",
            "conditioning": "Another pulse of that attempt's pair, burst or train.",
            "nerve": "That attempt's trigger to a nerve stimulator.",
            "refused": "An attempt at which nothing fired.",
            "stage": "The start of a stage of the protocol.",
            "note": "A note by the operator.",
            "marker": "A marker from another program.",
            "BAD_gap": "Samples are missing here; onsets count only those that were recorded.",
        },
    },
    "text": {"Description": "The stage, the note, the marker, or the length of the gap."},
}


def export_bids(
    source: str | Path,
    root: str | Path,
    *,
    subject: str | None = None,
    session: str | None = None,
    task: str | None = None,
) -> Path:
    """Add a session to an EEG-BIDS data set, as the next run of its subject and task.

    The session's settings, its summary and any second stream are copied to `sourcedata`.

    Args:
        source: The session's folder.
        root: The data set's folder. It is made if it does not exist.
        subject: The BIDS subject, in letters and digits. By default it is the session's `participant`, or else `01`.
        session: The BIDS session, in letters and digits. By default the data set has no such level.
        task: The BIDS task, in letters and digits. By default it is made from the protocol's `name`.

    Returns:
        The path of the new run's BrainVision header (`.vhdr`).

    Raises:
        InputError: A label is not valid, the data set holds this session already, or `root` cannot be written.
    """
    recorded = load_session(source)
    if subject is None:
        subject = _subject_of(recorded.header.settings.participant.strip())
    path = _next_run(recorded, user_path(root), subject, session, task)
    raw = to_raw(recorded).set_annotations(None).set_montage(None)  # a template's positions are no measurement
    try:
        with mne.use_log_level("error"):
            mne_bids.write_raw_bids(raw, path, events=None, verbose="error")
        # The samples were copied as they are, so the header still has the amplifier's labels.
        named = recorded.stream.replace(channels=tuple(raw.ch_names))
        path.fpath.write_text(brainvision.header_text(named, path.fpath.stem), encoding="utf-8")
        _write_events(recorded, path)
        _describe_recording(recorded, path, raw.ch_names)
        _keep_source(recorded, path)
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"cannot write BIDS in {root}: {system_reason(error)}") from None
    return Path(path.fpath)


def _subject_of(participant: str) -> str:
    """Nothing is dropped from a code, since `1-12` and `11-2` would become one person."""
    if not re.fullmatch(r"[A-Za-z0-9]*", participant.removeprefix("sub-")):
        raise InputError(
            f"a BIDS subject has only letters and digits, unlike the participant {participant!r}; give --subject"
        )
    return participant or "01"


def _next_run(recorded: Session, root: Path, subject: str, session: str | None, task: str | None) -> Any:
    task = task or re.sub(r"[^A-Za-z0-9]", "", recorded.header.settings.name) or "tms"
    labels = {
        "subject": subject.removeprefix("sub-"),
        "session": session and session.removeprefix("ses-"),
        "task": task,
    }
    for name, label in labels.items():
        if label is not None and not re.fullmatch(r"[A-Za-z0-9]+", label):
            raise InputError(f"a BIDS {name} has only letters and digits, unlike {label!r}")
    path = mne_bids.BIDSPath(**labels, run=1, datatype="eeg", suffix="eeg", extension=".vhdr", root=root)
    while path.fpath.exists():
        if _source_folder(path).is_dir() and _is_same(recorded, path):
            raise InputError(f"{recorded.folder} is in this data set already, as {path.basename}")
        path.update(run=int(path.run) + 1)
    return path


def _source_folder(path: Any) -> Path:
    return Path(path.root, "sourcedata", path.basename.removesuffix("_eeg.vhdr"))


def _is_same(recorded: Session, path: Any) -> bool:
    own, other = (folder / "session.json" for folder in (recorded.folder, _source_folder(path)))
    return own.read_bytes() == other.read_bytes() and path.fpath.with_suffix(".eeg").stat().st_size == (
        (recorded.folder / "eeg.eeg").stat().st_size
    )


def _keep_source(recorded: Session, path: Any) -> None:
    """The settings, and a second stream: it has a clock of its own, and so no place in the EEG's file."""
    folder = _source_folder(path)
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("session.json", "summary.json", "calibration.json", "emg.vhdr", "emg.vmrk", "emg.eeg"):
        if (recorded.folder / name).exists():
            shutil.copyfile(recorded.folder / name, folder / name)


def _rows_of(trial: Trial, row: dict[str, Any]) -> list[dict[str, Any]]:
    """What was measured stands only in the test pulse's row, so that no response counts twice."""
    if not trial.given:
        return [row | {"trial_type": "refused"}]
    shared = {name: row[name] for name in ("status", "attempt", "stage", "take", "condition", "sham") if name in row}
    return [
        (row if each.role == "pulse" else shared | dict(each.target or ()))
        | {"onset": each.onset, "trial_type": each.role, "pulse_number": each.number}
        for each in stimuli_of(trial)
    ]


def _write_events(recorded: Session, path: Any) -> None:
    trials = trial_table(recorded, recorded.trials)
    listed = zip(recorded.trials, trials.to_dict("records"), strict=True)
    rows = [row for trial, own in listed for row in _rows_of(trial, own)]
    rows += [{"onset": onset, "trial_type": "marker", "text": text} for onset, text in recorded.markers]
    rows += [
        {"onset": event.onset, "trial_type": "BAD_gap" if event.kind == "gap" else event.kind, "text": event.text}
        for event in recorded.events
        if event.kind in ("stage", "note", "gap")
    ]
    sidecar = _OWN_COLUMNS | {name: describe_column(name, recorded.stages) for name in trials.columns[1:]}
    if "pulses" in sidecar:
        sidecar["pulse_number"] = {"Description": "The number of this pulse within its trial, from 1."}
    sidecar["intensity"]["Units"] = recorded.header.device.intensity_unit
    columns, lines = ["onset", "duration", *sidecar], []
    for row in sorted(rows, key=lambda row: row["onset"]):
        row |= {"duration": 0, "sample": round(row["onset"] * recorded.stream.rate_hz)}
        lines.append("\t".join(table.cell(row.get(column)) for column in columns))
    events = path.copy().update(suffix="events", extension=".tsv").fpath
    events.write_text("\n".join(["\t".join(columns), *lines, ""]), encoding="utf-8", newline="\n")
    events.with_suffix(".json").write_text(json.dumps(sidecar, indent=2) + "\n", encoding="utf-8")


def _describe_recording(recorded: Session, path: Any, names: list[str]) -> None:
    header, settings = recorded.header, recorded.header.settings
    simulated = " The pulses were simulated." * (header.device.simulated or header.device.emulated)
    entries = {
        "TaskDescription": f"Closed-loop TMS with the protocol {settings.name!r}, through the "
        f"{header.device.name} driver: {', '.join(stage.title for stage in settings.stages)}.{simulated}",
        "SoftwareVersions": f"closedloop {header.versions.get('closedloop', '')}".strip(),
    }
    mne_bids.update_sidecar_json(path.copy().update(extension=".json"), entries, verbose="error")
    bad = {name: recorded.bad_channels.get(own) for name, own in zip(names, recorded.stream.channels, strict=True)}
    if bad := {name: reason for name, reason in bad.items() if reason}:
        mne_bids.mark_channels(path, ch_names=list(bad), status="bad", descriptions=list(bad.values()), verbose="error")
