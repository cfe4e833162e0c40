"""The state that the engine's stages share."""

import math
from collections import deque
from collections.abc import Callable

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.protocol import Config
from closedloop.core.records import BadChannels, Best, Curve, Event, EventKind, MapResult, Threshold, Trial
from closedloop.core.rest import CalibrationReport, Resources
from closedloop.core.target import Target
from closedloop.engine.arming import Arming
from closedloop.engine.io import End, Job, Marker, Output
from closedloop.engine.jobs import Jobs, describe_failure
from closedloop.engine.pacing import Pacing
from closedloop.engine.signal import Signal
from closedloop.engine.tally import PhaseTally
from closedloop.states.calibration import Calibration
from closedloop.states.needs import check_needs

_GROSS_FACTOR = 30.0


def with_named_kinds(stream: Stream, config: Config) -> Stream:
    """A channel that the protocol names as the muscle or the trigger is not EEG, whatever its label."""
    muscle = stream.matches(config.mep.channel) if config.mep.channel and not config.emg.stream else []
    trigger = stream.matches(config.onset.trigger_channel) if config.onset.trigger_channel else []
    return stream.with_kinds(dict.fromkeys(muscle, "emg")).with_kinds(dict.fromkeys(trigger, "trigger"))


class Context:
    def __init__(
        self, config: Config, stream: Stream, emg: Stream | None, device: DeviceInfo, seed: int, resources: Resources
    ) -> None:
        stream = with_named_kinds(stream, config)
        self.config, self.stream, self.device, self.resources = config, stream, device, resources
        self._seed = seed
        self.now_s = 0.0
        self.outputs: list[Output] = []
        self.signal = Signal(stream, config.eeg)
        self.bad = dict.fromkeys(self.signal.bad, "left out")
        """Why each of `signal.bad` is."""
        self.emg = None
        if emg:
            self.emg = Signal(emg.with_kinds(dict.fromkeys(emg.of_kind("eeg"), "emg")), config.emg)
        self.signals = [self.signal, *filter(None, [self.emg])]
        self.markers: deque[Marker] = deque(maxlen=256)
        self.marker_count = self.missed_cues = 0
        self.pulse_index = -math.inf
        """The sample of the last pulse."""
        self.last_target = Target()
        """Of the last pulse that was planned."""
        self.vital = check_needs(config, stream, resources.lead_field)
        """The channels that the protocol names."""
        self.calibration: Calibration | None = None
        self.report: CalibrationReport | None = None
        self.phases = PhaseTally()
        self.arming = Arming(self.emit, self.tell)
        self.pacing = Pacing(config, device, stream.rate_hz)
        self.jobs = Jobs(self.emit)
        self.paused = False
        self.hold = ""
        """Why the engine has paused itself."""
        self.doubts: dict[str, str] = {}
        """By kind of result, what the operator must hear before the next stimulation."""
        self.no_target = ""
        """Why the last search left nothing to stimulate at."""
        self.retry: Callable[[], None] | None = None
        """What failed and ended the session, to be tried again if that is resumed."""
        self.ending: End | None = None
        self.stages_done = 0
        self.attempts = self.accepted = self.refused = 0
        self.recent: deque[Trial] = deque(maxlen=10)
        self.warnings: deque[str] = deque(maxlen=5)
        self.best: Best | None = None
        self.curve: Curve | None = None
        self.map: MapResult | None = None
        self.threshold: Threshold | None = None
        self.rescored: dict[str, float] = {}

    def rng(self, *purpose: int) -> np.random.Generator:
        """One generator per purpose, so that the fast and the slow path never share one."""
        return np.random.default_rng([self._seed, *purpose])

    def emit(self, output: Output) -> None:
        self.outputs.append(output)

    def tell(self, kind: EventKind, text: str) -> None:
        self.emit(Event(kind=kind, text=text, onset=self.signal.onset))
        if kind == "warning":
            self.warnings.append(text)

    def gap(self, index: int, text: str) -> None:
        self.emit(Event(kind="gap", text=text, onset=index / self.stream.rate_hz))

    def record(self, trial: Trial) -> None:
        self.accepted += trial.accepted
        self.refused += not trial.given
        self.recent.append(trial)
        self.phases.add(trial)
        self.emit(trial)

    def gross_artefact(self, window_s: float) -> str:
        """What makes most channels useless just now, or an empty string. Finer judgements need a gate."""
        samples, calibration = self.signal.glance(window_s), self.calibration
        if min(samples.shape) < 1 or len(samples) < 3 or not np.isfinite(samples).all():
            return ""
        range_uv = float(np.sort(np.ptp(samples, axis=0))[samples.shape[1] // 2])
        if range_uv == 0 and not (calibration.silent if calibration else self.device.simulated):
            return "most channels are flat or saturated"
        limit_uv = max(self.config.clean.gross_uv, _GROSS_FACTOR * (calibration.spread_uv if calibration else 0.0))
        return f"most channels swing by {range_uv:.0f} µV" if range_uv > limit_uv else ""

    def mark_bad(self, reasons: dict[int, str]) -> None:
        new = {index: reason for index, reason in reasons.items() if index not in self.signal.bad}
        if new:
            self.set_bad(self.bad | new)
            listed = ", ".join(f"{self.stream.channels[index]} ({reason})" for index, reason in new.items())
            self.tell("warning", f"bad channels: {listed}")

    def set_bad(self, reasons: dict[int, str]) -> None:
        self.bad, self.signal.bad = reasons, frozenset(reasons)
        self.emit(BadChannels(reasons={self.stream.channels[index]: reasons[index] for index in sorted(reasons)}))

    def fail(self, reason: str) -> None:
        """Disarm, and say why even if that has happened already."""
        self.tell("warning", reason)
        self.arming.disarm(reason)

    def wait_for_operator(self, reason: str) -> None:
        self.paused, self.hold = True, reason
        self.tell("hold", reason)

    def end(self, stop_reason: str, detail: str = "", retry: Callable[[], None] | None = None) -> None:
        """Disarm now. The session closes once the last attempt is accounted for."""
        self.retry = retry or self.retry
        self.arming.disarm(detail or f"the session has ended: {stop_reason}")
        self.ending = self.ending or End(stop_reason=stop_reason, detail=detail)

    def abort(self, job: Job, retry: Callable[[], None]) -> None:
        """End on a job that the session cannot do without."""
        if isinstance(job.error, InputError):
            self.end("bad_input", str(job.error), retry)
        else:
            self.end("fault", describe_failure(job), retry)
