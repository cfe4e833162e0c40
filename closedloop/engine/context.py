"""The state that the engine's stages share."""

from collections import deque
from typing import Literal

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.protocol import Config
from closedloop.core.records import Best, Curve, Event, MapResult, Trial
from closedloop.engine.arming import Arming
from closedloop.engine.io import End, Job, Marker, Output
from closedloop.engine.jobs import Jobs, describe_failure
from closedloop.engine.pacing import Pacing
from closedloop.engine.signal import Signal


class Context:
    def __init__(self, config: Config, stream: Stream, device: DeviceInfo, seed: int) -> None:
        self.config, self.stream, self.device = config, stream, device
        self._seed = seed
        self.now_s = 0.0
        self.outputs: list[Output] = []
        self.signal = Signal(stream, config.eeg)
        self.markers: deque[Marker] = deque(maxlen=256)
        self.arming = Arming(self.emit, self.tell)
        self.pacing = Pacing(config, device, stream.rate_hz)
        self.jobs = Jobs(self.emit)
        self.paused = False
        self.noise_free = False
        """The calibration found no signal at all: a model without noise, in which flat is not dead."""
        self.ending: End | None = None
        self.attempts = self.accepted = self.refused = 0
        self.recent: deque[Trial] = deque(maxlen=10)
        self.warnings: deque[str] = deque(maxlen=5)
        self.best: Best | None = None
        self.curve: Curve | None = None
        self.map: MapResult | None = None

    def rng(self, *purpose: int) -> np.random.Generator:
        """One generator per purpose, so that the fast and the slow path never share one."""
        return np.random.default_rng([self._seed, *purpose])

    def emit(self, output: Output) -> None:
        self.outputs.append(output)

    def tell(self, kind: Literal["armed", "disarmed", "denied", "stage", "warning", "info"], text: str) -> None:
        self.emit(Event(kind=kind, text=text, onset=self.signal.onset))
        if kind == "warning":
            self.warnings.append(text)

    def gap(self, index: int, text: str) -> None:
        self.emit(Event(kind="gap", text=text, onset=index / self.stream.rate_hz))

    def record(self, trial: Trial) -> None:
        self.accepted += trial.accepted
        self.refused += not trial.given
        self.recent.append(trial)
        self.emit(trial)

    def mark_bad(self, reasons: dict[int, str]) -> None:
        new = {index: reason for index, reason in reasons.items() if index not in self.signal.bad}
        if new:
            self.signal.bad |= set(new)
            listed = ", ".join(f"{self.stream.channels[index]} ({reason})" for index, reason in new.items())
            self.tell("warning", f"bad channels: {listed}")

    def end(self, stop_reason: str, detail: str = "") -> None:
        """Disarm now. The session closes once the last attempt is accounted for."""
        self.arming.disarm(detail or f"the session has ended: {stop_reason}")
        self.ending = self.ending or End(stop_reason=stop_reason, detail=detail)

    def abort(self, job: Job) -> None:
        """End on a job that the session cannot do without."""
        if isinstance(job.error, InputError):
            self.end("bad_input", str(job.error))
        else:
            self.end("fault", describe_failure(job))
