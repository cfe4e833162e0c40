"""A lab's own gate. It runs as a job, so that it can neither delay the fast path nor hang it."""

import math
from functools import partial

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import ClosedLoopError, InputError
from closedloop.core.plugins import make_extension, short_name
from closedloop.core.records import Values
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.gates.base import BaseGate
from closedloop.stages.extensions import Gate, Window
from closedloop.stages.resolved import ResolvedStage


class CustomGate(BaseGate):
    """Stands for a class that follows `Gate`."""

    is_plugin = True
    _gate: Gate

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._column = f"gate_{short_name(name)}"
        self.columns = {self._column: f"Value of the lab's own gate {short_name(name)}."}
        self._asking = False
        self._value, self._seen, self._asked = 0.0, 0, 0

    def load(self) -> None:
        self._gate = make_extension("gates", self.name, self.stage.plugins.options)
        window_s = getattr(self._gate, "window_s", None)
        if not (isinstance(window_s, int | float) and 0 < window_s <= 4):
            raise InputError(f"the gate {self.name} needs a window_s above 0 and up to 4 seconds (got {window_s!r})")
        self.window_s = float(window_s)

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return f"Pulses also waited for the gate {short_name(self.name)}."

    def levels(self) -> list[Level]:
        value = self._value if self._seen else None
        return [Level(name=short_name(self.name), value=value, threshold=0.0, wanted="high")]

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        signal = self.monitor.feed.signal
        age_s = (signal.ring.end - self._seen) / signal.stream.rate_hz
        if self._value > 0 and age_s <= self.stage.plugins.max_age_s + signal.block_s:
            answer: float | str = fire_s
        else:
            answer = f"the gate {self.name}" + (
                ", whose answer is older than plugins.max_age_s" if self._value > 0 else ""
            )
        if not self._asking and signal.ring.end - self._asked >= self.monitor.hop:
            self._ask()
        return answer

    def states(self, fire_s: float) -> Values:
        return {self._column: self._value}

    def _ask(self) -> None:
        signal = self.monitor.feed.signal
        ring = signal.ring
        samples = ring.read(ring.end - max(1, round(self.window_s * signal.stream.rate_hz)), ring.end)
        self._asking, self._asked = True, ring.end
        self.host.run_plugin(f"the gate {self.name}", partial(self._check, samples), self._answered, self._failed)

    def _check(self, samples: Array) -> float:
        stream = self.monitor.feed.stream
        value = float(
            self._gate.check(Window(samples.T.astype(float), np.arange(1 - len(samples), 1) / stream.rate_hz, stream))
        )
        if not math.isfinite(value):
            raise ClosedLoopError(f"it returned {value}")
        return value

    def _answered(self, value: float) -> None:
        self._asking, self._value, self._seen = False, value, self._asked

    def _failed(self) -> None:
        self._asking, self._value = False, 0.0
