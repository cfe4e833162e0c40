"""Which sources are coupled to the seed with a lag that holds across trials."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from closedloop.analysis.run import Run
from closedloop.analysis.state_dependence.locking import analytic, lags
from closedloop.analysis.state_dependence.sources import MOTOR_MM, Sources
from closedloop.analysis.statistics import exceeded, ratio
from closedloop.core.arrays import Array

_FROM_SEED_MM, _APART_MM, _PEAK_MM = 25.0, 35.0, 15.0
_STRONG = 0.7  # of the highest iPLV; or occipital alpha would win by its size alone


@dataclass(frozen=True)
class SeedMap:
    """Every source's coupling to the seed. Each array has one value for each source."""

    iplv: Array
    """The iPLV over all trials, averaged over people."""
    p: Array
    """The permutation p-value, corrected for all sources."""
    significant: Array
    """Whether `p` is below `alpha`."""
    lagged_power: Array
    """The size of the imaginary cross-spectrum with the seed, divided by its largest. It keeps eLORETA's
    localisation."""


def seed_map(people: list[Sources], bands_hz: list[tuple[float, float]], seed: int, run: Run) -> SeedMap:
    """Mixing gives as many leads as lags, so turning trials' signs at random gives the null."""
    draws, maps, powers = run.settings.states.permutations, [], []
    for at in run.each("seed map", range(len(people))):
        values = analytic(people[at].trials.data, people[at].trials.rate_hz, bands_hz[at])
        filters = people[at].filters.astype(np.complex64)
        leads = np.array([lags(filters[seed] @ trial, filters @ trial) for trial in values])
        leads[:, seed] = 0
        signs = np.r_[np.ones((1, len(leads))), run.rng.choice([-1.0, 1.0], (draws, len(leads)))].astype(np.float32)
        cross = np.einsum("nt,nct->c", filters[seed] @ values, values.conj())
        power = np.abs(people[at].filters @ cross.imag)
        powers.append(ratio(power, power.max()))
        maps.append(np.abs(signs @ leads) / len(leads))
    mean = np.mean(maps, axis=0)
    z = ratio(mean - mean[1:].mean(axis=0), mean[1:].std(axis=0))
    largest = z[1:].max(axis=1)
    p = np.array([exceeded(own, largest) for own in z[0]])
    return SeedMap(mean[0], p, p < run.settings.alpha, np.mean(powers, axis=0))


def find_targets(found: SeedMap, sources: Sources, seed: int, run: Run) -> list[int]:
    """The highest significant peaks. With none, the nodes of the paper, or the highest regions.

    Among sources, iPLV peaks where the seed leaks least and not where its partners are, so the lagged power leads.
    """
    settings, places_mm = run.settings.states, sources.places_mm
    if settings.targets:
        return list(dict.fromkeys(sources.index(place, "states.targets") for place in settings.targets))
    ranked = [at for at in np.argsort(-(found.iplv if sources.labels else found.lagged_power)).tolist() if at != seed]
    targets: list[int] = []
    coupled = found.significant & (bool(sources.labels) | (found.iplv >= _STRONG * found.iplv.max()))
    for at in (at for at in ranked if coupled[at]):
        if len(targets) < settings.most_targets and (
            sources.labels or _is_peak(at, found.lagged_power * coupled, places_mm, seed, targets)
        ):
            targets.append(at)
    if not targets:
        instead = "its highest regions" if sources.labels else "the paper's left SMA and right M1"
        run.warn(f"nothing in the seed map stands out from chance, so the targets are {instead}")
        targets = (
            ranked if sources.labels else [sources.index(tuple(place), "the paper's node") for place in MOTOR_MM[1:]]
        )
    return targets[: settings.most_targets]


def _is_peak(at: int, heights: Array, places_mm: Array | None, seed: int, taken: list[int]) -> bool:
    distances_mm = cdist(places_mm[[at]], places_mm)[0] if places_mm is not None else np.zeros(0)
    apart = distances_mm[seed] > _FROM_SEED_MM and (distances_mm[taken] > _APART_MM).all()
    return bool(apart and heights[at] >= heights[distances_mm < _PEAK_MM].max())
