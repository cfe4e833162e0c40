"""The slow path's first half: from the samples around a pulse to its measurements."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.status import Level
from closedloop.engine.calibrator import Calibrated
from closedloop.measures.base import BaseMeasure, Measurement
from closedloop.measures.onset import OnsetFinder, Source
from closedloop.protocol import registry
from closedloop.protocol.patterns import LONGEST_MEASURED_S
from closedloop.stages.calibration import Calibration
from closedloop.stages.epoch import Epoch
from closedloop.stages.feed import Feed
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores


@dataclass(frozen=True)
class Sweep:
    """All that the slow path may read about a pulse. The epochs' zero is the driver's time of the first pulse."""

    eeg: Epoch
    emg: Epoch | None
    fraction: float
    """Of a sample, from `eeg.zero` to the driver's time."""
    markers: Sequence[int]
    stage: ResolvedStage
    """The trial's condition."""
    calibrated: Calibrated | None


@dataclass
class Reading:
    """What the slow path has made of a sweep."""

    aligned: Epoch
    """At the test pulse."""
    found: int
    """The sample at which the recording shows the pulse that was looked for."""
    source: Source = "driver"
    phase_deg: float | None = None
    rejection: str = ""
    warning: str = ""
    measurements: dict[int, Measurement] = field(default_factory=dict)
    """By their place in the stage's list. The first gives the response; the others add their columns."""


class Measuring:
    """A stage's measures together."""

    def __init__(self, stage: ResolvedStage, feed: Feed) -> None:
        self._second_stream = feed.emg is not None
        self._finder = OnsetFinder(stage.onset, feed.stream)
        # The EEG's shift may be its amplifier's delay, so a second stream goes by its own trigger or the driver.
        own_onset = stage.onset.replace(
            source="driver" if stage.onset.source == "driver" else "auto", trigger_channel=""
        )
        self._emg_finder = OnsetFinder(own_onset, feed.emg.stream) if feed.emg else None
        self.warned = False
        """The operator hears once in a stage that triggers or markers are off the artefact."""
        self.measures = [measure for measure in registry.measures_of(stage) if _connect(measure, feed)]
        self._signals = [(measure, feed.signals[self._on_emg(measure)]) for measure in self.measures]
        self._watchers = [
            gate for gate in (*registry.gates_of(stage), *registry.watchers_of(stage)) if gate.hindsight_s
        ]
        windows_s = [(0.0, 0.0), *(measure.window_s for measure in self.measures)]
        windows_s += [(-gate.hindsight_s, gate.hindsight_s) for gate in self._watchers]
        durations_s = [each.pattern.offsets_s[-1] for each in stage.variants]
        later_s = max((each_s for each_s in durations_s if each_s <= LONGEST_MEASURED_S), default=0.0)
        reach_s = self._finder.reach_s + 3 / feed.stream.rate_hz
        self.before_s = reach_s - min(window[0] for window in windows_s)
        self.after_s = reach_s + max(window[1] for window in windows_s) + later_s
        self.columns = [column for measure in self.measures for column in measure.columns]
        self.columns += ["emg_onset"] * self._second_stream
        on_eeg = [measure for measure in self.measures if not (self._on_emg(measure) or stage.optional)]
        self.required_channels = {index for measure in on_eeg for index in measure.required_channels}

    def waiting_for(self) -> str:
        """On the fast path: what a measure needs before the pulse, or an empty string."""
        for measure, signal in self._signals:
            if wait := measure.waiting_for(signal):
                return wait
        return ""

    def levels(self) -> list[Level]:
        return [level for measure, signal in self._signals for level in measure.levels(signal)]

    def prepare(self, calibration: Calibration | None, bad: frozenset[int]) -> None:
        """On the slow path, before a pulse."""
        for measure in self.measures:
            measure.prepare(calibration, bad)

    def leave_out(self, attempts: frozenset[int]) -> Scores:
        """On the slow path. It returns the first measure's scores of the other trials."""
        scores = [measure.leave_out(attempts) for measure in self.measures]
        return scores[0] if scores else {}

    def recall(
        self,
        given: Sequence[Trial],
        epoch_of: Callable[[Trial, float, float], Epoch],
        calibration: Calibration | None,
        bad: frozenset[int],
    ) -> Scores:
        """Give the measures that learn their trials again, from the recording. It returns the first one's scores."""
        scores: Scores = {}
        silent = bool(calibration and calibration.silent)
        for place, measure in enumerate(self.measures):
            if learnt := [trial for trial in given if measure.learnt_from(trial)]:
                measure.prepare(calibration, bad)
                epochs = (replace(epoch_of(trial, self.before_s, self.after_s), target=trial) for trial in learnt)
                own = measure.recall(
                    each if silent else replace(each, bad=each.bad | _flat_channels(each)) for each in epochs
                )
                scores = scores if place else own
        return scores

    def read(self, sweep: Sweep) -> Reading:
        """Our own measures. A lab's are run apart, each under its own deadline."""
        found, calibrated = self._finder.find(sweep.eeg, sweep.markers), sweep.calibrated
        if found is None:
            return Reading(sweep.eeg, sweep.eeg.zero, rejection=f"the pulse shows in no {sweep.stage.onset.source}")
        aligned = replace(sweep.eeg, zero=found[1])
        flat = frozenset() if calibrated and calibrated.calibration.silent else _flat_channels(aligned)
        pattern = sweep.stage.pattern
        reading = Reading(replace(aligned.at_pulse(pattern.test_place), bad=aligned.bad | flat), found[1], found[0])
        reading.warning = self._finder.disagreement(sweep.eeg, sweep.markers, found)
        aimed = aligned.at_pulse(pattern.test_place if pattern.phase_of == "test" else 0)
        for gate in self._watchers if pattern.offsets_s[-1] <= LONGEST_MEASURED_S else ():
            model = calibrated.fits[sweep.stage.number].models[gate.name] if calibrated else None
            reading.phase_deg = gate.phase_at(model, aimed, sweep.fraction if reading.source == "driver" else 0.0)
        for place, measure in enumerate(self.measures):
            epoch = self._emg_epoch(sweep) if self._on_emg(measure) else reading.aligned
            if damage := measure.damage(epoch, frozenset() if self._on_emg(measure) else flat):
                reading.measurements[place] = Measurement(rejection=damage)
            elif not measure.is_plugin:
                reading.measurements[place] = measure.measure(epoch, sweep.stage)
        return reading

    def _on_emg(self, measure: BaseMeasure) -> bool:
        return self._second_stream and measure.reads_muscle

    def _emg_epoch(self, sweep: Sweep) -> Epoch:
        emg = sweep.emg or sweep.eeg
        found = self._emg_finder.find(emg, ()) if self._emg_finder else None
        emg = replace(emg, zero=found[1] if found else emg.zero, pulses_s=sweep.eeg.pulses_s)
        return emg.at_pulse(sweep.stage.pattern.test_place)


def _connect(measure: BaseMeasure, feed: Feed) -> bool:
    """Whether it is taken: an optional one is skipped if its channels are not there."""
    registry.load(measure)
    try:
        measure.connect(feed.emg.stream if feed.emg and measure.reads_muscle else feed.stream)
    except InputError:
        if not measure.stage.optional:
            raise
        return False
    return True


def _flat_channels(epoch: Epoch) -> frozenset[int]:
    """Good EEG channels that have stuck, before the pulse or after its artefact."""
    before, after = np.split(epoch.data, [epoch.zero], axis=1)
    stuck = (before == before[:, -1:]).all(axis=1) | (after[:, after.shape[1] // 8 :] == after[:, -1:]).all(axis=1)
    return frozenset(index for index in epoch.good_eeg if stuck[index])
