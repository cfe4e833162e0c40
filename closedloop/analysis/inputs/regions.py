"""The regions that all people share, and each person's series in them."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist

from closedloop.analysis.evoked import amplitude_ratio
from closedloop.analysis.inputs.atlas import Atlas, order_by_name, read_atlas
from closedloop.analysis.inputs.cleaning import require, without_bad_channels, without_bad_trials
from closedloop.analysis.inputs.person import Person, Trials, Window, cut
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.core.rest import LeadField
from closedloop.dsp import head
from closedloop.dsp.eloreta import eloreta
from closedloop.dsp.filters import band_pass
from closedloop.session.resources import read_forward
from closedloop.settings.calibration import SourceSettings

FEWEST_ELECTRODES = 8
_own_head = lru_cache(maxsize=1)(read_forward)


def shared_electrodes(people: list[Person]) -> list[str]:
    """The 10-05 names that everyone has, bad or not."""
    names = [[standard_name(person.stream.channels[at]) for at in person.stream.of_kind("eeg")] for person in people]
    shared = [name for name in names[0] if head.has_position(name) and all(own.count(name) == 1 for own in names)]
    if len(shared) < FEWEST_ELECTRODES:
        raise InputError(
            f"this analysis needs {FEWEST_ELECTRODES} EEG channels with 10-05 names, and the sources share "
            f"{len(shared)}; for numbered channels, set eeg.montage"
        )
    return shared


def shared_regions(people: list[Person], run: Run) -> Atlas:
    atlas = read_atlas(run.settings.regions) if run.settings.regions.atlas else None
    if people[0].regions:
        labels = list(people[0].stream.channels)
        if len(labels) < 2:
            raise InputError(f"{people[0].name} has one region, and connectivity needs two")
        return atlas.following(labels) if atlas else Atlas(labels)
    labels = shared_electrodes(people)
    return atlas or Atlas(labels, list(head.cortex_mm(head.directions(labels))[:, None]))


def region_columns(person: Person, first: Person) -> list[int]:
    return order_by_name(list(person.stream.channels), list(first.stream.channels), person.name)


def placed_signals(person: Person, run: Run) -> list[int]:
    """The good electrodes that the head model knows."""
    own = run.settings.sources.forward
    known = {standard_name(label) for label in _own_head(Path(own)).channels} if own else None
    labels = {at: standard_name(person.stream.channels[at]) for at in person.signals}
    placed = [at for at, label in labels.items() if (head.has_position(label) if known is None else label in known)]
    if len(placed) < FEWEST_ELECTRODES:
        raise InputError(
            f"{person.name}: sources need {FEWEST_ELECTRODES} good EEG channels with 10-05 names, and it has "
            f"{len(placed)}; for numbered channels, set eeg.montage"
        )
    return placed


def source_filters(
    person: Person, channels: list[int], settings: SourceSettings, more_mm: Array | None = None
) -> tuple[Array, Array]:
    """The sources' places, and their eLORETA filters `(sources, channels)`. The sphere also gets `more_mm`."""
    labels = [standard_name(person.stream.channels[at]) for at in channels]
    if settings.forward:
        own: LeadField = _own_head(Path(settings.forward))
        rows = [standard_name(label) for label in own.channels]
        places_mm, gain = own.sources_mm, own.gain[[*map(rows.index, labels)]]
    else:
        places_mm = np.concatenate([head.source_grid_mm(), *([] if more_mm is None else [more_mm + 1e-3])])
        gain = _sphere_gain(tuple(labels), places_mm.astype(float).tobytes()).copy()
    filters = eloreta(gain, settings.regularisation)
    return places_mm, filters / np.linalg.norm(filters, axis=1).mean()


@lru_cache(maxsize=1)
def _sphere_gain(labels: tuple[str, ...], places_mm: bytes) -> Array:
    """Kept, because the people of a group mostly have the same electrodes."""
    return head.radial_field(list(labels), np.frombuffer(places_mm).reshape(-1, 3))


def region_trials(
    person: Person,
    first: Person,
    atlas: Atlas,
    windows_s: tuple[Window, Window],
    rate_hz: float,
    band_hz: Window,
    run: Run,
) -> Trials:
    """Of the real pulses. `windows_s` are the wanted and the needed one; electrodes are filtered to `band_hz`."""
    _, trials, weights = _usable_trials(person, first, atlas, windows_s, rate_hz, run)
    if weights is None:
        return trials
    band_hz = (band_hz[0], min(band_hz[1], 0.45 * trials.rate_hz))
    data = [(weights @ band_pass(trial, band_hz, trials.rate_hz, 4)).astype(np.float32) for trial in trials.data]
    return replace(trials, data=np.array(data))


def usable_trials(
    person: Person, first: Person, atlas: Atlas, windows_s: tuple[Window, Window], rate_hz: float, run: Run
) -> tuple[Person, Trials, Array | None]:
    """With Amico's check of the amplitude ratio, which the paper makes at the scalp."""
    person, trials, weights = _usable_trials(person, first, atlas, windows_s, rate_hz, run)
    average = trials.data.mean(axis=0, keepdims=True)
    average -= 0 if person.regions else average.mean(axis=1, keepdims=True)
    amplitude_ratio(person.name, replace(trials, data=average), run.settings.events.bridge_s[1], run)
    return person, trials, weights


def _usable_trials(
    person: Person, first: Person, atlas: Atlas, windows_s: tuple[Window, Window], rate_hz: float, run: Run
) -> tuple[Person, Trials, Array | None]:
    """The person without sham trials, their good trials, and for electrodes the weights `(regions, channels)`."""
    if not person.pulsed:
        raise InputError(f"{person.name}: no pulses were found in it; give --events, or set events.marker")
    person = person.only(~person.sham)
    require(person, len(person.reach), 1, "real pulses")
    if person.regions:
        return person, cut(person, region_columns(person, first), *windows_s, rate_hz, run), None
    trials = without_bad_channels(person, cut(person, placed_signals(person, run), *windows_s, rate_hz, run), run)
    trials = without_bad_trials(person, trials, run)
    places_mm, filters = source_filters(person, trials.channels, run.settings.sources, np.concatenate(atlas.points_mm))
    weights = np.array([filters[cdist(points, places_mm).argmin(axis=1)].mean(axis=0) for points in atlas.points_mm])
    return person, trials, weights


def on_one_axis(everyone: list[Trials]) -> list[Trials]:
    """At the times that all have, at the lowest of their rates."""
    slowest = min(everyone, key=lambda own: own.rate_hz)
    times_s = slowest.times_s[
        slowest.span((max(own.start_s for own in everyone), min(own.times_s[-1] for own in everyone)))
    ]
    return [
        own.cropped((times_s[0], times_s[-1]))
        if own.rate_hz == slowest.rate_hz
        else replace(
            own, data=CubicSpline(own.times_s, own.data, axis=-1)(times_s), rate_hz=slowest.rate_hz, start_s=times_s[0]
        )
        for own in everyone
    ]
