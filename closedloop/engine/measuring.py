"""The slow path's first half: from the samples around a pulse to its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.plugins import make_extension
from closedloop.core.protocol import MEASURES, Config, Stage
from closedloop.engine.context import Context
from closedloop.responses.custom import CustomMeasure
from closedloop.responses.epoch import Epoch, Measurement, Measurer
from closedloop.responses.matched.measure import MatchedTep
from closedloop.responses.mep import Mep
from closedloop.responses.onset import OnsetFinder, Source
from closedloop.responses.tep import PublishedTep
from closedloop.states import hindsight
from closedloop.states.calibration import Calibration


@dataclass(frozen=True)
class Sweep:
    """All that the slow path may read about a pulse. The epochs' zero is the driver's time."""

    eeg: Epoch
    emg: Epoch | None
    fraction: float
    """Of a sample, from `eeg.zero` to the driver's time."""
    markers: Sequence[int]
    config: Config
    calibration: Calibration | None


@dataclass
class Reading:
    aligned: Epoch
    source: Source = "driver"
    phase_deg: float | None = None
    rejection: str = ""
    warning: str = ""
    measurements: dict[int, Measurement] = field(default_factory=dict)
    """By their place in the stage's list. The first gives the response; the others add their columns."""


class Measuring:
    def __init__(self, stage: Stage, context: Context) -> None:
        config, self._second_stream = context.config, context.emg is not None
        self._finder = OnsetFinder(config.onset, context.stream)
        # The EEG's shift may be its amplifier's delay, so a second stream goes by its own trigger or the driver.
        own_onset = config.onset.replace(
            source="driver" if config.onset.source == "driver" else "auto", trigger_channel=""
        )
        self._emg_finder = OnsetFinder(own_onset, context.emg.stream) if context.emg else None
        self.warned = False
        """The operator hears once in a stage that triggers or markers are off the artefact."""
        self.measurers = [measurer for name in stage.measure if (measurer := _build(name, stage, context))]
        windows_s = [(0.0, 0.0), *(measurer.window_s for measurer in self.measurers)]
        if config.follows_rhythm:
            windows_s.append((-hindsight.HALF_S - 0.005, hindsight.HALF_S + 0.005))
        reach_s = self._finder.reach_s + 3 / context.stream.rate_hz
        self.before_s = reach_s - min(window[0] for window in windows_s)
        self.after_s = reach_s + max(window[1] for window in windows_s)
        self.columns = [column for measurer in self.measurers for column in measurer.columns]
        self.columns += ["emg_onset"] * self._second_stream
        on_eeg = [measurer for measurer in self.measurers if not self._on_emg(measurer)]
        self.needs = set() if stage.optional else {index for measurer in on_eeg for index in measurer.needs}

    def prepare(self, calibration: Calibration | None, bad: frozenset[int]) -> None:
        """On the slow path, before a pulse: what must be fitted to rest is, unless it has been."""
        for measurer in self.measurers:
            if isinstance(measurer, MatchedTep) and calibration:
                measurer.prepare(calibration.rest, bad)

    def read(self, sweep: Sweep) -> Reading:
        """Our own measures. A lab's are run apart, each under its own deadline."""
        found = self._finder.find(sweep.eeg, sweep.markers)
        if found is None:
            return Reading(sweep.eeg, rejection=f"the pulse shows in no {sweep.config.onset.source}")
        aligned = replace(sweep.eeg, zero=found[1])
        flat = frozenset() if sweep.calibration and sweep.calibration.silent else _flat_channels(aligned)
        reading = Reading(replace(aligned, bad=aligned.bad | flat), found[0])
        reading.warning = self._finder.disagreement(sweep.eeg, sweep.markers, found)
        if sweep.calibration and sweep.calibration.phase:
            fraction = sweep.fraction if reading.source == "driver" else 0.0
            reading.phase_deg = sweep.calibration.phase.hindsight.phase_deg(sweep.eeg.data, found[1], fraction)
        for place, measurer in enumerate(self.measurers):
            epoch = self._emg_epoch(sweep) if self._on_emg(measurer) else reading.aligned
            if damage := _damage(epoch, measurer, frozenset() if self._on_emg(measurer) else flat):
                reading.measurements[place] = Measurement(rejection=damage)
            elif not isinstance(measurer, CustomMeasure):
                reading.measurements[place] = measurer.measure(epoch, sweep.config)
        return reading

    def _on_emg(self, measurer: Measurer) -> bool:
        return self._second_stream and isinstance(measurer, Mep)

    def _emg_epoch(self, sweep: Sweep) -> Epoch:
        emg = sweep.emg or sweep.eeg
        found = self._emg_finder.find(emg, ()) if self._emg_finder else None
        return replace(emg, zero=found[1]) if found else emg


def _flat_channels(epoch: Epoch) -> frozenset[int]:
    """Good EEG channels that have stuck, before the pulse or after its artefact."""
    before, after = np.split(epoch.data, [epoch.zero], axis=1)
    stuck = (before == before[:, -1:]).all(axis=1) | (after[:, after.shape[1] // 8 :] == after[:, -1:]).all(axis=1)
    return frozenset(index for index in epoch.good_eeg if stuck[index])


def _damage(epoch: Epoch, measurer: Measurer, flat: frozenset[int]) -> str:
    labels, eeg = epoch.stream.channels, not isinstance(measurer, Mep)
    fills_in = isinstance(measurer, MatchedTep)
    for index in sorted({*measurer.needs, *(epoch.good_eeg if eeg and not fills_in else ())}):
        if index in epoch.bad:
            return f"{labels[index]} is {'flat or saturated' if index in flat else 'a bad channel'}"
        if not np.isfinite(epoch.data[index]).all():
            return f"invalid samples in {labels[index]}"
    return f"{len(flat)} channels are flat or saturated" if eeg and 3 * len(flat) > len(epoch.good_eeg) else ""


def _build(name: str, stage: Stage, context: Context) -> Measurer | None:
    config = context.config
    if name not in MEASURES:
        return CustomMeasure(name, make_extension("measures", name, config.plugins.options, MEASURES))
    try:
        if name == "mep":
            return Mep(config.mep, context.emg.stream if context.emg else context.stream)
        if config.tep.method == "matched":
            return MatchedTep(config, context.stream)
        return PublishedTep(config.tep, context.stream)
    except InputError:
        if stage.optional:
            return None
        raise
