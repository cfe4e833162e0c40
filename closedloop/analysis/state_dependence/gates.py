"""Which gate would have picked out the largest responses, in trials that it was not fitted on."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from closedloop.analysis.run import Run
from closedloop.analysis.state_dependence.ongoing import PhaseControl
from closedloop.analysis.state_dependence.splits import States, above_median, network_sides
from closedloop.analysis.statistics import exceeded
from closedloop.core.arrays import Array

_FOLDS = 5
_HALF_WIDTH = np.pi / 3  # of the phases that count as hit


@dataclass(frozen=True)
class Gate:
    """A candidate gate, and how well it predicted the responses. This is not `closedloop.Gate`."""

    gate: str
    """Its name: `phase`, `network`, `network and phase`, or one target's name."""
    links: list[str]
    """The targets whose coupling with the seed it waits for."""
    state: str
    """The coupling that it waits for: `high`, `low`, or `any` if it has no links."""
    phase_deg: float | None
    """The phase that it waits for, or `None` if it ignores the phase."""
    trials: int
    """The number of held-out trials that it let through."""
    z: float
    """How far the responses of those trials lay above the mean, as a z-score."""
    p: float
    """The permutation p-value, which allows for the choice among all gates."""
    significant: bool
    """Whether `p` is below `alpha`. With a TEP, a gate on the phase must also pass the phase control."""


def rank_gates(people: list[States], targets: list[str], run: Run, control: PhaseControl | None = None) -> list[Gate]:
    """The best first. Responses enter as normal scores within each person, so that no outlier decides."""
    scores = [stats.norm.ppf(stats.rankdata(own.responses.modelled) / (len(own.phases) + 1)) for own in people]
    above = np.concatenate([above_median(own.iplv["mu"]) for own in people])
    turns, draws = np.exp(1j * np.concatenate([own.phases for own in people])), run.settings.states.permutations
    # The first row is the truth, and the others are shuffled within each person.
    responses = np.hstack([np.r_[own[None], run.rng.permuted(np.tile(own, (draws, 1)), axis=1)] for own in scores])
    options = {"phase": ([], True), "network": (targets, False), "network and phase": (targets, True)}
    options |= {name: ([name], False) for name in targets if len(targets) > 1}
    rows = []
    for name, (links, phase) in options.items():
        sides = np.array(network_sides(above[:, [*map(targets.index, links)]]))
        passed = _held_out(responses, sides, turns if phase else None)
        z = (responses * passed).sum(axis=1) / np.sqrt(np.maximum(1, passed.sum(axis=1) * (1 - passed.mean(axis=1))))
        side, best = _fit(responses[:1], sides, turns)
        chosen = (
            ("high", "low")[side[0]] if links else "any",
            round(float(np.angle(best[0], deg=True))) % 360.0 if phase else None,
        )
        rows.append((z, (name, links, *chosen, int(passed[0].sum()))))
    largest = np.max([z[1:] for z, _ in rows], axis=0)
    gates = [Gate(*facts, float(z[0]), p := exceeded(z[0], largest), p < run.settings.alpha) for z, facts in rows]
    gates.sort(key=lambda gate: -gate.z)
    return _controlled(gates, control) if control else gates


def _controlled(gates: list[Gate], control: PhaseControl) -> list[Gate]:
    """A gate on the phase is no surer than the control, and comes last if that has failed."""
    least = 1.0 if control.p is None else control.p
    gates = [
        gate
        if gate.phase_deg is None
        else replace(gate, p=max(gate.p, least), significant=gate.significant and control.significant)
        for gate in gates
    ]
    return sorted(gates, key=lambda gate: gate.phase_deg is not None and not control.significant)


def _fit(responses: Array, sides: Array, turns: Array) -> tuple[Array, Array]:
    """For each row, the better side and the best phase."""
    centred = responses - responses.mean(axis=1, keepdims=True)
    return (centred @ (sides.T / np.maximum(1, sides.sum(axis=1)))).argmax(axis=1), centred @ turns


def _held_out(responses: Array, sides: Array, turns: Array | None) -> Array:
    passed, folds = np.empty(responses.shape, bool), np.arange(responses.shape[1]) % _FOLDS
    for fold in range(_FOLDS):
        test, train = folds == fold, folds != fold
        side, best = _fit(
            responses[:, train], sides[:, train], (np.ones(len(folds)) if turns is None else turns)[train]
        )
        passed[:, test] = sides[:, test][side]
        if turns is not None:
            passed[:, test] &= np.abs(np.angle(turns[test] * best[:, None].conj())) < _HALF_WIDTH
    return passed
