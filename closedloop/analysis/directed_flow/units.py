"""The flow of one unit: a person, or a batch of one person's trials."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from closedloop.analysis.directed_flow.graphs import graph_measures
from closedloop.analysis.directed_flow.kalman import band_frequencies, track, weighted_flow
from closedloop.analysis.directed_flow.structure import distance_likeness, likeness, shuffled_likeness
from closedloop.analysis.directed_flow.windows import Plan, Stretches
from closedloop.analysis.effective_connectivity.mvar import largest_root
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array

_UNSTABLE = 1.05  # a model that follows a growing response passes 1 for a while
_FINE_HZ = 2.0


@dataclass(frozen=True)
class Unit:
    """What one unit shows. `stretches` are the windows and then the control, if there is one."""

    flows: Array
    """`(bands, windows, to, from)`, with no self-links."""
    course: Array
    """`(bands, stretches, times, regions)`: the out-degree."""
    whole: Array
    """`(bands, windows, measures)`."""
    nodal: Array
    """`(bands, windows, measures, regions)`."""
    spectrum: Array
    """`(fine bands, 2, regions)`: the out-degree in the baseline and after the pulse."""
    likeness: Array
    """`(bands, stretches, times, regions)`. Like the next two, it is empty if it cannot be known."""
    chance: Array
    """`(bands, times, draws)`: the mean likeness of the baseline's permuted flows."""
    distance: Array
    """`(bands, times, draws)`: that of the flows after the pulse to connectomes that keep only distance."""
    stable: bool


def fine_bands_hz(run: Run) -> list[tuple[float, float]]:
    """Steps of about 2 Hz across all bands, for the stimulated regions."""
    edges_hz = np.array(list(run.settings.flow.bands_hz.values()))
    steps_hz = np.linspace(edges_hz.min(), edges_hz.max(), max(1, round(np.ptp(edges_hz) / _FINE_HZ)) + 1).tolist()
    return list(pairwise(steps_hz)) if run.settings.flow.sites else []


def measure_unit(unit: Stretches, plan: Plan, connectome: Array | None, centroids_mm: Array | None, run: Run) -> Unit:
    bands_hz, windows = list(run.settings.flow.bands_hz.values()), len(plan.names)
    models = [_models(trials, unit.bridged, plan, run) for trials in unit.data]
    course = np.stack([_flows(own, bands_hz, plan.rate_hz) for own in models], axis=1)
    flows = course[:, :windows].mean(axis=2)
    graphs = [graph_measures(flow, run.settings.flow.density) for band in flows for flow in band]
    whole, nodal = (np.reshape(own, (*flows.shape[:2], *own[0].shape)) for own in zip(*graphs, strict=True))
    spectrum = [
        [_flows(own, [band_hz], plan.rate_hz)[0].mean(axis=0).sum(axis=0) for own in models[:2]]
        for band_hz in fine_bands_hz(run)
    ]
    alike = chance = distance = np.zeros(0)
    if connectome is not None:
        alike, chance = likeness(course, connectome), shuffled_likeness(course[:, 0], connectome, run)
        if centroids_mm is not None:
            distance = distance_likeness(course[:, 1], connectome, centroids_mm, run)
    stable = all(largest_root(own[-1]) < _UNSTABLE for own in models[:windows])
    return Unit(flows, course.sum(axis=3), whole, nodal, np.array(spectrum), alike, chance, distance, stable)


def _models(trials: Array, bridged: Array, plan: Plan, run: Run) -> list[Array]:
    """The coefficients at each of the plan's times."""
    settings, times = run.settings.flow, plan.times
    models = track(trials, settings.order, settings.update, bridged, lead=-plan.stretch.start)
    return [own.copy() for at, own in zip(plan.stretch, models, strict=True) if at in times]


def _flows(models: list[Array], bands_hz: list[tuple[float, float]], rate_hz: float) -> Array:
    """`(bands, times, to, from)`."""
    bands = [band_frequencies(band_hz, rate_hz) for band_hz in bands_hz]
    flows = np.array([[weighted_flow(own, band, rate_hz) for own in models] for band in bands], np.float32)
    return np.asarray(flows * ~np.eye(flows.shape[-1], dtype=bool))
