"""One person's trials, which are read only when they are cut."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import signal

from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.dsp.filters import bridge
from closedloop.protocol.config import Config

Window = tuple[float, float]
_KIND = re.compile(
    r"(trial|event|marker|trigger|stim|stimulus)?[ _.-]?(type|kind|code|name|label|value|description)?s?"
    r"|(event|marker|trigger)[ _.-]?id|condition|annotation"
)
_YES, _NO = ("1", "true", "yes", "y", "sham"), ("0", "false", "no", "n", "real", "active", "verum", "")
_NEARLY = 0.75
_SETTLED_S = 0.4  # what is left to a neighbouring pulse's response, where the analysis can spare it


@dataclass(frozen=True)
class Person:
    """One source of an analysis, with a reader for its trials."""

    name: str
    stream: Stream
    read: Callable[[int, int, int], Array]
    """A trial's samples from `first` to `stop`, counted from its pulse, as `(channels, times)`."""
    reach: Array
    """`(trials, 2)`: the first and the last sample that each has to itself."""
    columns: dict[str, Array] = field(default_factory=dict)
    """By their names in lower case, a value per trial: floats with NaN, or texts that may be empty."""
    regions: bool = False
    """Its channels are clean series of regions, and not electrodes."""
    continuous: bool = False
    pulsed: bool = True
    bad: frozenset[int] = frozenset()
    protocol: Config | None = None
    """Of a session with a real coil."""

    @classmethod
    def of_array(cls, name: str, trials: Array, stream: Stream, start_s: float, *, regions: bool) -> "Person":
        offset = round(start_s * stream.rate_hz)
        reach = np.tile([offset, offset + trials.shape[-1] - 1], (len(trials), 1))
        return cls(
            name, stream, lambda at, first, stop: trials[at, :, first - offset : stop - offset], reach, regions=regions
        )

    @property
    def signals(self) -> list[int]:
        return [index for index in self.stream.of_kind("eeg") if index not in self.bad]

    @property
    def sham(self) -> Array:
        return shams_of(self.columns, len(self.reach), self.name)

    def only(self, chosen: Array) -> "Person":
        kept, read = np.flatnonzero(chosen), self.read
        columns = {name: values[kept] for name, values in self.columns.items()}
        return replace(
            self, read=lambda at, first, stop: read(kept[at], first, stop), reach=self.reach[kept], columns=columns
        )


@dataclass(frozen=True)
class Trials:
    """A person's trials, cut to one window."""

    data: Array
    """`(trials, channels, times)`."""
    rate_hz: float
    start_s: float
    channels: list[int]
    kept: Array
    """Which of the person's trials these are."""
    artefact: Array
    """`(channels, times)`: the mean of what was bridged."""

    @property
    def times_s(self) -> Array:
        return np.asarray(self.start_s + np.arange(self.data.shape[-1]) / self.rate_hz)

    def span(self, window_s: Window) -> slice:
        first, last = np.searchsorted(self.times_s, np.add(window_s, (-1e-7, 1e-7)))
        return slice(int(first), int(last))

    def cropped(self, window_s: Window) -> "Trials":
        span = self.span(window_s)
        return replace(self, data=self.data[..., span].copy(), start_s=self.start_s + span.start / self.rate_hz)

    def only(self, chosen: Array) -> "Trials":
        return replace(self, data=self.data[chosen], kept=self.kept[chosen])


def names_kind(column: str) -> bool:
    """Whether a column of this name, such as `trial_type` or `event code`, says what each event is."""
    return column not in ("", "s", "trial", "trials") and bool(_KIND.fullmatch(column))


def shams_of(columns: dict[str, Array], count: int, source: str) -> Array:
    """By a column of that name, or by that word in what names the trial's kind."""
    column = columns.get("sham", np.zeros(count))
    if column.dtype.kind != "f":
        if unknown := set(np.char.lower(column).tolist()) - {*_YES, *_NO}:
            raise InputError(f"{source}: its column sham holds {min(unknown)!r}; write 1 or 0")
        column = np.isin(np.char.lower(column), _YES)
    texts = [values for name, values in columns.items() if names_kind(name) and values.dtype.kind != "f"]
    return np.asarray(np.any([column > 0, *(np.char.find(np.char.lower(own), "sham") >= 0 for own in texts)], axis=0))


def region_stream(name: str, rate_hz: float, labels: Sequence[str]) -> Stream:
    """A region's name says nothing of its kind."""
    return Stream(name=name, rate_hz=float(rate_hz), channels=tuple(labels), kinds=("eeg",) * len(labels))


def cut(person: Person, channels: list[int], wanted_s: Window, needed_s: Window, rate_hz: float, run: Run) -> Trials:
    """As much of `wanted_s` as most trials have, at about `rate_hz` or less, with an electrode's artefact bridged."""
    own_hz = person.stream.rate_hz
    step = max(1, round(own_hz / rate_hz))
    first, last = _window(person, wanted_s, needed_s)
    first, last = -(-first // step) * step, last // step * step
    kept = np.flatnonzero((person.reach[:, 0] <= first) & (person.reach[:, 1] >= last))
    if lost := len(person.reach) - len(kept):
        near = "an end, a gap, a bad stretch or another pulse"
        run.warn(f"{person.name}: {lost} of {len(person.reach)} trials are left out, as too near {near}")
    start, stop = (round(each * own_hz) - first for each in run.settings.events.bridge_s)
    start, stop = max(start, 0), min(stop, last - first) + 1
    bridged = slice(start, stop) if not person.regions and 0 < stop - start <= last - first else None
    data = np.empty((len(kept), len(channels), (last - first) // step + 1), np.float32)
    artefact = np.zeros((len(channels), bridged.stop - bridged.start if bridged else 1))
    for row, trial in enumerate(kept.tolist()):
        samples = np.array(person.read(trial, first, last + 1)[channels], float)
        invalid = ~np.isfinite(samples).all(axis=1)
        samples[invalid] = 0
        if bridged:
            artefact += samples[:, bridged]
            samples = _bridged(samples, bridged)
            artefact -= samples[:, bridged]
        samples -= 0 if person.regions else np.median(samples, axis=1, keepdims=True)  # offsets dwarf float32's digits
        data[row] = signal.resample_poly(samples, 1, step, axis=-1, padtype="line") if step > 1 else samples
        data[row, invalid] = np.nan
    if person.regions and not (np.isfinite(data).all() and np.ptp(data, axis=-1).any()):
        raise InputError(f"{person.name}: its series are flat, or not numbers")
    return Trials(data, own_hz / step, first / own_hz, channels, kept, artefact / max(1, len(kept)))


def _bridged(samples: Array, span: slice) -> Array:
    """At an end of the trial there is nothing to bridge to, so the nearest sample is held."""
    if span.start and span.stop < samples.shape[1]:
        return bridge(samples, span)
    samples[:, span] = samples[:, [span.start - 1 if span.start else span.stop]]
    return samples


def _window(person: Person, wanted_s: Window, needed_s: Window) -> tuple[int, int]:
    rate_hz = person.stream.rate_hz
    least, most = np.round(np.multiply(needed_s, rate_hz))
    enough = person.reach[(person.reach[:, 0] <= least) & (person.reach[:, 1] >= most)]
    if not len(enough):
        held = "{:.3f} to {:.3f} s".format(*np.median(person.reach, axis=0) / rate_hz) if len(person.reach) else "none"
        raise InputError(
            f"{person.name}: this analysis needs trials of {needed_s[0]:g} to {needed_s[1]:g} s around the pulse, "
            f"free of gaps and other pulses; it has {held}"
        )
    # Each side gives way to trials that are a little short, and not to those that are far shorter than the rest.
    wanted = np.minimum(np.abs(np.multiply(wanted_s, rate_hz)), np.median(np.abs(enough), axis=0))
    first, last = (min(own[np.abs(own) >= _NEARLY * size], key=abs) for own, size in zip(enough.T, wanted, strict=True))
    first = np.clip(
        first + round(person.continuous * _SETTLED_S * rate_hz), min(round(wanted_s[0] * rate_hz), least), least
    )
    return int(first), int(np.clip(last, most, max(np.floor(wanted_s[1] * rate_hz + 1e-6), most)))
