"""The slow path's first half: from the samples around a pulse to its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError, suggest
from closedloop.core.protocol import Config, Stage
from closedloop.responses.epoch import Epoch, Measurement, Measurer
from closedloop.responses.onset import OnsetFinder, Source
from closedloop.responses.tep import PublishedTep


@dataclass(frozen=True)
class Reading:
    measurement: Measurement
    source: Source = "driver"
    shift: int = 0
    """Samples from the driver's time to the pulse as found."""


class Measuring:
    def __init__(self, stage: Stage, config: Config, stream: Stream) -> None:
        self._finder = OnsetFinder(config.onset, stream)
        self._measurers = [_build(name, config, stream) for name in stage.measure]
        windows_s = [(0.0, 0.0), *(measurer.window_s for measurer in self._measurers)]
        reach_s = self._finder.reach_s + 3 / stream.rate_hz
        self.before_s = reach_s - min(window[0] for window in windows_s)
        self.after_s = reach_s + max(window[1] for window in windows_s)
        self.columns = [column for measurer in self._measurers for column in measurer.columns]
        self.needs = {index for measurer in self._measurers for index in measurer.needs}

    def read(self, epoch: Epoch, markers: Sequence[int], config: Config, *, flat_is_dead: bool) -> Reading:
        """`epoch.zero` is the driver's time."""
        found = self._finder.find(epoch, markers)
        if found is None:
            return Reading(Measurement(rejection=f"the pulse shows in no {config.onset.source}"))
        source, zero = found
        aligned = Epoch(epoch.data, epoch.stream, zero, epoch.bad)
        damage = self._damage(aligned, flat_is_dead)
        return Reading(
            Measurement(rejection=damage) if damage else self._measure(aligned, config),
            source,
            zero - epoch.zero,
        )

    def _damage(self, epoch: Epoch, flat_is_dead: bool) -> str:
        for index in sorted({*epoch.good_eeg, *self.needs}):
            if not np.isfinite(epoch.data[index]).all():
                return f"invalid samples in {epoch.stream.channels[index]}"
        for index in sorted(self.needs):
            if index in epoch.bad:
                return f"{epoch.stream.channels[index]} is a bad channel"
            halves = (
                epoch.data[index, : epoch.zero],
                epoch.data[index, epoch.zero + (epoch.data.shape[1] - epoch.zero) // 8 :],
            )
            if flat_is_dead and any(np.ptp(half) == 0 for half in halves):
                return f"{epoch.stream.channels[index]} is flat or saturated"
        return ""

    def _measure(self, epoch: Epoch, config: Config) -> Measurement:
        """The first measure gives the response; the others add their columns."""
        results = [measurer.measure(epoch, config) for measurer in self._measurers] or [Measurement()]
        values = {key: value for result in results for key, value in result.values.items()}
        return Measurement(results[0].response, results[0].rejection, values)


def check_measure(name: str) -> None:
    if name != "tep":
        raise InputError(f"unknown measure {name!r}{suggest(name, ['tep'])}")


def _build(name: str, config: Config, stream: Stream) -> Measurer:
    check_measure(name)
    return PublishedTep(config.tep, stream)
