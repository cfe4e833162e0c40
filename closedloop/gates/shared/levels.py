"""The base of the gates that wait until a value is high, or low, for this person."""

from dataclasses import dataclass

from closedloop.core.arrays import Array
from closedloop.core.records import Trial, Values
from closedloop.core.status import Level
from closedloop.dsp.quantile import RunningQuantile
from closedloop.gates.base import BaseGate, Host
from closedloop.gates.monitor import Monitor
from closedloop.gates.shared.bands import BandWindow
from closedloop.gates.shared.working import SAMPLING_S
from closedloop.stages.resolved import ResolvedStage


@dataclass(frozen=True)
class BandModel:
    """Signals in one band, and their usual values."""

    matrix: Array
    """`(channels, signals)`."""
    band: BandWindow
    usual: Array
    """Its values over the calibration."""


class LevelGate(BaseGate):
    """Its values are worked out on each hop, so that the decision only has to look. Its first column is the state."""

    quantity = ""
    """What is high or low, in words."""

    def __init__(self, name: str, stage: ResolvedStage, window_s: float, running_s: float) -> None:
        super().__init__(name, stage)
        self.window_s, self._size = window_s, round(running_s / SAMPLING_S)
        self._usual: list[RunningQuantile] = []
        self._values: list[float] = []
        self._state = ""

    def label(self, trial: Trial) -> str:
        state = trial.values.get(next(iter(self.columns)))
        return f"{state} {self.quantity}" if state else ""

    def attach(self, monitor: Monitor, host: Host) -> None:
        super().attach(monitor, host)
        usual = monitor.fit.models[self.name].usual
        self._usual = [RunningQuantile(values, self._size) for values in usual.reshape(len(usual), -1).T]

    def was_dealt(self, condition: str, trial: Trial) -> bool:
        return condition == "any" or trial.values.get(next(iter(self.columns))) in (None, condition)

    def update(self) -> None:
        monitor = self.monitor
        if monitor.spoilt(monitor.end, self.window_s):
            self._state = ""
            return
        self._values, self._state = self._judge()
        if monitor.is_due(SAMPLING_S):
            for usual, value in zip(self._usual, self._values, strict=True):
                usual.add(value)

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        if self._state and self.condition in (self._state, "any"):
            return fire_s
        return f"{self.condition} {self.name}"

    def states(self, fire_s: float) -> Values:
        return dict(zip(self.columns, (self._state, *self._values), strict=True))

    def _level(self, place: int, name: str, threshold: float) -> Level:
        value = self._values[place] if self._state else None
        return Level(name=name, value=value, threshold=threshold, wanted=self.condition)

    def _judge(self) -> tuple[list[float], str]:
        """The values now, and the state that they make."""
        raise NotImplementedError
