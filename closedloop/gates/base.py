"""What the engine asks of a gate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError, suggest
from closedloop.core.pose import Placement
from closedloop.core.records import EventKind, Feedback, Trial, Values
from closedloop.core.rest import LeadField
from closedloop.core.status import Level
from closedloop.gates.monitor import Monitor
from closedloop.gates.resting import Resting
from closedloop.gates.shared.signals import placed_channels, weighted_channels
from closedloop.settings.calibration import MOTOR_NETWORK, SignalSettings
from closedloop.stages.component import Component
from closedloop.stages.epoch import Epoch
from closedloop.stages.feed import Feed
from closedloop.stages.resolved import ResolvedStage

_HIGHEST_RATE_HZ = 250.0


@dataclass(frozen=True)
class Host:
    """What a live gate may do besides reading."""

    tell: Callable[[EventKind, str], None]
    publish: Callable[[Feedback], None]
    run_plugin: Callable[[str, Callable[[], Any], Callable[[Any], None], Callable[[], None]], None]
    """Its name, the work, what gets the result, and what is called if it fails. A failure also disarms."""


class BaseGate(Component):
    """A condition on the brain's state. It is shut while its window holds an artefact, a gap or a pulse."""

    needs_calibration = True
    order = 0
    """Gates that choose the moment are asked last, and the finest of them at the very end."""
    window_s = 0.0
    signals: Mapping[str, SignalSettings] = {}
    """Those that it reads."""
    bands_hz: Mapping[str, tuple[float, float]] = {}
    """Those that it filters, by the name of their setting."""
    fit_settings: object = None
    """Whatever else `fit` depends on."""
    hindsight_s = 0.0
    """How much `phase_at` needs on either side of the pulse."""
    needs_precision = False
    """The stimulator must time a pulse to `timing.precision_s`."""
    feedback_stream = ""
    """The LSL stream for what it publishes."""
    moment = ""
    """What it waits for when it offers a later time."""
    feed: Feed
    monitor: Monitor
    """Only a gate that needs a calibration has one, and reads the EEG."""
    host: Host
    condition: Any = None
    gave_up = False
    """This trial's condition can no longer be met, so another must be dealt."""

    @classmethod
    def watches(cls, stage: ResolvedStage) -> bool:
        """Whether it describes each pulse of a stage that it does not gate."""
        return False

    def check_feed(self) -> None:
        """Refuse a session that lacks an input which it needs."""

    def required_channels(self, stream: Stream, own_head: LeadField | None) -> set[int]:
        """Those that its signals name. It refuses a stream that cannot serve it."""
        named: set[int] = set()
        for name, signal in self.signals.items():
            setting = name if "." in name else f"signals.{name}"
            named |= set(weighted_channels(signal, stream, setting))
            if signal.mni_mm or signal.ica:
                placed_channels(stream, stream.of_kind("eeg"), own_head, setting)
        highest_hz = 0.4 * min(stream.rate_hz, _HIGHEST_RATE_HZ)
        for setting, (low_hz, high_hz) in self.bands_hz.items():
            if not 1 <= low_hz < high_hz <= highest_hz:
                raise InputError(f"{setting} must lie within 1 to {highest_hz:g} Hz for this stream")
        return named

    def fit(self, resting: Resting) -> Any:
        """On the slow path. A model that it returns is in the monitor's `fit` from then on."""

    def attach(self, monitor: Monitor, host: Host) -> None:
        """Called when its stage begins, and after each new fit."""
        self.monitor, self.host = monitor, host

    def conditions(self, stage: ResolvedStage) -> Sequence[Any]:
        """Its own, within one of the stage's conditions. One of them is dealt for each trial."""
        return (None,)

    def deal(self, condition: Any, rng: np.random.Generator) -> None:
        self.condition, self.gave_up = condition, False

    def was_dealt(self, condition: Any, trial: Trial) -> bool:
        """Whether the trial's columns allow that it had this condition. A resumed stage balances its round by it."""
        return True

    def aim(self, phase_deg: float) -> None:
        """A planner has chosen this trial's phase."""

    def update(self) -> None:
        """Called after each hop, away from the decision."""

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        """The first time from `fire_s` on at which it allows a pulse; else what it waits for."""
        return fire_s

    def states(self, fire_s: float) -> Values:
        """Its columns for a pulse at that time."""
        return {}

    def levels(self) -> list[Level]:
        """For the consoles."""
        return []

    def judged(self, placement: Placement) -> Placement:
        """The coil's placement for the consoles, as this gate sees it."""
        return placement

    def spent(self) -> None:
        """A pulse was given."""

    def phase_at(self, model: Any, epoch: Epoch, fraction: float) -> float | None:
        """On the slow path: the phase that a pulse hit, `fraction` of a sample after the epoch's zero."""
        return None


def named_signal(name: str, stage: ResolvedStage) -> dict[str, SignalSettings]:
    """One of `[signals]`, or a built-in one."""
    known = MOTOR_NETWORK | stage.signals
    if name not in known:
        raise InputError(f"no signal is named {name!r}{suggest(name, known)}")
    return {name: known[name]}
