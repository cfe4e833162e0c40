"""What each pulse evoked, as one number."""

import re
from dataclasses import dataclass

import numpy as np

from closedloop.analysis.inputs.person import Person
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError, suggest
from closedloop.measures.mep.amplitude import Mep
from closedloop.measures.mep.settings import MepSettings
from closedloop.measures.tep.published import PublishedTep
from closedloop.measures.tep.settings import TepSettings
from closedloop.stages.epoch import Epoch

_FLOOR = 1e-3  # of the median


@dataclass(frozen=True)
class Responses:
    """One number for each of a person's trials."""

    kind: str
    values: Array
    """NaN where a trial has none."""

    @property
    def is_tep(self) -> bool:
        """Also by a column's name, such as `tep_n100`."""
        return "tep" in re.split(r"[^a-z]+", self.kind)

    @property
    def modelled(self) -> Array:
        """MEPs are skewed, so their logarithm is what is tested."""
        return _logarithm(self.values) if self.kind == "mep" else self.values


def _logarithm(sizes: Array) -> Array:
    """The floor follows the sizes, whose unit may be anything."""
    positive = sizes[sizes > 0]
    return np.asarray(np.log(np.maximum(sizes, _FLOOR * np.median(positive) if len(positive) else 1.0)))


def responses_of(person: Person, run: Run) -> Responses | None:
    """A session's own measurements are used as they are."""
    wanted = run.settings.states.response.lower()
    if wanted == "auto":
        wanted = _usual(person, run)
    if not wanted or not person.pulsed:
        return None
    if column := next((name for name in (f"{wanted}_uv", wanted) if name in person.columns), ""):
        if (values := person.columns[column]).dtype.kind != "f":
            raise InputError(f"states.response: the column {column!r} of {person.name} holds text")
        values = np.where(person.columns.get("accepted", 1) == 0, np.nan, values)
        return Responses("mep" if "mep" in wanted.lower() and not (values < 0).any() else wanted, values)
    if wanted not in ("mep", "tep"):
        raise InputError(f"states.response: {person.name} has no column {wanted!r}{suggest(wanted, person.columns)}")
    return Responses(wanted, _meps(person, run.settings.mep) if wanted == "mep" else _teps(person, run.settings.tep))


def _usual(person: Person, run: Run) -> str:
    known = [name for name, values in person.columns.items() if values.dtype.kind == "f" and np.isfinite(values).any()]
    if usual := [name for name in ("mep_uv", "mep", "tep_uv", "tep", "response") if name in known]:
        return usual[0].removesuffix("_uv")
    if person.stream.of_kind("emg") or run.settings.mep.channel:
        return "mep"
    return "tep" if person.stream.matches(run.settings.tep.channel) and _epochs(person, (-0.1, 0.1)) else ""


def _epochs(person: Person, window_s: tuple[float, float]) -> list[tuple[int, int, int]]:
    """The trials that hold the window, each with its first and its stop sample."""
    first, last = (int(np.sign(each) * np.ceil(abs(each) * person.stream.rate_hz)) for each in window_s)
    return [
        (at, first, last + 1)
        for at in np.flatnonzero((person.reach[:, 0] <= first) & (person.reach[:, 1] >= last)).tolist()
    ]


def _meps(person: Person, settings: MepSettings) -> Array:
    """With several muscles, the first principal component of their logarithms, as an amplitude."""
    stream = person.stream
    muscles = [settings.channel] if settings.channel else [stream.channels[at] for at in stream.of_kind("emg")]
    measures = [Mep(settings.replace(channel=muscle), stream) for muscle in muscles or [""]]
    sizes = np.full((len(person.reach), len(measures)), np.nan)
    for trial, first, stop in _epochs(person, measures[0].window_s):
        epoch = Epoch(np.nan_to_num(person.read(trial, first, stop)), stream, -first)
        sizes[trial] = np.array([measure.measure(epoch, settings).response for measure in measures], float)
    logs = _logarithm(sizes)
    if len(whole := logs[np.isfinite(logs).all(axis=1)]) < 2:
        return np.asarray(sizes[:, 0])
    weights = np.abs(np.linalg.svd(whole - whole.mean(axis=0), full_matrices=False)[2][0])
    return np.asarray(np.exp(logs @ weights / weights.sum()))


def _teps(person: Person, settings: TepSettings) -> Array:
    """P20-N40, from as much of the published epoch as the trials have."""
    values = np.full(len(person.reach), np.nan)
    start_s, end_s = np.clip(np.median(person.reach, axis=0) / person.stream.rate_hz * 0.99, *settings.epoch_s).tolist()
    if start_s > -0.05 or end_s < 0.05 + settings.trough_s[1]:
        raise InputError(f"{person.name}: its trials of {start_s:.2f} to {end_s:.2f} s are too short for a TEP")
    windows_s = {"epoch_s": (start_s, end_s), "reject_s": (start_s, end_s)}
    windows_s["baseline_s"] = (max(start_s, settings.baseline_s[0]), settings.baseline_s[1])
    settings = settings.replace(**windows_s)
    measure = PublishedTep(settings, person.stream)
    for trial, first, stop in _epochs(person, (start_s, end_s)):
        epoch = Epoch(
            np.nan_to_num(person.read(trial, first, stop)), person.stream, -first, person.bad - {*measure.needs}
        )
        values[trial] = measure.measure(epoch, settings).values["tep_uv"]
    return values
