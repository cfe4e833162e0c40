"""The responses as waveforms, averaged by condition. Only sums are kept, so any session fits in memory."""

import math
import re
from collections import Counter, deque
from collections.abc import Iterable, Sequence

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.records import Trial
from closedloop.dsp.filters import band_pass, bridge
from closedloop.measures.mep.amplitude import without_hum
from closedloop.measures.mep.settings import MepSettings
from closedloop.measures.tep.settings import TepSettings
from closedloop.protocol.registry import components_of
from closedloop.session.reader import Session
from closedloop.stages.epoch import Epoch
from closedloop.stages.resolved import ResolvedStage

_TEP_S = (-0.05, 0.25)
_MEP_S = (-0.02, 0.08)
_DRAWN_HZ = 500.0
_RECENT = 8
_TOUCHING_S = 0.002
_LONGEST_LEAD_S = 1.0


def stage_of(trial: Trial, stages: Sequence[ResolvedStage]) -> ResolvedStage:
    """With the settings of the trial's condition."""
    stage = stages[trial.stage - 1]
    return next((each for each in stage.conditions if each.condition == trial.condition), stage)


def in_protocol_order(trials: Iterable[Trial], stages: Sequence[ResolvedStage]) -> list[str]:
    """What `condition_of` calls them. Within a condition, 60° comes before 120°."""
    examples = {condition_of(trial, stages): trial for trial in trials}

    def order(name: str) -> tuple[int, int, list[tuple[float, str]]]:
        trial = examples[name]
        listed = [each.condition for each in stages[trial.stage - 1].conditions]
        return trial.stage, [*listed, trial.condition].index(trial.condition), in_order(name)

    return sorted(examples, key=order)


def in_order(name: str) -> list[tuple[float, str]]:
    """A sort key that puts 60° before 120°."""
    return [(float(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", name)]


def condition_of(trial: Trial, stages: Sequence[ResolvedStage]) -> str:
    """What sets a trial apart from others: its stage, its condition, what its components say, and a sham."""
    stage = stages[trial.stage - 1]
    titles = [each.title for each in stages if each.kind == "stimulation"]
    title = stage.label if titles.count(stage.title) > 1 else stage.title
    parts = [title * (len(titles) > 1), f"take {trial.take}" * (trial.take > 1), trial.condition]
    parts += [*(each.label(trial) for each in components_of(stage)), "sham" * bool(trial.values.get("sham"))]
    return ", ".join(filter(None, parts)) or "all"


class Evoked:
    """Bridged, filtered and baseline-corrected as each trial's `[tep]` says. They are referenced when shown."""

    def __init__(self, session: Session) -> None:
        self._stream = session.stream
        rate_hz = self._stream.rate_hz
        self._eeg = self._stream.of_kind("eeg")
        self.labels = [self._stream.channels[index] for index in self._eeg]
        first, last = (round(each * rate_hz) for each in _TEP_S)
        self._offsets = np.arange(first, last, max(1, int(rate_hz // _DRAWN_HZ)))
        self.times_ms = 1e3 * self._offsets / rate_hz
        self.latest: Array | None = None
        self.latest_trial: Trial | None = None
        self.counts: Counter[str] = Counter()
        self.stages: dict[str, ResolvedStage] = {}
        """Of each condition that has an average."""
        self._sums: dict[str, Array] = {}
        self.meps: deque[tuple[Trial, Array, Array]] = deque(maxlen=_RECENT)
        """The last few, each with its times in ms and its samples."""
        self._done = 0
        self._excluded: set[int] = set()

    def catch_up(self, session: Session, *, ended: bool, most: float = math.inf) -> bool:
        """Take in the trials whose epochs have been recorded. Returns whether there were any."""
        if (excluded := {trial.attempt for trial in session.trials if trial.excluded}) != self._excluded:
            self._excluded, self._done = excluded, 0  # the averages are made anew
            for kept in (self.counts, self.stages, self._sums, self.meps):
                kept.clear()
        first = self._done
        while self._done < min(len(session.trials), first + most):
            trial = session.trials[self._done]
            stage = stage_of(trial, session.stages)
            after_s = max(stage.table(TepSettings).epoch_s[1], stage.table(MepSettings).window_s[1], _MEP_S[1])
            if not ended and (trial.onset + after_s) * self._stream.rate_hz + 2 > session.samples:
                break
            if trial.status == "delivered":
                self._add_tep(session, trial, stage)
                self._add_mep(session, trial, stage)
            self._done += 1
        return self._done > first

    def mean(self, condition: str | None = None) -> Array:
        """`(channels, times)`. With no condition, of all accepted trials that were not sham."""
        real = [name for name in self._sums if not name.endswith("sham")] or list(self._sums)
        total, count = sum(self._sums[name] for name in ([condition] if condition else real))  # type: ignore[misc]
        return np.asarray(total / np.where(count > 0, count, np.nan))

    def _add_tep(self, session: Session, trial: Trial, stage: ResolvedStage) -> None:
        settings, rate_hz = stage.table(TepSettings), self._stream.rate_hz
        first_s = _first_stimulus_s(session, trial)
        epoch = _cut(session, trial.onset, (settings.epoch_s[0] + first_s, settings.epoch_s[1]))
        if epoch is None or len(self._eeg) < 2 or epoch.data.shape[1] - epoch.zero < 0.06 * rate_hz:
            return
        data = epoch.data[self._eeg]
        valid = np.all(np.isfinite(data), axis=1, keepdims=True)
        data = np.where(valid, data, 0)
        for start, stop in _spans(epoch, artefacts_s(stage)):
            data = bridge(data, slice(max(start, 1), min(stop, data.shape[1] - 1)))
        high_hz = min(settings.band_hz[1], 0.45 * rate_hz)
        data = band_pass(data, (min(settings.band_hz[0], high_hz / 2), high_hz), rate_hz, settings.filter_order)
        data -= data[:, epoch.span(_moved(settings.baseline_s, first_s))].mean(axis=1, keepdims=True)
        at = epoch.zero + self._offsets
        known = valid & (at >= 0) & (at < data.shape[1])
        self.latest, self.latest_trial = np.where(known, data.take(at, axis=1, mode="clip"), np.nan), trial
        if trial.accepted:
            name = condition_of(trial, session.stages)
            self._sums[name] = self._sums.get(name, 0) + np.array([np.nan_to_num(self.latest), known])
            self.counts[name] += 1
            self.stages[name] = stage

    def _add_mep(self, session: Session, trial: Trial, stage: ResolvedStage) -> None:
        settings, second = stage.table(MepSettings), session.header.emg_stream
        onset = trial.values.get("emg_onset", trial.onset)
        if trial.values.get("mep_uv") is None or not isinstance(onset, float):
            return
        baseline_s = _moved(settings.baseline_s, _first_stimulus_s(session, trial))
        window_s = (baseline_s[0], max(_MEP_S[1], settings.window_s[1]))
        if epoch := _cut(session, onset, window_s, emg=second is not None):
            stream = epoch.stream
            muscles = stream.matches(settings.channel) if settings.channel else stream.of_kind("emg")
            trace = np.nan_to_num(epoch.data[(muscles or stream.of_kind("eeg"))[0]].astype(float))
            trace = without_hum(trace, epoch.span(baseline_s), stream.rate_hz)
            times_ms = 1e3 * (np.arange(len(trace)) - epoch.zero) / stream.rate_hz
            shown = times_ms >= 1e3 * _MEP_S[0]
            for start, stop in _spans(epoch, artefacts_s(stage)):
                trace[max(start, 0) : stop] = np.nan
            self.meps.append((trial, times_ms[shown], trace[shown]))


def artefacts_s(stage: ResolvedStage) -> list[tuple[float, float]]:
    """The stretch that is bridged at each stimulus, from the test pulse. Those that all but touch are one."""
    pattern, merged = stage.pattern, list[tuple[float, float]]()
    times_s = [offset_s - pattern.test_s for offset_s in pattern.offsets_s]
    for at_s in sorted([*times_s, pattern.nerve_s or 0.0]):
        start_s, end_s = _moved(stage.table(TepSettings).bridge_s, at_s)
        if merged and start_s <= merged[-1][1] + _TOUCHING_S:
            start_s = merged.pop()[0]
        merged.append((start_s, end_s))
    return merged


def _spans(epoch: Epoch, windows_s: list[tuple[float, float]]) -> list[tuple[int, int]]:
    spans = map(epoch.span, windows_s)
    return [(each.start, each.stop) for each in spans if each.stop > 1 and each.start < epoch.data.shape[1] - 1]


def _first_stimulus_s(session: Session, trial: Trial) -> float:
    """Baselines end before that of any condition, so that all are shown alike. A train's lies within it."""
    first_s = session.stages[trial.stage - 1].stimuli_s[0]
    return first_s if first_s >= -_LONGEST_LEAD_S else 0.0


def _moved(window_s: tuple[float, float], by_s: float) -> tuple[float, float]:
    return window_s[0] + by_s, window_s[1] + by_s


def _cut(session: Session, onset: float, window_s: tuple[float, float], *, emg: bool = False) -> Epoch | None:
    """It may end early, with the recording."""
    stream = session.header.emg_stream if emg and session.header.emg_stream else session.stream
    zero = round(onset * stream.rate_hz)
    start, stop = zero + math.floor(window_s[0] * stream.rate_hz), zero + math.ceil(window_s[1] * stream.rate_hz) + 1
    data = session.read(start, stop, emg=emg).T if start >= 0 else np.empty((0, 0))
    return Epoch(data, stream, zero - start) if data.shape[1] > zero - start + 2 else None
