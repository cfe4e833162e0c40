"""Pulse when the power in a band is high, or low, for this person."""

from collections.abc import Sequence

import numpy as np

from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.gates.base import named_signal
from closedloop.gates.phase.signal import rhythm_signal
from closedloop.gates.power.settings import PowerSettings
from closedloop.gates.resting import Resting
from closedloop.gates.shared.bands import BandWindow
from closedloop.gates.shared.levels import BandModel, LevelGate
from closedloop.gates.shared.working import windows
from closedloop.stages.prose import in_hz, listed
from closedloop.stages.resolved import ResolvedStage


class PowerGate(LevelGate):
    """Compares the band's power with the quantiles of its usual values."""

    quantity = "power"
    columns = {
        "power_state": "Band power before the pulse against its quantiles: high, low or between.",
        "power_uv2": "Band power before the pulse.",
    }
    per_trial = ("power.state",)

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        settings = self._settings = stage.table(PowerSettings)
        super().__init__(name, stage, settings.window_s, settings.running_s)
        self.signals = named_signal(settings.signal, stage) if settings.signal else rhythm_signal(stage)
        self.bands_hz, self.fit_settings = {"power.band_hz": settings.band_hz}, settings.replace(state=())

    def sentence(self, calibration: CalibrationReport | None) -> str:
        states = dict.fromkeys(state for each in self.stage.variants for state in self.conditions(each))
        return f"They were given in states of {listed([*states])} power at {in_hz(self._settings.band_hz)}."

    def fit(self, resting: Resting) -> BandModel:
        settings, working = self._settings, resting.working
        matrix = np.column_stack([resting.weights(*signal) for signal in self.signals.items()])
        band = BandWindow(settings.band_hz, working.rate_hz, working.count(settings.window_s))
        usual = band.power_uv2(windows(working.samples @ matrix, working.ends(band.length), band.length))
        low, high = np.quantile(usual, [settings.share, 1 - settings.share]).tolist()
        resting.findings.add_thresholds(power_low_uv2=low, power_high_uv2=high)
        return BandModel(matrix, band, usual)

    def conditions(self, stage: ResolvedStage) -> Sequence[str]:
        return stage.table(PowerSettings).state

    def levels(self) -> list[Level]:
        share = self._settings.share
        return [self._level(0, "power, µV²", self._usual[0].at(share if self.condition == "low" else 1 - share))]

    def _judge(self) -> tuple[list[float], str]:
        monitor, share, usual = self.monitor, self._settings.share, self._usual[0]
        band = monitor.fit.models[self.name].band
        power = float(band.power_uv2(monitor.window(self.name, monitor.end, band.length)))
        return [power], "high" if power > usual.at(1 - share) else "low" if power < usual.at(share) else "between"
