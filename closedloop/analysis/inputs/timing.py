"""Check the pulses' times against their artefacts."""

from dataclasses import replace

import numpy as np

from closedloop.analysis.inputs.events import Events
from closedloop.analysis.inputs.person import Person, shams_of
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.dsp.spikes import DEAF_S
from closedloop.sources.pulses import find_artefacts
from closedloop.sources.recording import Recording
from closedloop.sources.sightings import SEARCH_S, Sightings, describe_lags, sight

_TRUST = "set events.realign to false to take the markers as they are"
_FEWEST = 3
_SOME = 0.2
_EDGE_S = 0.005  # a cut often begins a little before our own bridge
_MOST_LEVELS = 8


def realigned(recording: Recording, events: Events, run: Run, *, confirmed: bool = False) -> tuple[Recording, Events]:
    """The events at their artefacts, and the recording without the stimulator's other artefacts.

    Pulses that a driver `confirmed` are moved, but never left out or refused.
    """
    name, rate_hz = recording.stream.name, recording.stream.rate_hz
    if not run.settings.events.realign or not recording.stream.of_kind("eeg"):
        return recording, events
    found = sight(recording, events.onsets_s)
    if found.cut_out:
        _warn_of_remains(found, rate_hz, name, run)
        return recording, events
    pulses, others = (np.array(each, int) for each in find_artefacts(recording))
    known = events.unanalysed_s * rate_hz
    pulses, others = (each[_distances(each, known) > DEAF_S * rate_hz / 4] for each in (pulses, others))
    marked = np.r_[events.onsets_s, events.passed_over_s] * rate_hz
    unmarked = pulses[_distances(pulses, marked) > SEARCH_S * rate_hz]
    real = ~shams_of(events.columns, len(events.onsets_s), name)
    at_other = _distances(events.onsets_s * rate_hz + np.nan_to_num(found.lags), others) < DEAF_S * rate_hz / 4
    if doubt := _mismatch(events.onsets_s[real & (at_other | ~found.seen)], int(real.sum()), unmarked / rate_hz):
        if not confirmed:
            raise InputError(f"{name}: {doubt}. Correct their times or their unit, or see events.marker; {_TRUST}")
        run.warn(f"{name}: {doubt}")
    if not _shows_pulses(found, real):
        if real.any() and len(pulses) >= max(_FEWEST, real.sum() / 2):
            run.warn(f"{name}: it has {len(pulses)} artefacts like a pulse's, but not at the events that are analysed")
        return recording, events
    events = replace(events, onsets_s=events.onsets_s + _shifts(found, rate_hz, name, run) / rate_hz)
    if not confirmed:
        events = _without_extras(events, found, real, name, run)
    strays = pulses[_distances(pulses, events.onsets_s * rate_hz) > SEARCH_S * rate_hz]
    if len(strays):
        run.warn(f"{name}: {len(strays)} artefacts like a pulse's have no marker that is taken, and are not analysed")
    others = others[_distances(others, events.onsets_s * rate_hz) > DEAF_S * rate_hz / 4]
    return _without_others(recording, others, run), replace(events, unanalysed_s=np.r_[known, strays] / rate_hz)


def realigned_trials(person: Person, run: Run) -> Person:
    """Of epochs, which may have been cut at markers that were off."""
    if person.regions or not run.settings.events.realign:
        return person
    found, rate_hz, read = sight_trials(person), person.stream.rate_hz, person.read
    if found.cut_out:
        _warn_of_remains(found, rate_hz, person.name, run)
    if found.cut_out or not _shows_pulses(found, ~person.sham):
        return person
    shifts = _shifts(found, rate_hz, person.name, run)
    return replace(
        person,
        read=lambda at, first, stop: read(at, first + shifts[at], stop + shifts[at]),
        reach=person.reach - shifts[:, None],
    )


def sight_trials(person: Person) -> Sightings:
    rate_hz, channels = person.stream.rate_hz, [] if person.regions else person.signals
    spans = np.clip(person.reach, -round(SEARCH_S * rate_hz) - 1, round(SEARCH_S * rate_hz)).tolist()
    pieces = ((person.read(at, first, last + 1)[channels], -first) for at, (first, last) in enumerate(spans))
    return Sightings.of(pieces, rate_hz)


def _shows_pulses(found: Sightings, real: Array) -> bool:
    """Any EEG has a spike near a marker now and then."""
    seen, count = found.seen[real].sum(), real.sum()
    return bool(seen > count / 2 or seen >= max(_FEWEST, _SOME * count))


def _warn_of_remains(found: Sightings, rate_hz: float, name: str, run: Run) -> None:
    """The cut may have been made at markers that were off."""
    first, last = np.multiply(run.settings.events.bridge_s, rate_hz)
    lags = found.lags[(found.lags < first - _EDGE_S * rate_hz) | (found.lags > last + 1)]
    if 2 * len(lags) > len(found.lags):
        run.warn(
            f"{name}: the samples at its markers were replaced, but an artefact remains {describe_lags(lags, rate_hz)} "
            "them, and is analysed; see that the right stretch was cut out, or widen events.bridge_s"
        )


def _shifts(found: Sightings, rate_hz: float, name: str, run: Run) -> Array:
    """In samples. A marker with no artefact, such as a sham's, moves as its neighbours do."""
    seen = np.flatnonzero(found.seen)
    if off := np.count_nonzero(found.lags[seen]):
        lags = found.lags[seen][found.lags[seen] != 0]
        run.warn(
            f"{name}: the artefact begins {describe_lags(lags, rate_hz)} {off} of {len(found.lags)} markers, "
            f"so they are moved to it; {_TRUST}"
        )
    return np.asarray(np.round(np.interp(np.arange(len(found.lags)), seen, found.lags[seen])).astype(int))


def _mismatch(unseen_s: Array, count: int, unmarked_s: Array) -> str:
    """Markers with no artefact, and about as many artefacts with no marker: their clocks differ."""
    if len(unseen_s) < max(min(_FEWEST, count), _SOME * count, 1) or len(unmarked_s) < max(_FEWEST, len(unseen_s) / 2):
        return ""
    markers, artefacts = (", ".join(f"{at_s:.3f}" for at_s in each[:3]) for each in (unseen_s, unmarked_s))
    return (
        f"its markers do not fit its artefacts: {len(unseen_s)} of {count} markers (first at {markers} s) have no "
        f"pulse's artefact within {SEARCH_S:g} s, and {len(unmarked_s)} artefacts (first at {artefacts} s) "
        "have no marker"
    )


def _without_extras(events: Events, found: Sightings, real: Array, name: str, run: Run) -> Events:
    """A whole condition with no artefact is a control. A single marker with none had no pulse."""
    extra = real & ~found.seen
    for column, values in events.columns.items():
        levels = np.unique(values)
        for level in levels if len(levels) <= _MOST_LEVELS else ():
            own = (values == level) & real
            if own.sum() >= _FEWEST and level != "" and found.seen[own].mean() < _SOME and extra[own].any():
                run.warn(f"{name}: the {own.sum()} events whose {column} is {level} show no artefact, and are kept")
                extra &= ~own
    if extra.any():
        run.warn(f"{name}: {extra.sum()} of {len(extra)} markers have no artefact, and are left out; {_TRUST}")
    kept = events.only(~extra).distinct()
    if twice := np.sum(~extra) - len(kept.onsets_s):
        run.warn(f"{name}: {twice} markers share an artefact with another, and are left out")
    return kept


def _without_others(recording: Recording, others: Array, run: Run) -> Recording:
    if not len(others):
        return recording
    name, eeg = recording.stream.name, recording.stream.of_kind("eeg")
    run.warn(f"{name}: {len(others)} other artefacts, such as a recharge's, are no pulses, and are bridged")
    before, after = (round(each * recording.stream.rate_hz) for each in run.settings.events.bridge_s)
    spans = np.clip(np.c_[others + before - 1, others + after + 1], 0, recording.samples - 1)

    def read(start: int, stop: int) -> Array:
        met = spans[(spans[:, 1] > start) & (spans[:, 0] < stop)]
        first, end = int(met.min(initial=start)), int(met.max(initial=stop - 1)) + 1
        samples = np.array(recording.read(first, end))
        for left, right in (met - first).tolist():
            samples[left : right + 1, eeg] = np.linspace(samples[left, eeg], samples[right, eeg], right + 1 - left)
        return samples[start - first : stop - first]

    return replace(recording, read=read)


def _distances(samples: Array, to: Array) -> Array:
    """From each to the nearest."""
    to = np.r_[-np.inf, np.sort(to), np.inf]
    after = np.searchsorted(to, samples)
    return np.asarray(np.minimum(to[after] - samples, samples - to[after - 1]))
