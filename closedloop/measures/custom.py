"""A lab's own measure."""

import math

import numpy as np

from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.plugins import make_extension, short_name
from closedloop.core.rest import CalibrationReport
from closedloop.measures.base import BaseMeasure, Measurement
from closedloop.stages.epoch import Epoch
from closedloop.stages.extensions import Measure, Window
from closedloop.stages.resolved import ResolvedStage


class CustomMeasure(BaseMeasure):
    """Stands for a class that follows `Measure`."""

    is_plugin = True
    _measure: Measure

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._column = f"measure_{short_name(name)}"
        self.columns = {self._column: f"Value of the lab's own measure {short_name(name)}."}

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return f"Each trial was scored by the measure {short_name(self.name)}."

    def load(self) -> None:
        measure = self._measure = make_extension("measures", self.name, self.stage.plugins.options)
        try:
            start_s, end_s = measure.window_s
            usable = -2 <= start_s < end_s <= 2
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                f"the measure {self.name} needs a window_s of two rising times within 2 s of the pulse, "
                f"such as (-0.1, 0.2) (got {getattr(measure, 'window_s', None)!r})"
            )
        self.window_s = (float(start_s), float(end_s))

    def measure(self, epoch: Epoch, stage: ResolvedStage) -> Measurement:
        epoch = epoch.cropped(self.window_s)
        times_s = (np.arange(epoch.data.shape[1]) - epoch.zero) / epoch.stream.rate_hz
        response = self._measure.measure(Window(epoch.data.astype(float), times_s, epoch.stream))
        if response is None:
            return Measurement(None, f"rejected by {self.name}")
        if not math.isfinite(response):
            raise ClosedLoopError(f"it returned {response}")
        return Measurement(float(response), "", {self._column: float(response)})
