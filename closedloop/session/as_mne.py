"""A session as MNE's objects."""

from pathlib import Path
from typing import Any, Protocol

import mne
import numpy as np
import pandas as pd

from closedloop.core.channels import Stream, standard_name
from closedloop.core.errors import InputError
from closedloop.core.records import Event, Trial
from closedloop.dsp.head import MONTAGE
from closedloop.session import table
from closedloop.session.stimuli import is_patterned, stimuli_of

_TYPES = {"trigger": "stim", "other": "misc"}


class Recorded(Protocol):
    """What is read here of a `Session`, whose own methods call this module."""

    @property
    def folder(self) -> Path: ...
    @property
    def samples(self) -> int: ...
    @property
    def stream(self) -> Stream: ...
    @property
    def trials(self) -> list[Trial]: ...
    @property
    def events(self) -> list[Event]: ...
    @property
    def markers(self) -> list[tuple[float, str]]: ...
    @property
    def bad_channels(self) -> dict[str, str]: ...
    @property
    def responses(self) -> dict[int, float]: ...


def to_raw(session: Recorded) -> Any:
    if not session.samples:
        raise InputError(f"{session.folder} holds no samples")
    stream = session.stream
    with mne.use_log_level("error"):
        raw = mne.io.read_raw_brainvision(session.folder / "eeg.vhdr", eog=(), misc=[])
        names = [standard_name(label) for label in stream.channels]
        names = [name if names.count(name) == 1 else own for name, own in zip(names, raw.ch_names, strict=True)]
        raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))
        types = [_TYPES.get(kind, kind) for kind in stream.kinds]
        raw.set_channel_types(dict(zip(names, types, strict=True)), on_unit_change="ignore")
        raw.set_montage(MONTAGE, match_case=False, on_missing="ignore")
        raw.info["bads"] = [
            name for name, own in zip(names, stream.channels, strict=True) if own in session.bad_channels
        ]
        return raw.set_annotations(_annotations(session))


def trial_table(session: Recorded, trials: list[Trial]) -> Any:
    """A `DataFrame` with the columns of `trials.tsv`, and each response as it was last scored."""
    extra = [*table.PATTERN_COLUMNS * any(map(is_patterned, session.trials))]
    extra += table.ASKED_COLUMNS * any(trial.asked for trial in session.trials)
    extra += dict.fromkeys(key for trial in session.trials for key in trial.values)
    rows = [dict(trial) | trial.values | table.pattern_values(trial) | table.asked_values(trial) for trial in trials]
    frame, responses = pd.DataFrame(rows, columns=[*table.COLUMNS, *extra]), session.responses
    frame["response"] = [responses.get(trial.attempt, np.nan) for trial in trials]
    return frame.map(lambda cell: np.nan if cell is None else cell).infer_objects()  # `fillna` warns in pandas 2.2


def to_epochs(session: Recorded, window_s: tuple[float, float], accepted_only: bool) -> Any:
    trials = [trial for trial in session.trials if (trial.accepted if accepted_only else trial.status == "delivered")]
    if not trials:
        raise InputError(f"{session.folder} has no {'accepted' if accepted_only else 'delivered'} pulse")
    events = np.array([[round(trial.onset * session.stream.rate_hz), 0, 1] for trial in trials])
    metadata = trial_table(session, trials)
    return mne.Epochs(to_raw(session), events, {"pulse": 1}, *window_s, None, metadata=metadata, verbose="error")


def _annotations(session: Recorded) -> Any:
    given = [trial for trial in session.trials if trial.given]
    marks = [(each.onset, f"{each.role}/{trial.status}") for trial in given for each in stimuli_of(trial)]
    marks += [(onset, f"marker/{text}") for onset, text in session.markers]
    for event in session.events:
        if event.kind in ("gap", "stage", "note"):
            # MNE drops an epoch that holds a BAD annotation, and does not filter across an EDGE.
            texts = ("BAD_gap", "EDGE gap") if event.kind == "gap" else (f"{event.kind}/{event.text}",)
            marks += [(event.onset, text) for text in texts]
    last_s = (session.samples - 1) / session.stream.rate_hz
    return mne.Annotations([min(max(onset, 0), last_s) for onset, _ in marks], 0.0, [text for _, text in marks])
