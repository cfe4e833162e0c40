"""The flow of one unit: a person, or a batch of one person's trials."""

from dataclasses import dataclass

import numpy as np

from closedloop.analysis.directed_flow.graphs import graph_measures, likeness, off_diagonal
from closedloop.analysis.directed_flow.kalman import band_frequencies, track, weighted_flow
from closedloop.analysis.effective_connectivity.mvar import largest_root
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array

_STEP_S = 0.01
_UNSTABLE = 1.05  # a model that follows a growing response passes 1 for a while


@dataclass(frozen=True)
class Plan:
    """In samples of the trials."""

    rate_hz: float
    zero: int
    windows: dict[str, range]
    restart: bool
    """Each window gets a filter of its own with the same run-up, so that learning is not taken for a change."""

    @property
    def times(self) -> range:
        windows = list(self.windows.values())
        return range(windows[0].start, windows[-1].stop, self.step)

    @property
    def step(self) -> int:
        return max(1, round(_STEP_S * self.rate_hz))


@dataclass(frozen=True)
class Unit:
    flows: Array
    """`(bands, windows, to, from)`, with no self-links."""
    course: Array
    """`(bands, times, regions)`: the out-degree."""
    whole: Array
    """`(bands, windows, measures)`."""
    nodal: Array
    """`(bands, windows, measures, regions)`."""
    likeness: Array
    """`(bands, times)`."""
    chance: Array
    """`(bands, draws)`: the same for the baseline's permuted flows."""
    stable: bool


def measure_unit(trials: Array, plan: Plan, connectome: Array | None, run: Run) -> Unit:
    course, last_model = _flows(trials, plan.times, plan, run)
    means = []
    for window in plan.windows.values():
        if plan.restart and (skipped := window.start - plan.times.start):
            times = range(plan.times.start, window.stop - skipped, plan.step)
            means.append(_flows(trials[..., skipped:], times, plan, run)[0].mean(axis=1))
        else:
            means.append(course[:, np.isin(plan.times, window)].mean(axis=1))
    flows = np.stack(means, axis=1)
    graphs = [graph_measures(flow, run.settings.flow.density) for band in flows for flow in band]
    whole, nodal = (np.reshape(own, (*flows.shape[:2], *own[0].shape)) for own in zip(*graphs, strict=True))
    alike = chance = np.zeros((len(flows), 0))
    if connectome is not None:
        rows, structure = off_diagonal(course), off_diagonal(connectome)
        alike, chance = likeness(rows, structure), _chance(rows[:, np.less(plan.times, plan.zero)], structure, run)
        whole = np.concatenate([whole, likeness(off_diagonal(flows), structure)[..., None]], axis=-1)
    return Unit(flows, course.sum(axis=2), whole, nodal, alike, chance, largest_root(last_model) < _UNSTABLE)


def _flows(trials: Array, times: range, plan: Plan, run: Run) -> tuple[Array, Array]:
    """`(bands, times, to, from)`, and the last coefficients."""
    settings, regions = run.settings.flow, trials.shape[1]
    bands = [band_frequencies(band_hz, plan.rate_hz) for band_hz in settings.bands_hz.values()]
    flows = np.empty((len(bands), len(times), regions, regions), np.float32)
    for at, coefficients in enumerate(track(trials[..., : times.stop], settings.order, settings.update)):
        if at in times:
            flows[:, times.index(at)] = [weighted_flow(coefficients, band, plan.rate_hz) for band in bands]
    flows[..., np.arange(regions), np.arange(regions)] = 0
    return flows, coefficients


def _chance(baseline: Array, structure: Array, run: Run) -> Array:
    """Every unit gets the same permutations, since what the units share does not average out."""
    rng, flat = np.random.default_rng(run.settings.seed), baseline.reshape(*baseline.shape[:2], -1)
    draws = [
        likeness(flat[..., rng.permutation(structure.size)].reshape(baseline.shape), structure)
        for _ in range(run.settings.flow.permutations)
    ]
    return np.concatenate(draws, axis=1)
