"""A lab's own measure."""

import math

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.extensions import Measure, Window
from closedloop.core.plugins import short_name
from closedloop.core.protocol import Config
from closedloop.responses.epoch import Epoch, Measurement


class CustomMeasure:
    needs: tuple[int, ...] = ()

    def __init__(self, name: str, measure: Measure) -> None:
        self.name, self._measure = name, measure
        self.columns: tuple[str, ...] = (f"measure_{short_name(name)}",)
        try:
            start_s, end_s = measure.window_s
            usable = callable(measure.measure) and -2 <= start_s < end_s <= 2
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(f"the measure {name} needs a method `measure` and a window_s within (-2, 2)")
        self.window_s = (float(start_s), float(end_s))

    def measure(self, epoch: Epoch, config: Config) -> Measurement:
        epoch = epoch.cropped(self.window_s)
        times_s = (np.arange(epoch.data.shape[1]) - epoch.zero) / epoch.stream.rate_hz
        response = self._measure.measure(Window(epoch.data.astype(float), times_s, epoch.stream))
        if response is None:
            return Measurement(None, f"rejected by {self.name}")
        if not math.isfinite(response):
            raise ValueError(f"it returned {response}")
        return Measurement(float(response), "", {self.columns[0]: float(response)})
