"""The gate `clean`."""

from closedloop.core.rest import CalibrationReport
from closedloop.gates.base import BaseGate
from closedloop.stages.resolved import ResolvedStage


class CleanGate(BaseGate):
    """Open whenever its window is free of artefacts, which every gate asks of its own."""

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self.window_s = stage.clean.window_s

    def sentence(self, calibration: CalibrationReport | None) -> str:
        return "No pulse was given during a blink or muscle activity."
