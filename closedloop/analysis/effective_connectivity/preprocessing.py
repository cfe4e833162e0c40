"""A person's trials, prepared for the TEP and for the MVAR model (sections 2.3.1 and 2.3.2 of the paper)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist

from closedloop.analysis.effective_connectivity.eyes import eye_projector
from closedloop.analysis.evoked import Evidence, gather_evidence
from closedloop.analysis.inputs.cleaning import require, without_bad_channels, without_bad_trials
from closedloop.analysis.inputs.person import Person, Trials, cut
from closedloop.analysis.inputs.regions import placed_signals, region_columns
from closedloop.analysis.run import Run
from closedloop.analysis.statistics import ratio
from closedloop.core.arrays import Array
from closedloop.core.channels import standard_name
from closedloop.core.errors import InputError
from closedloop.dsp import head

FEWEST_TRIALS = 6  # in each condition
LAST_PEAK_S = 0.3
_RATE_HZ = 500.0
_WANTED_S, _NEEDED_S = (-2.0, 2.5), (-0.25, 0.1)
_TEP_S, _MVAR_S = (-0.1, 0.35), 0.5
_LOW_PASS_HZ = 100.0
_NEIGHBOURS = 4


@dataclass(frozen=True)
class Prepared:
    """One person's cleaned trials."""

    name: str
    teps: Trials
    conditions: Array
    """0 or 1 for each trial; a sham trial of neither has -1."""
    sham: Array
    before: Array
    """The real trials' half second before the pulse, z-scored."""
    before_hz: float
    eye_components: int
    evidence: Evidence


def prepare(person: Person, conditions: Array, first: Person, labels: list[str], run: Run) -> Prepared:
    if not person.pulsed:
        raise InputError(f"{person.name}: no pulses were found in it; give --events, or set events.marker")
    used = (conditions >= 0) | person.sham
    person, conditions = person.only(used), conditions[used]
    require(person, len(conditions), 2 * FEWEST_TRIALS, "in the two conditions")
    channels = region_columns(person, first) if person.regions else placed_signals(person, run)
    trials, eyes = cut(person, channels, _WANTED_S, _NEEDED_S, _RATE_HZ, run), 0
    if not person.regions:
        trials, eyes = _clean(person, trials, labels, run)
    conditions, sham = conditions[trials.kept], person.sham[trials.kept]
    require(
        person, int(np.bincount(conditions[~sham], minlength=2).min()), FEWEST_TRIALS, "real pulses in one condition"
    )
    before, before_hz = _before(trials.only(~sham), person, run)
    teps = _teps(trials, person)
    evidence = gather_evidence(person.name, teps.only(~sham), (run.settings.events.bridge_s[1], LAST_PEAK_S), run)
    return Prepared(person.name, teps.cropped(_TEP_S), conditions, sham, before, before_hz, eyes, evidence)


def _clean(person: Person, trials: Trials, labels: list[str], run: Run) -> tuple[Trials, int]:
    trials = without_bad_channels(person, trials, run)
    drift = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, trials.data.shape[-1]), 2))[0].astype(
        np.float32
    )
    trials.data[...] -= trials.data @ drift @ drift.T
    names = [standard_name(person.stream.channels[at]) for at in trials.channels]
    projector, eyes = eye_projector(trials.data, trials.rate_hz, head.directions(names))
    trials = without_bad_trials(person, replace(trials, data=projector.astype(np.float32) @ trials.data), run)
    filling = _filling(names, labels)
    return replace(trials, data=filling.astype(np.float32) @ trials.data, artefact=filling @ trials.artefact), eyes


def _filling(names: list[str], labels: list[str]) -> Array:
    """From the good channels to all that are wanted. A bad one becomes a mean of its nearest neighbours."""
    distances = cdist(head.directions(labels), head.directions(names))
    near = distances <= np.sort(distances, axis=1)[:, _NEIGHBOURS - 1, None] if len(names) > _NEIGHBOURS else True
    weights = near / (distances**2 + 1e-14)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _teps(trials: Trials, person: Person) -> Trials:
    rate_hz, sections = trials.rate_hz, []
    if not person.regions and rate_hz > 130:
        frequency_hz, power = signal.periodogram(trials.data[:20], rate_hz, "hann")
        mains_hz = max((50, 60), key=lambda own: power[..., np.abs(frequency_hz - own) <= 2].sum() * own**2)
        sections.append(signal.tf2sos(*signal.iirnotch(mains_hz, 30, rate_hz)))
    if rate_hz > 2.2 * _LOW_PASS_HZ:
        sections.append(signal.butter(4, _LOW_PASS_HZ, fs=rate_hz, output="sos"))
    for trial in trials.data:
        trial[:] = signal.sosfiltfilt(np.concatenate(sections), trial) if sections else trial
        trial -= np.median(trial[:, trials.span((trials.start_s, -0.002))], axis=1, keepdims=True)
        trial -= 0 if person.regions else trial.mean(axis=0)
    return trials


def _before(trials: Trials, person: Person, run: Run) -> tuple[Array, float]:
    """Not filtered, since the model takes its noise to be white."""
    data = trials.data[..., trials.span((-_MVAR_S, min(-0.004, run.settings.events.bridge_s[0])))].astype(float)
    step = max(1, round(trials.rate_hz / run.settings.effective.rate_hz))
    data -= data.mean(axis=2, keepdims=True)
    data = signal.resample_poly(data, 1, step, axis=-1, padtype="line") if step > 1 else data
    data -= 0 if person.regions else data.mean(axis=1, keepdims=True)
    # Over both conditions together, which keeps their trials exchangeable.
    data -= data.mean(axis=0)
    data = ratio(data, data.std(axis=(0, 2), keepdims=True))
    return ratio(data, data.std(axis=(0, 1), keepdims=True)), trials.rate_hz / step
