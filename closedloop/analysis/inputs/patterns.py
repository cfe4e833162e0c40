"""The analyses are of responses to single pulses, so they leave out a session's pairs, bursts and trains."""

import re

import numpy as np

from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError

_BESIDE = re.compile(r"Stimulus/(conditioning|nerve)|(conditioning|nerve)/(delivered|unconfirmed)")
_NEAR_S = 1.02  # separate trials are further apart, unless they make a train


def beside_trials(columns: dict[str, Array], count: int) -> Array:
    """The markers, annotations or exported events that a session gave to stimuli other than a test pulse."""
    if "pulse_number" in columns and "trial_type" in columns:
        return np.isin(columns["trial_type"], ["conditioning", "nerve"])
    if "marker" in columns:
        return np.array([bool(_BESIDE.fullmatch(str(text))) for text in columns["marker"]], bool)
    return np.zeros(count, bool)


def listed_patterns(columns: dict[str, Array]) -> Array | None:
    """Which rows of a session's table are more than a single pulse. None if it has no such columns."""
    if not {"pulses", "pulse_offsets_s", "nerve_s"} <= columns.keys() or columns["pulses"].dtype.kind != "f":
        return None
    nerve_s = columns["nerve_s"]
    return np.asarray((columns["pulses"] > 1) | (np.isfinite(nerve_s) if nerve_s.dtype.kind == "f" else nerve_s != ""))


def near(onsets_s: Array, stimuli_s: Array) -> Array:
    """Markers do not say which trial a stimulus belongs to."""
    stimuli_s = np.sort(stimuli_s)
    return np.asarray(np.searchsorted(stimuli_s, onsets_s + _NEAR_S) > np.searchsorted(stimuli_s, onsets_s - _NEAR_S))


def singles(patterned: Array, run: Run, name: str) -> Array:
    """The other trials, with a word about those that are left out."""
    what = "a pair, a burst, a train or a nerve stimulus"
    if patterned.any() and patterned.all():
        raise InputError(f"{name}: each of its trials has {what}, and the analyses are of single pulses")
    if patterned.any():
        run.warn(f"{name}: {patterned.sum()} trial(s) with {what} are not used; the analyses are of single pulses")
    return np.asarray(~patterned)
