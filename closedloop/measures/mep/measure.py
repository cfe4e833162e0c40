"""The motor-evoked potential, as a stage takes it."""

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Level
from closedloop.measures.base import BaseMeasure, Measurement
from closedloop.measures.mep.amplitude import Mep
from closedloop.measures.mep.contraction import Contraction
from closedloop.measures.mep.others import columns_of, measure_other
from closedloop.measures.mep.settings import MepSettings
from closedloop.stages.epoch import Epoch
from closedloop.stages.prose import in_ms, listed
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.signal import Signal


class MepMeasure(BaseMeasure):
    """Amplitude and latency in each muscle. It rejects a trial in which the steering one was not as the stage asks."""

    columns: dict[str, str] = {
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
        settings = self._settings = self._before_the_pattern(stage)
        self.check_clear(settings.window_s[1])
        self.muscles = tuple(filter(None, [settings.channel, *settings.others]))
        self._others: dict[str, int] = {}
        self._contraction: Contraction | None = None
        for label in settings.others:
            if label == settings.channel or columns_of(label).keys() & self.columns.keys():
                raise InputError(f"mep.others: {label!r} is named twice")
            self.columns = self.columns | columns_of(label)

    def _before_the_pattern(self, stage: ResolvedStage) -> MepSettings:
        """The baseline ends before the first stimulus of any condition, so that all are judged alike."""
        settings, first_s = stage.table(MepSettings), self.stage.stimuli_s[0]
        return settings.replace(baseline_s=(settings.baseline_s[0] + first_s, settings.baseline_s[1] + first_s))

    def sentence(self, calibration: CalibrationReport | None) -> str:
        settings = self._settings
        measured = f"measured peak to peak in {in_ms(settings.window_s)}"
        rejected = f"were rejected if the EMG's RMS in {in_ms(settings.baseline_s)}"
        text = f"MEPs were {measured}, and {rejected} exceeded {settings.preactivation_uv:g} µV."
        if window := settings.contraction_uv:
            text = (
                f"With the muscle active, each pulse waited until the EMG's RMS had been {window[0]:g}–{window[1]:g} "
                f"µV for {settings.hold_s:g} s. These MEPs were {measured}, and {rejected} was outside that range."
            )
        if settings.others:
            text += f" The target muscle was {settings.channel}, and MEPs were also taken from "
            text += f"{listed(list(settings.others))}{', which had to be at rest' * settings.others_reject}."
        return text

    @property
    def scale(self) -> str:
        return repr((self._settings.channel.upper(), self._settings.window_s, self._settings.contraction_uv))

    def connect(self, stream: Stream) -> None:
        settings = self._settings
        self._mep = Mep(settings, stream)
        self.window_s, self.required_channels = self._mep.window_s, self._mep.needs
        may_lack = self.stage.optional and not settings.others_reject
        present = [label for label in settings.others if stream.matches(label) or not may_lack]
        self._others = {label: stream.index(label, "mep.others") for label in present}
        if len({*self._mep.needs, *self._others.values()}) <= len(self._others):
            raise InputError("mep.channel and mep.others name one channel twice")
        if settings.contraction_uv:
            piece_s = settings.baseline_s[1] - settings.baseline_s[0]
            self._contraction = Contraction(self._mep.needs[0], stream.rate_hz, piece_s, settings.hold_s)

    def waiting_for(self, signal: Signal) -> str:
        window_uv = self._settings.contraction_uv
        return self._contraction.waiting_for(signal, window_uv) if self._contraction and window_uv else ""

    def levels(self, signal: Signal) -> list[Level]:
        window_uv = self._settings.contraction_uv
        return [self._contraction.level(signal, window_uv)] if self._contraction and window_uv else []

    def measure(self, epoch: Epoch, stage: ResolvedStage) -> Measurement:
        settings = self._before_the_pattern(stage)
        own = self._mep.measure(epoch, settings)
        values, rejection = dict(own.values), own.rejection
        for label, channel in self._others.items():
            more, reason = measure_other(label, channel, epoch, settings)
            values |= more
            rejection = rejection or reason * settings.others_reject
        return Measurement(None if rejection else own.response, rejection, values)
