"""The motor-evoked potential, as a stage takes it."""

from closedloop.core.channels import Stream
from closedloop.core.rest import CalibrationReport
from closedloop.measures.base import BaseMeasure, Measurement
from closedloop.measures.mep.amplitude import Mep
from closedloop.measures.mep.settings import MepSettings
from closedloop.stages.epoch import Epoch
from closedloop.stages.prose import in_ms
from closedloop.stages.resolved import ResolvedStage


class MepMeasure(BaseMeasure):
    """Amplitude and latency. It rejects a trial in which the muscle was already active."""

    columns = {
        "mep_uv": "Peak-to-peak amplitude of the motor-evoked potential.",
        "mep_latency_ms": "Onset latency of the motor-evoked potential.",
        "emg_rms_uv": "The muscle's activity before the pulse.",
    }
    live = per_trial = ("mep.preactivation_uv",)
    reads_muscle = True
    unit = "µV"
    _mep: Mep

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._settings = stage.table(MepSettings)
        self.muscles = tuple(filter(None, [self._settings.channel]))

    def sentence(self, calibration: CalibrationReport | None) -> str:
        settings = self._settings
        return (
            f"MEPs were measured peak to peak in {in_ms(settings.window_s)}, and were rejected if the EMG's RMS in "
            f"{in_ms(settings.baseline_s)} exceeded {settings.preactivation_uv:g} µV."
        )

    @property
    def scale(self) -> str:
        return repr((self._settings.channel.upper(), self._settings.window_s))

    def connect(self, stream: Stream) -> None:
        self._mep = Mep(self._settings, stream)
        self.window_s, self.required_channels = self._mep.window_s, self._mep.needs

    def measure(self, epoch: Epoch, stage: ResolvedStage) -> Measurement:
        return self._mep.measure(epoch, stage.table(MepSettings))
