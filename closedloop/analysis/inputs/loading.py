"""Sessions, recordings, MNE's objects and series, each as a person."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import mne
import numpy as np

from closedloop.analysis.inputs import patterns, series
from closedloop.analysis.inputs.events import Events, find_events, read_columns, read_events, sidecar_of
from closedloop.analysis.inputs.kinds import kind_columns, named_rows, pulse_trials
from closedloop.analysis.inputs.person import Person
from closedloop.analysis.inputs.timing import realigned, realigned_trials, sight_trials
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.channels import is_site
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.sizes import WHOLE_FILE_BYTES, check_file
from closedloop.session.as_mne import trial_table
from closedloop.session.reader import Session
from closedloop.session.source import open_source
from closedloop.session.stimuli import is_patterned, stimuli_of
from closedloop.sources.electrodes import behaving_unlike_eeg, leave_out
from closedloop.sources.files.bids import Sidecars, as_listed
from closedloop.sources.files.through_mne import EpochsError, declared_by, from_raw
from closedloop.sources.labelling import resolve
from closedloop.sources.recording import Recording

_ARTEFACT_S = (-0.005, 0.05)  # a neighbouring pulse's
_REST_S = 1.01


def load_people(sources: Sequence[Any], run: Run) -> list[Person]:
    tables = [Path(name) for name in run.settings.events.files]
    if not sources:
        raise InputError("there is no source to analyse")
    if tables and len(tables) != len(sources):
        raise InputError(f"--events: {len(tables)} tables for {len(sources)} sources; give one for each, in order")
    people = [
        _load(sources[at], tables[at] if tables else None, run) for at in run.each("opening", range(len(sources)))
    ]
    if len({person.regions for person in people}) > 1:
        raise InputError("the sources mix electrodes and region series")
    names, bad = [person.name for person in people], run.settings.eeg.bad_channels
    for label in (label for label in bad if not any(person.stream.matches(label) for person in people)):
        people[0].stream.index(label, "eeg.bad_channels")  # refuses it
    return [
        replace(
            person,
            name=person.name if names.count(person.name) == 1 else f"{person.name} ({number})",
            bad=person.bad.union(*map(person.stream.matches, bad)),
        )
        for number, person in enumerate(people, 1)
    ]


def _load(source: Any, table: Path | None, run: Run) -> Person:
    if isinstance(source, mne.io.BaseRaw):
        return _of_recording(from_raw(source, "raw", run.settings.eeg), table, run)
    if isinstance(source, mne.BaseEpochs | mne.Evoked):
        return _with_table(_of_epochs(source, "epochs", run), table, run)
    if not isinstance(source, str | Path | Session):
        raise InputError(
            f"a {type(source).__name__} cannot be a source; for arrays, call the functions in closedloop.analysis"
        )
    path = source.folder if isinstance(source, Session) else Path(source)
    if path.suffix.lower() in series.SUFFIXES and not path.is_dir():
        return _with_table(series.read_series(path, run), table, run)
    try:
        recording, session = open_source(path, run.settings.eeg)
    except EpochsError as error:
        person = _of_epochs(_read_epochs(error.readable.path, run), path.name, run)
        return _with_table(_with_sidecars(person, Sidecars.of(path), run), table, run)
    if session and not table:
        return _of_session(recording, session, run)
    return _of_recording(recording, table or sidecar_of(path) or Sidecars.of(path).events, run)


def _read_epochs(path: Path, run: Run) -> Any:
    check_file(path, WHOLE_FILE_BYTES)
    try:
        if path.suffix.lower() == ".set":
            return mne.read_epochs_eeglab(path, verbose="error")
        with suppress(ValueError):  # it may be an average
            return mne.read_epochs(path, verbose="error")
        first, *others = mne.read_evokeds(path, verbose="error")
        if others:
            run.warn(f"{path.name} holds {1 + len(others)} averages, of which only {first.comment!r} is analysed")
        return first
    except Exception as error:  # MNE raises every kind on a damaged file
        raise InputError(f"cannot read {path} as epochs: {error}") from None


def _of_epochs(epochs: Any, name: str, run: Run) -> Person:
    stream, scale = resolve(declared_by(epochs.info, name), run.settings.eeg)
    with mne.use_log_level("error"):
        data = epochs.get_data(picks="all").reshape(-1, len(stream.channels), len(epochs.times))
    if any(map(is_site, stream.channels)):  # otherwise they may be regions, which differ widely in size
        pieces = [trial.T * scale for trial in data[:: 1 + len(data) // 10]]
        stream = leave_out(stream, behaving_unlike_eeg(stream, pieces), run.settings.eeg.kinds)
    regions = not stream.of_kind("eeg")
    stream = stream.with_kinds(dict.fromkeys(stream.of_kind("other"), "eeg")) if regions else stream
    person = Person.of_array(name, (data * scale[:, None]).astype(np.float32), stream, epochs.times[0], regions=regions)
    columns = {}
    if isinstance(epochs, mne.BaseEpochs):
        names = {code: text for text, code in epochs.event_id.items()}
        marks = np.array([names.get(code, "") for code in epochs.events[:, 2]], str)
        columns = {"marker": marks}
        columns |= {} if epochs.metadata is None else _of_frame(epochs.metadata)
    return replace(person, columns=columns, bad=frozenset(map(epochs.ch_names.index, epochs.info["bads"])))


def _with_sidecars(person: Person, sidecars: Sidecars, run: Run) -> Person:
    """The kinds and the bad channels that a data set's `channels.tsv` gives its epochs."""
    rows = sidecars.rows_for(person.stream.name, person.stream.channels)
    stream, bad = as_listed(person.stream, person.bad, rows, run.settings.eeg)
    return person if person.regions else replace(person, stream=stream, bad=bad)


def _of_frame(frame: Any) -> dict[str, Array]:
    return {
        str(name).lower(): column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind in "fiub"
        else np.array([str(value) if known else "" for value, known in zip(column, column.notna(), strict=True)], str)
        for name, column in frame.items()
    }


def _with_table(person: Person, table: Path | None, run: Run) -> Person:
    columns = read_columns(table) if table else {}
    if wrong := [len(values) for values in columns.values() if len(values) != len(person.reach)]:
        raise InputError(f"{table} has {wrong[0]} rows for the {len(person.reach)} trials of {person.name}")
    person = replace(person, columns=person.columns | columns)
    if (patterned := patterns.listed_patterns(person.columns)) is not None:
        person = person.only(patterns.singles(patterned, run, person.name))
    if run.settings.events.marker and kind_columns(person.columns):
        person = person.only(named_rows(person.columns, run, person.name))
    elif (texts := kind_columns(person.columns).get("marker")) is not None and len(set(texts)) > 1:
        person = person.only(pulse_trials(texts, sight_trials(person).seen, run, person.name))
    return realigned_trials(person, run)


def _of_session(recording: Recording, session: Session, run: Run) -> Person:
    given = [trial for trial in session.trials if trial.given]
    stream = recording.stream.with_kinds({at: kind for at, kind in enumerate(session.stream.kinds) if kind != "eeg"})
    recording = replace(recording, stream=stream.replace(name=session.folder.resolve().name))
    events = Events(np.array([trial.onset for trial in given]), _of_frame(trial_table(session, given)))
    beside_s = [each.onset for trial in given for each in stimuli_of(trial) if each.role != "pulse"]
    if beside_s:
        events = replace(events, unanalysed_s=np.array(beside_s)).single(run, recording.stream.name)
        given = [trial for trial in given if not is_patterned(trial)]
    if run.settings.events.marker:
        run.warn(f"{recording.stream.name} is a session, which knows its pulses, so events.marker is not used")
    if given and session.header.mode != "replay":  # a replay's artefacts belong to other pulses than its own
        recording, events = realigned(recording, events, run, confirmed=True)
    person = _around(recording, events).only(_usable(session, given, run)) if given else _at_rest(recording)
    bad = frozenset(at for at, label in enumerate(session.stream.channels) if label in session.bad_channels)
    return replace(person, bad=bad, protocol=None if session.header.device.simulated else session.header.settings)


def _usable(session: Session, given: list[Trial], run: Run) -> Array:
    """The others still count as pulses, whose artefacts their neighbours must avoid."""
    last = {trial.attempt for stage in session.stages for trial in session.given_in(stage.number)}
    delivered = np.array([trial.status == "delivered" for trial in given])
    wanted = np.array([trial.attempt in last and not trial.excluded for trial in given])
    if count := np.count_nonzero(delivered & ~wanted):
        run.warn(
            f"{session.folder.resolve().name}: {count} trial(s) that the operator left out or repeated are not used"
        )
    return np.asarray(delivered & wanted)


def _of_recording(recording: Recording, table: Path | None, run: Run) -> Person:
    events = read_events(table, recording, run) if table else find_events(recording, run)
    if events is None:
        return _at_rest(recording)
    return _around(*realigned(recording, events.single(run, recording.stream.name), run))


def _around(recording: Recording, events: Events, *, pulsed: bool = True) -> Person:
    rate_hz = recording.stream.rate_hz
    zeros = np.round(events.onsets_s * rate_hz).astype(int)
    edges = np.array([0, *recording.gaps, recording.samples])
    after = np.clip(np.searchsorted(edges, zeros, "right"), 1, len(edges) - 1)
    first, last = edges[after - 1], edges[after] - 1
    for start, stop in np.round(np.multiply(recording.spoilt_s, rate_hz)).astype(int):
        first, last = (
            np.where(zeros >= start, np.maximum(first, stop), first),
            np.where(zeros < stop, np.minimum(last, start - 1), last),
        )
    if pulsed:
        pulses = np.r_[-np.inf, np.unique(np.r_[zeros, np.round(events.unanalysed_s * rate_hz)]), np.inf]
        own = np.searchsorted(pulses, zeros)
        first = np.maximum(first, pulses[own - 1] + round(_ARTEFACT_S[1] * rate_hz)).astype(int)
        last = np.minimum(last, pulses[own + 1] + round(_ARTEFACT_S[0] * rate_hz)).astype(int)

    def read(trial: int, start: int, stop: int) -> Array:
        return recording.read(int(zeros[trial] + start), int(zeros[trial] + stop)).T

    reach = np.c_[first, last] - zeros[:, None]
    return Person(
        recording.stream.name,
        recording.stream,
        read,
        reach,
        events.columns,
        continuous=pulsed,
        pulsed=pulsed,
        bad=recording.bad,
    )


def _at_rest(recording: Recording) -> Person:
    """With no pulse, it is cut into windows."""
    ends_s = np.arange(_REST_S, recording.samples / recording.stream.rate_hz, _REST_S)
    return _around(recording, Events(ends_s, {}), pulsed=False)


def as_windows(person: Person) -> Person:
    """One long series, cut likewise."""
    first, last = person.reach[0].tolist()
    whole = Recording(
        person.stream, last + 1 - first, lambda start, stop: person.read(0, first + start, first + stop).T
    )
    return replace(_at_rest(whole), name=person.name, regions=person.regions, bad=person.bad)
