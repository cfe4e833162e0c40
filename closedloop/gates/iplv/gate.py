"""Pulse when connectivity is high, or low, for this person (after Marzetti et al. 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.gates.base import named_signal
from closedloop.gates.iplv.settings import IplvSettings
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.phase.signal import find_rhythm, rhythm_signal
from closedloop.gates.resting import Resting
from closedloop.gates.shared.bands import BandWindow, lag_is_consistent
from closedloop.gates.shared.levels import BandModel, LevelGate
from closedloop.gates.shared.working import windows
from closedloop.stages.prose import listed
from closedloop.stages.resolved import ResolvedStage


@dataclass(frozen=True)
class NetworkModel(BandModel):
    """Its first signal is the seed."""

    lagged: bool
    """Whether any link had a consistent lag at rest."""


class IplvGate(LevelGate):
    """Compares the imaginary phase-locking value of each link with its median."""

    quantity = "iPLV"
    implies = {"phase.record": True}
    per_trial = ("iplv.state",)

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        settings = self._settings = stage.table(IplvSettings)
        super().__init__(name, stage, settings.window_s, settings.running_s)
        self._nodes = (settings.seed, *settings.targets)
        self.signals = rhythm_signal(stage) | {node: named_signal(node, stage)[node] for node in self._nodes}
        self.fit_settings = settings.replace(state=()), stage.table(PhaseSettings).replace(target_deg=())
        self.columns = {"network_state": "Connectivity before the pulse against its medians: high, low or between."} | {
            f"iplv_{node}": f"Imaginary phase-locking value before the pulse, between the seed and {node}."
            for node in settings.targets
        }

    def sentence(self, calibration: CalibrationReport | None) -> str:
        settings = self._settings
        states = dict.fromkeys(state for each in self.stage.variants for state in self.conditions(each))
        return (
            f"They were given in states of {listed([*states])} connectivity, by the imaginary phase-locking value "
            f"between {settings.seed} and {listed(settings.targets)} over the last {settings.window_s:g} s, against "
            "its median (after Marzetti et al. 2024)."
        )

    def fit(self, resting: Resting) -> NetworkModel:
        settings, working, findings = self._settings, resting.working, resting.findings
        weights = {name: resting.weights(name, signal) for name, signal in self.signals.items()}
        followed = working.samples @ next(iter(weights.values()))
        peak_hz = find_rhythm(followed, working.rate_hz, self.stage.table(PhaseSettings)).peak_hz
        matrix = np.column_stack([weights[node] for node in self._nodes])
        band_hz = (max(peak_hz - settings.bandwidth_hz / 2, peak_hz / 2), peak_hz + settings.bandwidth_hz / 2)
        band = BandWindow(band_hz, working.rate_hz, working.count(settings.window_s))
        ends = working.ends(band.length)
        lags = band.lag(windows(working.samples @ matrix, ends, band.length))
        lagged = lag_is_consistent(lags[np.unique(ends // band.length, return_index=True)[1]])
        medians = np.median(np.abs(lags), axis=0)
        findings.add_thresholds(**dict(zip([*self.columns][1:], medians.tolist(), strict=True)))
        if medians.mean() < settings.floor:
            findings.warnings.append("the network's signals are coupled at zero lag only, so the iPLV gate stays shut")
        elif not lagged:
            outcome = "the iPLV gate stays shut" if settings.require_lag else "high and low iPLV may be chance"
            findings.warnings.append(f"no link shows a consistent lag at rest, so {outcome}")
        return NetworkModel(matrix, band, np.abs(lags), lagged)

    def conditions(self, stage: ResolvedStage) -> Sequence[str]:
        return stage.table(IplvSettings).state

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        answer = super().offer(fire_s, waited_s)
        return "coupling with a lag" if isinstance(answer, str) and self._state == "mixing" else answer

    def levels(self) -> list[Level]:
        floor = self._settings.floor * (self.condition == "high")
        return [
            self._level(place, f"iPLV to {name}", max(self._usual[place].at(0.5), floor))
            for place, name in enumerate(self._settings.targets)
        ]

    def _judge(self) -> tuple[list[float], str]:
        monitor, settings = self.monitor, self._settings
        model: NetworkModel = monitor.fit.models[self.name]
        band = model.band
        values: list[float] = abs(band.lag(monitor.window(self.name, monitor.end, band.length))).tolist()
        medians = [usual.at(0.5) for usual in self._usual]
        # A median splits even nothing in two. Mixing pushes iPLV below what unrelated signals give by chance.
        if sum(medians) < settings.floor * len(medians) or (settings.require_lag and not model.lagged):
            return values, "mixing"
        pairs = list(zip(values, medians, strict=True))
        if all(value > max(median, settings.floor) for value, median in pairs):
            return values, "high"
        return values, "low" if all(value < median for value, median in pairs) else "between"
