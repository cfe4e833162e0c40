"""From people to the result."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from closedloop.analysis.inputs.cleaning import require
from closedloop.analysis.inputs.loading import as_windows
from closedloop.analysis.inputs.person import Person, Trials
from closedloop.analysis.inputs.regions import shared_regions
from closedloop.analysis.phase_slope import multivariate_phase_slope
from closedloop.analysis.run import Run
from closedloop.analysis.state_dependence.gates import Gate, rank_gates
from closedloop.analysis.state_dependence.locking import iplv
from closedloop.analysis.state_dependence.ongoing import Excess, PhaseControl, control_phase, phase_excess
from closedloop.analysis.state_dependence.protocol import next_protocol
from closedloop.analysis.state_dependence.regression import Regression, regress
from closedloop.analysis.state_dependence.responses import Responses, responses_of
from closedloop.analysis.state_dependence.seed_map import SeedMap, find_targets, seed_map
from closedloop.analysis.state_dependence.sources import FEWEST_TRIALS, Sources, sources_of
from closedloop.analysis.state_dependence.splits import Split, States, above_median, network_sides, split_responses
from closedloop.analysis.statistics import fdr, two_sided
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.target import PARAMETERS
from closedloop.gates.phase.autoregressive import ArForecast
from closedloop.gates.phase.settings import PhaseSettings

_HALF_BAND_HZ, _SLOPE_HZ = 1.0, 2.0
_PATCH_MM, _DIMENSIONS, _FAINT = 12.0, 3, 0.05
_FEWEST_SEGMENTS = 10


@dataclass(frozen=True)
class Rhythm:
    """One person's rhythm before the pulses."""

    person: str
    """The name of the person's source."""
    trials: int
    """The number of trials that were used."""
    peak_hz: float
    """The frequency of the seed's spectral peak."""
    snr_db: float
    """The height of that peak above the aperiodic background."""
    ica_components: int | None
    """The number of ICA components that were kept, or `None` if no ICA was used."""


@dataclass(frozen=True)
class Node:
    """The seed, or a source that is coupled to it."""

    node: str
    """The region's label, or else `seed`, `target_1` and so on."""
    place_mm: list[float] | None
    """Its MNI coordinates, or `None` if the regions have no places."""
    iplv: float
    """Its iPLV with the seed, over all trials."""
    p: float
    """The p-value of that coupling, corrected for all sources."""


@dataclass(frozen=True)
class Direction:
    """Whether the seed leads a target or follows it."""

    target: str
    """The target's name."""
    trials: str
    """The trials that were used: `all`, or those with `high` or with `low` connectivity in the whole network."""
    z: float
    """The group's multivariate phase slope index over its jackknife SD. It is positive if the seed leads."""
    p: float
    """The two-sided p-value, not corrected."""
    significant: bool
    """Whether it is significant after FDR correction over all rows."""


@dataclass(frozen=True)
class Observation:
    """One trial's state and response."""

    person: str
    """The name of the person's source."""
    trial: int
    """The trial's number among those of this person that were used, from 1."""
    response: float
    """The response, in its own unit."""
    phase_deg: float
    """The seed's phase at the pulse, from 0 to 360. The positive peak is 0°."""
    network_state: str
    """This is `high` if every link was above its median, `low` if none was, and otherwise `between`."""
    iplv: list[float]
    """The iPLV of the seed with each target before the pulse."""
    ongoing: float
    """The part of a TEP that is put down to the ongoing rhythm, which the tests leave out. For other responses it is
    0."""


@dataclass(frozen=True)
class StatesResult:
    """What `states` found."""

    people: list[Rhythm]
    """Each person's rhythm."""
    seed: Node
    """The source whose rhythm is followed."""
    targets: list[Node]
    """The sources at the other ends of its links."""
    directions: list[Direction]
    """Whether the seed leads or follows each target."""
    response: str | None
    """The name of the response, such as `mep`. At rest it is `None`, and the next four lists are empty."""
    phase_control: PhaseControl | None
    """The test of whether the phase affects a TEP by more than the ongoing rhythm explains. It is `None` for other
    responses."""
    splits: list[Split]
    """The responses in trials of high and of low connectivity, and in control splits."""
    regressions: list[Regression]
    """Five models of each person's responses."""
    gates: list[Gate]
    """The candidate gates, with the best first."""
    observations: list[Observation]
    """The state and the response in each trial."""
    protocol: str | None
    """A protocol for the next session with the best gate, as TOML. It is `None` without a response, or if the regions
    have no places."""
    regions: list[str]
    """The labels of the region series. It is empty if the sources were estimated from electrodes."""
    places_mm: Array | None
    """The MNI coordinates of every source, of shape `(sources, 3)`, or `None` if they are not known."""
    seed_map: SeedMap
    """Every source's coupling to the seed."""
    warnings: list[str]
    """Each trial and channel that was left out, each fallback and each doubt, in words."""


def analyse_states(people: list[Person], run: Run) -> StatesResult:
    people = [as_windows(own) if own.regions and len(own.reach) == 1 else own.only(~own.sham) for own in people]
    atlas = shared_regions(people, run) if people[0].regions else None
    everyone = [sources_of(person, people[0], atlas, run) for person in run.each("sources", people)]
    first = everyone[0]
    seed = first.index(run.settings.states.seed_region, "states.seed_region")
    rhythms = [_rhythm(own, seed, run) for own in everyone]
    peaks_hz = [rhythm.peak_hz for rhythm in rhythms]
    found = seed_map(everyone, [_around(peak_hz) for peak_hz in peaks_hz], seed, run)
    nodes = [seed, *find_targets(found, first, seed, run)]
    if nodes.count(seed) > 1:
        raise InputError("states.targets: one of them is the seed")
    described = [_node(number, at, first, found) for number, at in enumerate(nodes)]
    names = [node.node for node in described[1:]]
    each = list(zip(people, everyone, peaks_hz, strict=True))
    measured = [own for own in (_states(*facts, nodes, run) for facts in run.each("trials", each)) if own]
    states, control = [own for own, _ in measured], None
    if len(kinds := {own.responses.kind for own in states}) > 1:
        raise InputError(f"the sources have different responses ({', '.join(sorted(kinds))}); set states.response")
    if states and states[0].responses.is_tep:
        control, states = control_phase(states, [excess for _, excess in measured], run)
    gates = rank_gates(states, names, run, control) if states else []
    return StatesResult(
        people=rhythms,
        seed=described[0],
        targets=described[1:],
        directions=_directions(everyone, peaks_hz, nodes, names, run),
        response=states[0].responses.kind if states else None,
        phase_control=control,
        splits=split_responses(states, names, run) if states else [],
        regressions=regress(states, run.settings.alpha),
        gates=gates,
        observations=[row for own in states for row in _observations(own)],
        protocol=_protocol(gates[0], described, states[0].responses.kind, bool(control), people, run)
        if gates
        else None,
        regions=first.labels,
        places_mm=first.places_mm,
        seed_map=found,
        warnings=run.warnings,
    )


def _around(peak_hz: float, half_hz: float = _HALF_BAND_HZ) -> tuple[float, float]:
    return max(peak_hz - half_hz, peak_hz / 2), peak_hz + half_hz


def _rhythm(sources: Sources, seed: int, run: Run) -> Rhythm:
    peak_hz, snr_db = sources.peak(seed, run.settings.states.search_hz)
    if snr_db < PhaseSettings().min_snr_db:
        run.warn(f"{sources.name}: the seed has no clear rhythm ({snr_db:.1f} dB at {peak_hz:.1f} Hz)")
    return Rhythm(sources.name, len(sources.trials.data), round(peak_hz, 2), snr_db, sources.ica_components)


def _node(number: int, at: int, sources: Sources, found: SeedMap) -> Node:
    name = sources.labels[at] if sources.labels else f"target_{number}" if number else "seed"
    return Node(
        name,
        None if sources.places_mm is None else sources.places_mm[at].tolist(),
        float(found.iplv[at]),
        float(found.p[at]),
    )


def _states(
    person: Person, sources: Sources, peak_hz: float, nodes: list[int], run: Run
) -> tuple[States, Excess | None] | None:
    if (responses := responses_of(person, run)) is None:
        run.warn(f"{person.name} has no responses, so it counts only for the seed map and the directions")
        return None
    values, rate_hz = responses.values[sources.trials.kept], sources.trials.rate_hz
    responses, series = (
        Responses(responses.kind, values[np.isfinite(values)]),
        sources.series(nodes)[np.isfinite(values)],
    )
    require(person, len(series), FEWEST_TRIALS, f"usable trials with a response ({responses.kind})")
    if not np.ptp(responses.modelled):
        raise InputError(f"{person.name}: its response ({responses.kind}) is the same in every trial")
    if varied := [name for name in PARAMETERS if len(set(person.columns.get(name, ()))) > 1]:
        run.warn(f"{person.name}: its pulses differ in {', '.join(varied)}, which may hide what the state does")
    bands_hz = {"mu": _around(peak_hz), "theta": _around(peak_hz / 2), "beta": _around(2 * peak_hz)}
    links = {band: iplv(series, rate_hz, own)[:, 1:] for band, own in bands_hz.items()}
    forecast, seed = partial(_forecast, sources.trials, peak_hz), series[:, 0]
    states = States(person.name, responses, links, np.angle(forecast(seed)))
    if not responses.is_tep:
        return states, None
    return states, phase_excess(person, sources.trials.only(np.isfinite(values)), seed, responses.values, forecast, run)


def _forecast(trials: Trials, peak_hz: float, seed: Array) -> Array:
    """The analytic signal as far past the end of each row of `seed` as the pulse is past the end of the trials."""
    rate_hz = trials.rate_hz
    length, ahead = min(seed.shape[-1], round(PhaseSettings().window_s * rate_hz)), round(-trials.times_s[-1] * rate_hz)
    forecast = ArForecast(PhaseSettings(window_s=length / rate_hz), _around(peak_hz, _SLOPE_HZ), rate_hz, ahead)
    return np.array([forecast(trial[-length:, None]) for trial in seed])


def _directions(
    everyone: list[Sources], peaks_hz: list[float], nodes: list[int], names: list[str], run: Run
) -> list[Direction]:
    scores: dict[tuple[str, str], list[float]] = {}
    for sources, peak_hz in run.each("directions", list(zip(everyone, peaks_hz, strict=True))):
        rate_hz = sources.trials.rate_hz
        high, low = network_sides(above_median(iplv(sources.series(nodes), rate_hz, _around(peak_hz))[:, 1:]))
        seed, *targets = (_patch(sources, at) for at in nodes)
        band_hz = _around(round(peak_hz), _SLOPE_HZ + 0.1)
        for state, chosen in {"all": np.ones(len(high), bool), "high": high, "low": low}.items():
            for name, target in zip(names, targets, strict=True) if chosen.sum() >= _FEWEST_SEGMENTS else ():
                scores.setdefault((name, state), []).append(
                    multivariate_phase_slope(seed[chosen], target[chosen], rate_hz, band_hz)[1]
                )
    group = {key: float(np.mean(own) * np.sqrt(len(own))) for key, own in scores.items()}
    p = two_sided(np.array(list(group.values())), np.inf)
    return [
        Direction(*key, z, float(own), bool(adjusted < run.settings.alpha))
        for (key, z), own, adjusted in zip(group.items(), p, fdr(p), strict=True)
    ]


def _patch(sources: Sources, at: int) -> Array:
    """The few signals that the sources around one have among them."""
    if sources.labels or sources.places_mm is None:
        return sources.series([at])
    series = sources.series(np.flatnonzero(cdist(sources.places_mm[[at]], sources.places_mm)[0] <= _PATCH_MM).tolist())
    variances, axes = np.linalg.eigh(np.einsum("nst,nrt->sr", series, series, optimize=True))
    return np.asarray(axes[:, variances >= _FAINT * variances[-1]][:, -_DIMENSIONS:].T @ series)


def _observations(person: States) -> list[Observation]:
    states = np.select(person.network(), ["high", "low"], "between").tolist()
    ongoing = np.zeros(len(states)) if person.ongoing is None else person.ongoing
    rows = zip(
        (person.responses.values + ongoing).tolist(),
        (np.degrees(person.phases) % 360).tolist(),
        states,
        person.iplv["mu"].tolist(),
        ongoing.tolist(),
        strict=True,
    )
    return [Observation(person.name, number, *row) for number, row in enumerate(rows, 1)]


def _protocol(
    gate: Gate, nodes: list[Node], response: str, controlled: bool, people: list[Person], run: Run
) -> str | None:
    if gate.p >= run.settings.alpha:
        run.warn("no state predicts the response better than chance, so the next protocol's gate is a guess")
    elif gate.phase_deg is not None and not controlled and response != "mep":
        run.warn(
            f"if {response!r} was measured in the EEG, the ongoing rhythm alone makes it follow the phase; "
            "name its column tep, or set states.response=tep, to have that tested"
        )
    if nodes[0].place_mm is None:
        run.warn("no protocol is written, since the regions have no places; give --atlas")
        return None
    places_mm = {node.node: node.place_mm or [] for node in nodes}
    return next_protocol(
        gate, nodes[0].node, places_mm, response, run.settings, people[0].protocol if len(people) == 1 else None
    )
