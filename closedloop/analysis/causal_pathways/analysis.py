"""From people to the result."""

from dataclasses import dataclass
from itertools import pairwise, product
from typing import Any

import numpy as np

from closedloop.analysis.causal_pathways.boundaries import best_boundaries, search_boundaries
from closedloop.analysis.causal_pathways.directions import Link, find_directions
from closedloop.analysis.causal_pathways.nmf import agreement, sparse_nmf, weights_of
from closedloop.analysis.evoked import Evidence, PersonResponse, ResponseTest, gather_evidence, goes_on, judge_response
from closedloop.analysis.inputs.atlas import Atlas
from closedloop.analysis.inputs.person import Person, Trials
from closedloop.analysis.inputs.regions import on_one_axis, region_trials, shared_regions
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import FEWEST_UNITS
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

_RATE_HZ = 1000.0
_BAND_HZ = (1.0, 100.0)
_MARGIN_S, _SHORTEST_S, _BLOCK_S = 0.5, 0.05, 0.01
_BATCHES = 10
_AS_GOOD = 0.02
_UNSTABLE = 0.5


@dataclass(frozen=True)
class Candidate:
    """One rank and sparsity that was tried, and how well it did."""

    rank: int
    """The number of modules."""
    sparsity: float
    """The largest share of the regions that a module may hold."""
    stability: float
    """The correlation between the modules of two halves of the data."""
    error: float
    """The residual's share of the sum of squares, averaged over the halves."""


@dataclass(frozen=True)
class Module:
    """A set of regions that are active together."""

    module: int
    """The module's number, from 1."""
    peak_s: float
    """The time of its highest activity, from the pulse."""
    size: int
    """The number of its regions."""
    strongest: list[str]
    """The labels of its five strongest regions at most, with the strongest first."""


@dataclass(frozen=True)
class State:
    """A stretch of time in which the modules' activity is steady."""

    state: int
    """The state's number, from 1."""
    start_s: float
    """The time of its first sample, from the pulse."""
    end_s: float
    """The time of its last sample."""
    strongest_module: int
    """The number of the module that is most active in it."""


@dataclass(frozen=True)
class PathwaysResult:
    """What `pathways` found."""

    trials: dict[str, int]
    """The number of trials that were used, by the name of each person's source."""
    regions: list[str]
    """The labels of the regions, in the order of `patterns`."""
    centroids_mm: Array | None
    """Their places, of shape `(regions, 3)`, or `None` if they are not known."""
    evoked: ResponseTest
    """The test of whether there is a response."""
    responses: list[PersonResponse]
    """How clear each person's response is."""
    rank: int
    """The number of modules that was chosen. With no response it is 0, there are no modules, states or links, and
    `patterns` and `weights` only show the size of the noise."""
    sparsity: float
    """The sparsity that was chosen."""
    stability: float
    """The correlation between the modules of two halves of the data, at that rank and sparsity."""
    error: float
    """The residual's share of the sum of squares."""
    candidates: list[Candidate]
    """Each rank and sparsity that was tried."""
    modules: list[Module]
    """The modules, in the order of their peaks."""
    states: list[State]
    """The states, in the order of time."""
    links: list[Link]
    """The direction between each two modules, over the whole response and in each stage."""
    patterns: Array
    """The weight of each region in each module, of shape `(regions, modules)`."""
    times_s: Array
    """The time of each column of `weights`, from the pulse."""
    weights: Array
    """The activity of each module, of shape `(modules, times)`."""
    t_distances: Array
    """The t-distance for two states, for three, and so on."""
    psi: dict[str, Array]
    """The phase slope index in each stage, of shape `(leader, follower)`. The keys are as in `Link.stage`."""
    warnings: list[str]
    """Each trial and channel that was left out, each fallback and each doubt, in words."""


def analyse_pathways(people: list[Person], run: Run) -> PathwaysResult:
    atlas = shared_regions(people, run)
    cut, evidence = zip(*(_response(own, people[0], atlas, run) for own in run.each("regions", people)), strict=True)
    everyone, evoked = on_one_axis(list(cut)), judge_response(list(evidence), run)
    activities = [np.abs(own.data.mean(axis=0, dtype=float)) for own in everyone]
    facts: dict[str, Any] = {
        "trials": {person.name: len(own.data) for person, own in zip(people, everyone, strict=True)},
        "regions": atlas.labels,
        "centroids_mm": atlas.centroids_mm,
        "evoked": evoked,
        "responses": [own.row for own in evidence],
        "times_s": everyone[0].times_s,
        "warnings": run.warnings,
    }
    if not goes_on(evoked, "pathways", "modules, states or pathways", run.settings.pathways.require_response, run):
        return _without_response(facts, activities, run)
    candidates = _candidates(_halves(everyone, activities, run), run)
    chosen = _choose(candidates, run)
    patterns, each, error = _factorise(activities, chosen, run)
    weights, times_s = each.mean(axis=0), everyone[0].times_s
    found, distances = search_boundaries(weights, run.settings.pathways.max_states)
    edges = [0, *best_boundaries(found, distances).tolist(), len(times_s)]
    psi, links = find_directions(weights, _left_out(everyone, each, patterns, run), edges, everyone[0].rate_hz, run)
    peaks_s = times_s[weights.argmax(axis=1)].tolist()
    return PathwaysResult(
        **facts,
        rank=chosen.rank,
        sparsity=chosen.sparsity,
        stability=chosen.stability,
        error=error,
        candidates=candidates,
        modules=[_module(at, patterns[:, at], peak_s, atlas.labels) for at, peak_s in enumerate(peaks_s)],
        states=[
            _state(at, weights[:, first:stop], times_s[first:stop]) for at, (first, stop) in enumerate(pairwise(edges))
        ],
        links=links,
        patterns=patterns,
        weights=weights,
        t_distances=distances,
        psi=psi,
    )


def _without_response(facts: dict[str, Any], activities: list[Array], run: Run) -> PathwaysResult:
    settings = run.settings.pathways
    fewest = Candidate(min(*settings.ranks, *activities[0].shape), max(settings.sparsities), 0.0, 1.0)
    patterns, each, _ = _factorise(activities, fewest, run)
    return PathwaysResult(
        **facts,
        rank=0,
        sparsity=0.0,
        stability=0.0,
        error=1.0,
        candidates=[],
        modules=[],
        states=[],
        links=[],
        patterns=patterns,
        weights=each.mean(axis=0),
        t_distances=np.empty(0),
        psi={},
    )


def _response(person: Person, first: Person, atlas: Atlas, run: Run) -> tuple[Trials, Evidence]:
    start_s, end_s = run.settings.pathways.window_s
    windows_s = ((min(0, start_s) - _MARGIN_S, end_s + _MARGIN_S), (start_s, start_s + _SHORTEST_S))
    trials = region_trials(person, first, atlas, windows_s, _RATE_HZ, _BAND_HZ, run)
    if not person.regions and trials.start_s < -_SHORTEST_S:
        trials.data[...] -= trials.data[..., trials.span((trials.start_s, -0.01))].mean(axis=-1, keepdims=True)
    clear_s = start_s if person.regions else max(start_s, run.settings.events.bridge_s[1])
    tested_s = (clear_s if clear_s < end_s - _BLOCK_S else start_s, end_s)
    return trials.cropped((start_s, end_s)), gather_evidence(person.name, trials, tested_s, run)


def _factorise(activities: list[Array], chosen: Candidate, run: Run) -> tuple[Array, Array, float]:
    """The modules in the order of their peaks, each person's weights, and the error."""
    patterns, weights, error = sparse_nmf(np.hstack(activities), chosen.rank, chosen.sparsity, seed=run.settings.seed)
    each = np.array(np.split(weights, len(activities), axis=1))
    order = np.argsort(each.mean(axis=0).argmax(axis=1), kind="stable")
    return patterns[:, order], each[:, order], error


def _halves(everyone: list[Trials], activities: list[Array], run: Run) -> list[Array]:
    if len(everyone) > 1:
        order = run.rng.permutation(len(everyone))
        return [np.hstack([activities[at] for at in order[side::2]]) for side in (0, 1)]
    if len(trials := everyone[0].data) > 1:
        return [np.abs(trials[side::2].mean(axis=0, dtype=float)) for side in (0, 1)]
    run.warn(
        "one average has no independent halves: alternate stretches of 10 ms stand in, which flatters the stability"
    )
    sides = np.arange(trials.shape[-1]) // max(1, round(_BLOCK_S * everyone[0].rate_hz)) % 2
    return [activities[0][:, sides == side] for side in (0, 1)]


def _candidates(halves: list[Array], run: Run) -> list[Candidate]:
    settings, most = run.settings.pathways, min(*halves[0].shape, *halves[1].shape)
    if not (ranks := sorted({rank for rank in settings.ranks if rank <= most})):
        raise InputError(f"pathways.ranks: these regions and times allow at most {most} modules")
    candidates = []
    for rank, sparsity in run.each("rank and sparsity", list(product(ranks, sorted(set(settings.sparsities))))):
        first, second = (
            sparse_nmf(half, rank, sparsity, seed=int(run.rng.integers(2**31)), starts=3) for half in halves
        )
        candidates.append(Candidate(rank, sparsity, agreement(first[0], second[0]), (first[2] + second[2]) / 2))
    return candidates


def _choose(candidates: list[Candidate], run: Run) -> Candidate:
    """The fewest and sparsest modules whose stability less their error is about the best."""
    best = max(own.stability - own.error for own in candidates)
    chosen = next(own for own in candidates if own.stability - own.error >= best - _AS_GOOD)
    if chosen.stability < _UNSTABLE:
        run.warn(f"the modules do not repeat between halves (correlation {chosen.stability:.2f}), and may be noise")
    return chosen


def _left_out(everyone: list[Trials], each: Array, patterns: Array, run: Run) -> Array:
    """The mean weights without each person, or without each batch of trials."""
    if len(everyone) >= FEWEST_UNITS:
        return np.asarray((each.sum(axis=0) - each) / (len(each) - 1))
    count = min(_BATCHES, *(len(own.data) for own in everyone))
    if count < FEWEST_UNITS:
        run.warn("too few trials or people to test the directions across: their z is across tapers, and only a guide")
        return np.empty(0)
    kept = [
        [own.data[np.arange(len(own.data)) % count != batch].mean(axis=0) for own in everyone] for batch in range(count)
    ]
    return np.array([np.mean([weights_of(patterns, np.abs(mean)) for mean in means], axis=0) for means in kept])


def _module(at: int, pattern: Array, peak_s: float, labels: list[str]) -> Module:
    size = int(np.count_nonzero(pattern))
    return Module(at + 1, peak_s, size, [labels[region] for region in np.argsort(-pattern)[: min(5, size)]])


def _state(at: int, weights: Array, times_s: Array) -> State:
    return State(at + 1, float(times_s[0]), float(times_s[-1]), int(weights.mean(axis=1).argmax()) + 1)
