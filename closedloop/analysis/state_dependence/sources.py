"""A person's second before each pulse, and the filters that give the sources in it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.cleaning import require, without_bad_channels, without_bad_trials
from closedloop.analysis.inputs.person import Person, Trials, cut
from closedloop.analysis.inputs.regions import placed_signals, region_columns, source_filters
from closedloop.analysis.run import Run
from closedloop.analysis.settings import Place
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError, suggest
from closedloop.gates.shared.ica import motor_components
from closedloop.gates.shared.rhythm import find_peak
from closedloop.gates.shared.signals import FURTHEST_MM
from closedloop.gates.shared.working import Working
from closedloop.settings.calibration import MOTOR_NETWORK

FEWEST_TRIALS = 20
MOTOR_MM = np.array([node.mni_mm for node in MOTOR_NETWORK.values()])
_RATE_HZ = 250.0
_WANTED_S, _NEEDED_S = (-1.004, -0.004), (-0.5, -0.004)
_FEWEST_COMPONENTS = 3  # with fewer, every source has much the same iPLV


@dataclass(frozen=True)
class Sources:
    """One person's trials before the pulse, with their source filters."""

    name: str
    trials: Trials
    filters: Array
    """`(sources, channels)`."""
    places_mm: Array | None
    labels: list[str]
    """Of region series."""
    ica_components: int | None = None

    def index(self, place: Place | str, setting: str) -> int:
        if isinstance(place, str):
            if place not in self.labels:
                raise InputError(f"{setting}: there is no region {place!r}{suggest(place, self.labels)}")
            return self.labels.index(place)
        if self.places_mm is None:
            raise InputError(f"{setting} must be a region's label, such as {self.labels[0]!r}, or else give --atlas")
        distances_mm = cdist([place], self.places_mm)[0]
        if distances_mm.min() > FURTHEST_MM:
            raise InputError(f"{setting} is {distances_mm.min():.0f} mm from the nearest source")
        return int(distances_mm.argmin())

    def series(self, sources: list[int]) -> Array:
        return np.asarray(self.filters[sources] @ self.trials.data)

    def peak(self, seed: int, search_hz: tuple[float, float]) -> tuple[float, float]:
        """The frequency of the seed's rhythm, and its height in dB."""
        rate_hz = self.trials.rate_hz
        frequency_hz, power = signal.periodogram(self.series([seed])[:, 0], rate_hz, "hann", round(10 * rate_hz))
        return find_peak(frequency_hz, power.mean(axis=0) + 1e-30, search_hz)


def sources_of(person: Person, first: Person, atlas: Atlas | None, run: Run) -> Sources:
    require(person, len(person.reach), FEWEST_TRIALS)
    if person.stream.rate_hz < 5 * run.settings.states.search_hz[1]:
        raise InputError(
            f"{person.name}: its rate of {person.stream.rate_hz:g} Hz is too slow for this rhythm; "
            "it must be five times the upper end of states.search_hz"
        )
    channels = region_columns(person, first) if atlas else placed_signals(person, run)
    trials = cut(person, channels, _WANTED_S, _NEEDED_S, _RATE_HZ, run)
    trials = trials if atlas else without_bad_channels(person, trials, run)
    trials = without_bad_trials(person, replace(trials, data=signal.detrend(trials.data)), run)
    require(person, len(trials.data), FEWEST_TRIALS)
    if atlas:
        return Sources(person.name, trials, np.eye(len(channels)), atlas.centroids_mm, atlas.labels)
    places_mm, filters = source_filters(person, trials.channels, run.settings.sources)
    sources = Sources(person.name, trials, filters, places_mm, [])
    return _through_ica(sources, places_mm, run) if run.settings.states.ica else sources


def _through_ica(sources: Sources, places_mm: Array, run: Run) -> Sources:
    samples = np.concatenate(sources.trials.data, axis=1).T.astype(float)
    working = Working(samples, sources.trials.rate_hz, np.ones(len(samples), bool), 1)
    motor = cdist(places_mm, MOTOR_MM).min(axis=1) <= run.settings.sources.ica_radius_mm
    mixing, unmixing = motor_components(
        working, list(range(samples.shape[1])), sources.filters, motor, run.settings.sources
    )
    if len(unmixing) < _FEWEST_COMPONENTS:
        cause = f"a network needs {_FEWEST_COMPONENTS} motor components and ICA found {len(unmixing)}"
        run.warn(f"{sources.name}: {cause}, so all are kept")
        return sources
    return replace(sources, filters=sources.filters @ mixing @ unmixing, ica_components=len(unmixing))
