"""Pulse when connectivity, or band power, is high or low for this person."""

from closedloop.core.records import Values
from closedloop.core.status import Level
from closedloop.dsp.quantile import RunningQuantile
from closedloop.engine.context import Context
from closedloop.engine.gates.base import BaseGate, Monitor
from closedloop.states.working import SAMPLING_S


class _LevelGate(BaseGate):
    """Its values are worked out on each hop, so that the decision only has to look."""

    name = ""

    def __init__(self, context: Context, window_s: float, running_s: float) -> None:
        super().__init__(context, window_s)
        self._size = round(running_s / SAMPLING_S)
        self._usual: list[RunningQuantile] = []
        self._values: list[float] = []
        self._state = ""

    def attach(self, monitor: Monitor) -> None:
        super().attach(monitor)
        usual = monitor.calibration.bands[self.name].usual
        self._usual = [RunningQuantile(values, self._size) for values in usual.reshape(len(usual), -1).T]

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
        return "coupling with a lag" if self._state == "mixing" else f"{self.condition} {self.name}"

    def states(self, fire_s: float) -> Values:
        return dict(zip(self.columns, (self._state, *self._values), strict=True))

    def _level(self, place: int, name: str, threshold: float) -> Level:
        value = self._values[place] if self._state else None
        return Level(name=name, value=value, threshold=threshold, wanted=self.condition)

    def _judge(self) -> tuple[list[float], str]:
        return [], ""


class IplvGate(_LevelGate):
    name = "iplv"

    def __init__(self, context: Context) -> None:
        settings = self._settings = context.config.iplv
        super().__init__(context, settings.window_s, settings.running_s)
        self.conditions = settings.state
        self.columns = ("network_state", *(f"iplv_{name}" for name in settings.targets))

    def levels(self) -> list[Level]:
        floor = self._settings.floor * (self.condition == "high")
        return [
            self._level(place, f"iPLV to {name}", max(self._usual[place].at(0.5), floor))
            for place, name in enumerate(self._settings.targets)
        ]

    def _judge(self) -> tuple[list[float], str]:
        monitor, settings = self.monitor, self._settings
        band = monitor.calibration.bands[self.name].band
        values: list[float] = abs(band.lag(monitor.window(self.name, monitor.end, band.length))).tolist()
        medians = [usual.at(0.5) for usual in self._usual]
        # A median splits even nothing in two. Mixing pushes iPLV below what unrelated signals give by chance.
        if sum(medians) < settings.floor * len(medians) or (settings.require_lag and not monitor.calibration.lagged):
            return values, "mixing"
        pairs = list(zip(values, medians, strict=True))
        if all(value > max(median, settings.floor) for value, median in pairs):
            return values, "high"
        return values, "low" if all(value < median for value, median in pairs) else "between"


class PowerGate(_LevelGate):
    name = "power"
    columns = ("power_state", "power_uv2")

    def __init__(self, context: Context) -> None:
        settings = self._settings = context.config.power
        super().__init__(context, settings.window_s, settings.running_s)
        self.conditions = settings.state

    def levels(self) -> list[Level]:
        share = self._settings.share
        return [self._level(0, "power, µV²", self._usual[0].at(share if self.condition == "low" else 1 - share))]

    def _judge(self) -> tuple[list[float], str]:
        monitor, share, usual = self.monitor, self._settings.share, self._usual[0]
        band = monitor.calibration.bands[self.name].band
        power = float(band.power_uv2(monitor.window(self.name, monitor.end, band.length)))
        return [power], "high" if power > usual.at(1 - share) else "low" if power < usual.at(share) else "between"
