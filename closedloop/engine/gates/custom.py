"""A lab's own gate. It runs as a job, so that it can neither delay the fast path nor hang it."""

import math
from functools import partial

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.extensions import Gate, Window
from closedloop.core.plugins import short_name
from closedloop.core.records import Values
from closedloop.engine.context import Context
from closedloop.engine.gates.base import BaseGate
from closedloop.engine.io import Job
from closedloop.engine.jobs import describe_failure


class CustomGate(BaseGate):
    def __init__(self, context: Context, name: str, gate: Gate) -> None:
        window_s = getattr(gate, "window_s", None)
        if not (callable(getattr(gate, "check", None)) and isinstance(window_s, int | float) and 0 < window_s <= 4):
            raise InputError(f"the gate {name} needs a method `check` and a window_s between 0 and 4")
        super().__init__(context, float(window_s))
        self._name, self._gate = name, gate
        self.columns = (f"gate_{short_name(name)}",)
        self._asking = False
        self._value, self._seen, self._asked = 0.0, 0, 0

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        context, signal = self._context, self._context.signal
        age_s = (signal.ring.end - self._seen) / signal.stream.rate_hz
        if self._value > 0 and age_s <= context.config.plugins.max_age_s + signal.block_s:
            answer: float | str = fire_s
        else:
            answer = f"the gate {self._name}" + (
                ", whose answer is older than plugins.max_age_s" if self._value > 0 else ""
            )
        if not self._asking and signal.ring.end - self._asked >= self.monitor.hop:
            self._ask()
        return answer

    def states(self, fire_s: float) -> Values:
        return {self.columns[0]: self._value}

    def _ask(self) -> None:
        context, ring = self._context, self._context.signal.ring
        samples = ring.read(ring.end - max(1, round(self.window_s * context.stream.rate_hz)), ring.end)
        self._asking, self._asked = True, ring.end
        context.jobs.submit(
            f"the gate {self._name}",
            partial(self._check, samples),
            self._answered,
            self._failed,
            timeout_s=context.config.plugins.timeout_s,
            foreign=True,
        )

    def _check(self, samples: Array) -> float:
        stream = self._context.stream
        value = float(
            self._gate.check(Window(samples.T.astype(float), np.arange(1 - len(samples), 1) / stream.rate_hz, stream))
        )
        if not math.isfinite(value):
            raise ValueError(f"it returned {value}")
        return value

    def _answered(self, value: float) -> None:
        self._asking, self._value, self._seen = False, value, self._asked

    def _failed(self, job: Job) -> None:
        self._asking, self._value = False, 0.0
        self._context.fail(describe_failure(job))
