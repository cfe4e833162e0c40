"""Whether a TEP follows the phase by more than the ongoing rhythm explains.

A single TEP holds the rhythm's next cycle, which follows the phase whatever the pulse did. That share is learnt at
control times in the second before each pulse, where the same measure is taken with no pulse.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from closedloop.analysis.inputs.person import Person, Trials
from closedloop.analysis.run import Run
from closedloop.analysis.state_dependence.responses import Responses
from closedloop.analysis.state_dependence.splits import States
from closedloop.analysis.statistics import ratio, standardised
from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name

Forecast = Callable[[Array], Array]
"""From `(trials, times)` of the seed to its analytic signal at the time of a pulse that would follow."""
_HISTORY_S, _SPARE_S = 0.5, 0.16
_CONTROLS, _CLEAR_S = 5, 0.015
_HALF_WIDTH_S = 0.003
_RECENT_S = (0.1, 0.076, 0.056, 0.04, 0.028, 0.02, 0.012, 0.008, 0.004)  # edges of the means that forecast the rhythm
_ALIKE = 0.3  # the least correlation at which a stored response counts as found again in the EEG


@dataclass(frozen=True)
class PhaseControl:
    """The test of the phase's effect on a TEP against control times with no pulse."""

    p: float | None
    """The p-value, or `None` if the EEG of the TEPs is not there to test."""
    significant: bool
    """Whether the TEP follows the phase differently from the same measure with no pulse."""


@dataclass(frozen=True)
class Excess:
    """What a person's TEPs owe to the phase beyond the ongoing rhythm."""

    fitted: Array
    """For each trial, in the response's unit."""
    scores: Array
    """`(trials, 2)`: each trial's evidence for a cosine and a sine. Without an effect their mean is 0."""


def phase_excess(
    person: Person, trials: Trials, seed: Array, responses: Array, forecast: Forecast, run: Run
) -> Excess | None:
    """`trials` end at the pulse, and `seed` is their `(trials, times)`. None if the TEPs cannot be measured again."""
    last_s, rate_hz = max(run.settings.tep.peak_s[1], run.settings.tep.trough_s[1]), trials.rate_hz
    history = min(round(_HISTORY_S * rate_hz), seed.shape[1] - round(_SPARE_S * rate_hz))
    nearest, furthest = int(np.ceil((last_s + _CLEAR_S) * rate_hz)), seed.shape[1] - history
    if nearest > furthest or person.reach[trials.kept, 1].min() < np.ceil(last_s * person.stream.rate_hz):
        return None
    backs = np.r_[0, np.unique(np.linspace(nearest, furthest, _CONTROLS).round().astype(int))]
    sizes = _sizes(person, trials, backs / rate_hz, last_s, run)
    alike = standardised(sizes[0].T) @ standardised(responses)
    channel = _channel(person, trials, alike, run)
    if abs(alike[channel]) < _ALIKE:
        return None
    rhythm = np.array([forecast(seed[:, furthest - back : seed.shape[1] - back]) for back in backs])
    scale = np.sign(alike[channel]) * responses.std() / sizes[0, :, channel].std()
    return _excess(scale * sizes[..., channel], rhythm, _recent(person, trials, backs / rate_hz, channel, run))


def _channel(person: Person, trials: Trials, alike: Array, run: Run) -> int:
    """`tep.channel`, unless the responses were stored and are more like another's."""
    labels = [standard_name(person.stream.channels[at]) for at in trials.channels]
    named, stored = standard_name(run.settings.tep.channel), any("tep" in name for name in person.columns)
    return labels.index(named) if named in labels and not stored else int(np.abs(alike).argmax())


def _sizes(person: Person, trials: Trials, backs_s: Array, last_s: float, run: Run) -> Array:
    """`(the pulse and the controls, trials, channels)`: peak less trough, at the latencies of the average.

    At fixed latencies and with no filter, the rhythm adds the same to it with a response as without one.
    """
    rate_hz, settings = person.stream.rate_hz, run.settings.tep
    backs, length = np.round(backs_s * rate_hz).astype(int), int(np.ceil(last_s * rate_hz)) + 1
    starts = backs.max() - backs
    read = (person.read(trial, -backs.max(), length)[trials.channels] for trial in trials.kept.tolist())
    data = np.nan_to_num([[own[:, start : start + length] for start in starts] for own in read]).swapaxes(0, 1)
    data = data - (0 if person.regions else data.mean(axis=2, keepdims=True))
    average, weights = data[0].mean(axis=0), np.zeros(data.shape[2:])
    for sign, window_s in ((1, settings.peak_s), (-1, settings.trough_s)):
        first, last = (max(0, round(each * rate_hz)) for each in window_s)
        times = np.arange(first, last + 1)
        extreme = times[(sign * average[:, times]).argmax(axis=1)]
        near = np.abs(times - extreme[:, None]) <= _HALF_WIDTH_S * rate_hz
        weights[:, times] += sign * near / near.sum(axis=1, keepdims=True)
    return np.asarray(np.einsum("bnct,ct->bnc", data, weights))


def _recent(person: Person, trials: Trials, backs_s: Array, channel: int, run: Run) -> Array:
    """`(the pulse and the controls, trials, steps)`: the channel's course just before each, clear of the artefact."""
    rate_hz, clear_s = person.stream.rate_hz, max(0.0, -run.settings.events.bridge_s[0] - _RECENT_S[-1])
    edges = np.unique(-np.ceil((np.array(_RECENT_S) + clear_s) * rate_hz).astype(int))
    backs = np.round(backs_s * rate_hz).astype(int)
    first, series = edges[0] - backs.max(), []
    for trial in trials.kept.tolist():
        data = np.nan_to_num(person.read(trial, first, edges[-1] + 1)[trials.channels])
        series.append(data[channel] - (0 if person.regions else data.mean(axis=0)))
    sums = np.cumsum(series, axis=1, dtype=float)[:, edges - backs[:, None] - first]
    steps = np.diff(np.diff(sums) / np.diff(edges)).swapaxes(0, 1)
    return ratio(steps, steps.std())


def _excess(sizes: Array, rhythm: Array, recent: Array) -> Excess:
    """All are `(the pulse and the controls, trials, ...)`."""
    rhythm, turns = ratio(rhythm, np.abs(rhythm).mean()), np.exp(1j * np.angle(rhythm))
    # More than the phase, since a gated session's pulses fall where the rhythm is larger and surer than usual.
    terms = np.dstack([turns.real, turns.imag, rhythm.real, rhythm.imag, recent])
    terms, sizes = terms - terms.mean(axis=1, keepdims=True), sizes - sizes.mean(axis=1, keepdims=True)
    inverse = np.linalg.pinv(np.einsum("bni,bnj->ij", terms[1:], terms[1:]))
    left = sizes - terms @ inverse @ np.einsum("bni,bn->i", terms[1:], sizes[1:])
    phase = terms[0, :, :2]
    # The second term is each trial's part in the error of the controls' fit, which would else pass for an effect.
    scores = phase * left[0, :, None] - np.einsum("bni,bn->ni", terms[1:], left[1:]) @ inverse @ terms[0].T @ phase
    return Excess(phase @ np.linalg.lstsq(phase, left[0], rcond=None)[0], ratio(scores, left[0].std()))


def control_phase(people: list[States], excesses: list[Excess | None], run: Run) -> tuple[PhaseControl, list[States]]:
    """The test, and the people with only so much of the phase left in their TEPs as it has shown to be the pulse's."""
    scores = [own.scores for own in excesses if own]
    p = _hotelling(np.concatenate(scores)) if scores else None
    control = PhaseControl(p, p is not None and p < run.settings.alpha)
    for person in (person for person, own in zip(people, excesses, strict=True) if not own):
        run.warn(
            f"{person.name}: its TEPs cannot be measured again in its EEG, so what the phase does to them cannot be "
            "told from the ongoing rhythm and is left out; give trials that go on past the TEP"
        )
    if p is not None and not control.significant:
        run.warn(
            f"the TEP follows the phase no more than the ongoing rhythm does with no pulse (p = {p:.3f}), "
            "so no gate on the phase is recommended"
        )
    kept = [own.fitted if own and control.significant else np.zeros(1) for own in excesses]
    return control, [_corrected(*pair) for pair in zip(people, kept, strict=True)]


def _corrected(person: States, excess: Array) -> States:
    values, phase = person.responses.values, np.c_[np.cos(person.phases), np.sin(person.phases)]
    phase -= phase.mean(axis=0)
    ongoing = phase @ np.linalg.lstsq(phase, values - values.mean(), rcond=None)[0] - excess
    return replace(person, responses=Responses(person.responses.kind, values - ongoing), ongoing=ongoing)


def _hotelling(scores: Array) -> float:
    count, mean = len(scores), scores.mean(axis=0)
    distance = count * mean @ np.linalg.pinv(np.cov(scores.T)) @ mean
    return float(stats.f.sf(distance * (count - 2) / (2 * (count - 1)), 2, count - 2))
