"""What a recorded session shows of its person: the ongoing EEG, the TEP and the MEP."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.rest import Rest, rest_step
from closedloop.core.target import Target
from closedloop.dsp.filters import block_means
from closedloop.measures.tep.matched.measure import MatchedTep
from closedloop.measures.tep.matched.scoring import Scoring
from closedloop.measures.tep.settings import TepSettings
from closedloop.session.reader import Session
from simulators.background import Loop
from simulators.surface import Surface

_FEWEST_TRIALS = 8
_SETTLED_S = 0.5  # after a pulse
_FADE_S = 0.25
_SHORTEST_S, _LONGEST_S = 10.0, 300.0
_TAPER_S = 0.03
_MEP_FLOOR_UV = 10.0


def real_trials(session: Session) -> list[Trial]:
    return [trial for trial in session.trials if trial.status == "delivered" and not trial.values.get("sham")]


def ongoing(session: Session) -> Loop:
    """All channels before, between and after the pulses, faded into each other at constant power."""
    stream = session.header.stream
    step = rest_step(stream.rate_hz)
    rate_hz = stream.rate_hz / step
    breaks_s = [trial.onset for trial in session.trials if trial.given]
    breaks_s += [event.onset for event in session.events if event.kind == "gap"]
    fade = round(_FADE_S * rate_hz)
    pieces: list[Array] = []
    for start_s, stop_s in pairwise([-_SETTLED_S, *sorted(breaks_s), session.samples / stream.rate_hz]):
        stop_s = min(stop_s - 0.02, start_s + _LONGEST_S - sum(map(len, pieces)) / rate_hz)
        if stop_s - start_s - _SETTLED_S > 2.1 * _FADE_S:
            samples = session.read(round((start_s + _SETTLED_S) * stream.rate_hz), round(stop_s * stream.rate_hz))
            piece = np.nan_to_num(block_means(samples, step), posinf=0, neginf=0)
            pieces.append(piece - np.linspace(piece[:fade].mean(axis=0), piece[-fade:].mean(axis=0), len(piece)))
    if sum(len(piece) - fade for piece in pieces) < _SHORTEST_S * rate_hz:
        raise InputError(f"{session.folder} holds less than {_SHORTEST_S:g} s of EEG away from its pulses")
    angle = np.linspace(0, np.pi / 2, fade)[:, None]
    for last, piece in pairwise([pieces[-1], *pieces]):
        piece[:fade] = np.sin(angle) * piece[:fade] + np.cos(angle) * last[-fade:]
    return Loop(np.concatenate([piece[:-fade] for piece in pieces]).T.astype(np.float32), rate_hz, stream.channels)


@dataclass(frozen=True)
class RecordedTep:
    """A session's TEP as a pattern, and its size at each target."""

    surface: Surface
    channels: list[int]
    times_s: Array
    pattern: Array
    artefacts: list[tuple[Trial, Array]]

    def evoke(self, time_s: Array, target: Target, rng: np.random.Generator) -> Array:
        """`(times, channels)`, with the decay and the twitch of the recorded trial that was most like this one."""
        size_uv = self.surface(target) + self.surface.own_sd * rng.standard_normal()
        artefact = min(self.artefacts, key=lambda each: self.surface.distance(each[0], target))[1]
        knots_s = np.r_[0.0, self.times_s, self.times_s[-1] + _TAPER_S]
        spline = CubicSpline(knots_s, np.pad(size_uv * self.pattern + artefact, ((0, 0), (1, 1))).T, bc_type="clamped")
        return np.asarray(spline(np.clip(time_s, 0, knots_s[-1])))


def fit_tep(session: Session, loop: Loop) -> RecordedTep | None:
    """By the matched filter, whatever the session used: a plain average would keep its noise for good."""
    stream, trials = session.header.stream, [trial for trial in real_trials(session) if "tep_uv" in trial.values]
    if len(trials) < _FEWEST_TRIALS:
        return None
    stage = session.stages[trials[0].stage - 1]
    measure = MatchedTep(stage.table(TepSettings), stage.site, stream)
    bad = frozenset(
        stream.index(label, "") for label in (session.calibration.bad_channels if session.calibration else ())
    )
    measure.prepare(Rest(loop.data.T, stream.replace(rate_hz=loop.rate_hz)), bad)
    before, after = (round(abs(time_s) * stream.rate_hz) for time_s in measure.window_s)
    zeros = [max(before, round(trial.onset * stream.rate_hz)) for trial in trials]
    epochs = [measure.bins.cut(session.read(zero - before, zero + after).T, before) for zero in zeros]
    cleaned = [measure.filter.clean(epoch[measure.channels], own) for epoch, own in zip(epochs, trials, strict=True)]
    scores = Scoring(measure.filter, cleaned)
    artefacts = list(zip(trials, scores.artefacts_uv(), strict=True))
    surface = Surface(trials, *np.array([score[:2] for score in scores.scores]).T)
    return RecordedTep(surface, measure.channels, measure.bins.times_s, scores.pattern, artefacts)


def fit_mep(session: Session) -> Surface | None:
    """Of the amplitude's logarithm."""
    trials = [trial for trial in real_trials(session) if trial.accepted and trial.values.get("mep_uv") is not None]
    amplitudes_uv = np.array([trial.values["mep_uv"] for trial in trials], float)
    return (
        Surface(trials, np.log(np.maximum(amplitudes_uv, _MEP_FLOOR_UV)), None)
        if len(trials) >= _FEWEST_TRIALS
        else None
    )
