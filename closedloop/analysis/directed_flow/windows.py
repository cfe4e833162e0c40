"""Each window as a stretch of its own, prepared and fitted like the others.

A filter that is learning drifts, and a bridge leaves a kink. So every stretch has the same run-up and is bridged at the
same place, pulse or no pulse, and nothing outside a stretch reaches it. Without a response, all are then alike.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.interpolate import CubicSpline

from closedloop.analysis.inputs.person import Person, Trials, Window
from closedloop.analysis.run import Run
from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.dsp.filters import bridge

CONTROL = "control"
_BLANK_S, _SHORTEST_S, _RUN_UP_S, _STEP_S = 0.02, 0.04, 0.3, 0.01
_SPARE_S = 0.05  # for the bridge, and for rounding to samples
_SMEAR = 2  # samples on each side of a bridge that lowering the rate mixes it into


@dataclass(frozen=True)
class Plan:
    """Where the stretches lie. Samples count from a stretch's own pulse, which is real only in `post`."""

    rate_hz: float
    stretch: range
    window: range
    pulses: dict[str, int]
    """Each stretch's pulse, in samples from the real one. The control comes last, if the trials reach back to it."""
    bridges_s: list[Window]
    """The second is where the late stretch's run-up may meet the real pulse."""

    @property
    def names(self) -> list[str]:
        """Of the windows that are compared."""
        return [name for name in self.pulses if name != CONTROL]

    @property
    def times(self) -> range:
        return self.window[:: max(1, round(_STEP_S * self.rate_hz))]

    def span_s(self, name: str) -> Window:
        return (self.pulses[name] + self.window.start) / self.rate_hz, (
            self.pulses[name] + self.window.stop
        ) / self.rate_hz


@dataclass(frozen=True)
class Stretches:
    """The series of one person, or of a batch of their trials."""

    data: Array
    """`(stretches, trials, regions, times)`."""
    bridged: Array
    """Which of the times are not real."""


def reach_s(run: Run) -> tuple[Window, Window]:
    """The times around the pulse that are wanted, and those that are needed."""
    both_s = 2 * run.settings.flow.window_s
    return (-both_s - _RUN_UP_S - _SPARE_S, both_s + _SPARE_S), (-_SHORTEST_S, _BLANK_S + _SHORTEST_S)


def plan_windows(everyone: list[Trials], run: Run) -> Plan:
    """At the lowest of the rates, within the times that all have."""
    rate_hz, (opens_s, closes_s) = min(own.rate_hz for own in everyone), run.settings.events.bridge_s
    first = math.ceil(max(own.start_s for own in everyone) * rate_hz - 1e-6)
    stop = math.floor(min(own.times_s[-1] for own in everyone) * rate_hz + 1e-6) + 1
    end = math.floor(opens_s * rate_hz + 1e-6)
    post = max(round(_BLANK_S * rate_hz), math.ceil(closes_s * rate_hz - 1e-6) + 1)
    wanted = round(run.settings.flow.window_s * rate_hz)
    length = min(wanted, end - first - run.settings.flow.order, stop - post)
    if length < 2 or end - first < 2 * run.settings.flow.order + 2:
        raise InputError(
            "the trials have too few samples before or after the pulse: cut longer ones, or lower flow.order"
        )
    late = post + 2 * length <= stop + 2
    length = min(length, (stop - post) // 2) if late else length
    run_up = min(round(_RUN_UP_S * rate_hz), end - first - length)
    pulses = {"baseline": end - length - post, "post": 0} | ({"late": length} if late else {})
    if end - 2 * length - run_up >= first:
        pulses[CONTROL] = pulses["baseline"] - length
    if not late or length < 0.95 * wanted:
        wanted_s = run.settings.flow.window_s
        run.warn(f"the trials are too short for a baseline and two windows of {wanted_s:g} s each; see windows_s")
    if run_up < _RUN_UP_S * rate_hz / 2:
        run.warn(
            f"the filter has only {1e3 * run_up / rate_hz:.0f} ms to learn before each window, so all flows are too "
            f"small; start the trials {_RUN_UP_S + run.settings.flow.window_s:g} s before the pulse"
        )
    bridges_s = [(opens_s - back / rate_hz, closes_s - back / rate_hz) for back in ((0, length) if late else (0,))]
    return Plan(rate_hz, range(post - run_up, post + length), range(post, post + length), pulses, bridges_s)


def cut_stretches(person: Person, trials: Trials, weights: Array | None, plan: Plan) -> Stretches:
    """From the person's own samples, of the trials and channels that `trials` kept."""
    own_hz, times_s = person.stream.rate_hz, np.array(plan.stretch) / plan.rate_hz
    step, (first, last) = round(own_hz / trials.rate_hz), np.round(times_s[[0, -1]] * own_hz).astype(int).tolist()
    edges = [(round(start_s * own_hz), round(end_s * own_hz)) for start_s, end_s in plan.bridges_s]
    spans = [slice(max(0, start - first), end - first + 1) for start, end in edges if end >= first]
    regions = len(trials.channels if weights is None else weights)
    data = np.empty((len(plan.pulses), len(trials.kept), regions, len(times_s)), np.float32)
    for at, pulse in enumerate(plan.pulses.values()):
        for row, trial in enumerate(trials.kept.tolist()):
            earliest, latest = person.reach[trial] - (first, last)  # rounding may pass them where rates differ
            shift = int(np.clip(round(pulse / plan.rate_hz * own_hz), earliest, latest))
            samples = np.array(person.read(trial, first + shift, last + shift + 1)[trials.channels], float)
            for span in spans:
                samples = _bridged(samples, span)
            if weights is not None:
                samples = signal.detrend(weights @ samples)
            if step > 1:
                samples = signal.resample_poly(samples, 1, step, axis=-1, padtype="line")
            if trials.rate_hz != plan.rate_hz:
                own_s = first / own_hz + np.arange(samples.shape[-1]) / trials.rate_hz
                samples = CubicSpline(own_s, samples, axis=-1)(times_s)
            data[at, row] = samples
    margin_s = (_SMEAR * (own_hz != plan.rate_hz) + 1e-3) / plan.rate_hz
    near = [np.clip(times_s, (first + own.start) / own_hz, (first + own.stop - 1) / own_hz) for own in spans]
    return Stretches(data, (np.abs(np.reshape(near, (-1, len(times_s))) - times_s) <= margin_s).any(axis=0))


def _bridged(samples: Array, span: slice) -> Array:
    """At the start of a stretch there is nothing to bridge from, so the next sample is held."""
    if span.start:
        return bridge(samples, span)
    samples[:, span] = samples[:, [span.stop]]
    return samples
