"""The single-trial TMS-evoked potential, as a stage takes it."""

from collections.abc import Iterable

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError
from closedloop.core.records import Trial
from closedloop.core.rest import CalibrationReport
from closedloop.measures.base import BaseMeasure, Measurement
from closedloop.measures.tep.matched.measure import TOO_NOISY, MatchedTep
from closedloop.measures.tep.published import PublishedTep
from closedloop.measures.tep.settings import TepSettings
from closedloop.stages.calibration import Calibration
from closedloop.stages.epoch import Epoch
from closedloop.stages.prose import in_hz, in_ms, listed
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.scores import Scores

_ENOUGH_REST_S = 20.0
_LONGEST_GAP_S = 0.15
_WIDENED = ("epoch_s", "reject_s")
_SIZE = {"tep_uv": "Size of the single-trial TMS-evoked potential, as it was first scored."}
_REMOVED = {"sound": "electrode noise (SOUND; Mutanen et al. 2018)", "decay": "decay", "muscle": "muscle artefacts"}


class TepMeasure(BaseMeasure):
    """By the published method or by the matched filter, as `tep.method` says."""

    unit = "µV"
    _method: MatchedTep | PublishedTep

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._settings = self._around_the_pattern(stage)
        self._matched = self.needs_calibration = self.fills_in = self._settings.method == "matched"
        self.live = self.per_trial = ("tep.reject_factor",) if self._matched else ("tep.reject_uv",)
        self.columns = _SIZE | (
            {"tep_sd_uv": "Standard deviation that the ongoing EEG adds to tep_uv."}
            if self._matched
            else {"range_uv": "The largest range of any EEG channel in the epoch."}
        )

    def _around_the_pattern(self, stage: ResolvedStage) -> TepSettings:
        """The past ends before the first pulse of any condition, so that all are measured alike."""
        settings, first_s = stage.table(TepSettings), -max(each.pattern.test_s for each in self.stage.variants)
        self.check_clear(settings.match_until_s if settings.method == "matched" else settings.trough_s[1])
        if settings.method == "matched":
            if first_s < -_LONGEST_GAP_S:
                raise InputError(
                    f"the matched filter bridges {_LONGEST_GAP_S:g} s of a pattern at most; see tep.method"
                )
            return settings.replace(bridge_s=(settings.bridge_s[0] + first_s, settings.bridge_s[1]))
        moved = {name: (getattr(settings, name)[0] + first_s, getattr(settings, name)[1]) for name in _WIDENED}
        return settings.replace(**moved, baseline_s=tuple(each_s + first_s for each_s in settings.baseline_s))

    def sentence(self, calibration: CalibrationReport | None) -> str:
        tep = self._settings
        if self._matched:
            cleaning = f", with {listed([_REMOVED[each] for each in tep.remove])} removed" if tep.remove else ""
            return (
                f"Single-trial TEPs were measured over {in_ms((tep.bridge_s[1], tep.match_until_s))} by a "
                f"spatiotemporal matched filter for a source under {self.stage.site}, fitted to the resting EEG"
                f"{' and to the other trials' * tep.learn}{cleaning}. The response was the size of the pattern "
                "that did not reverse with the field."
            )
        return (
            f"Single-trial TEPs were measured as in Tervo et al. 2022: {in_ms(tep.bridge_s)} was interpolated, and "
            f"the epoch was filtered at {in_hz(tep.band_hz)}, baseline-corrected and referred to the average. The "
            f"response was the maximum in {in_ms(tep.peak_s)} minus the minimum in {in_ms(tep.trough_s)} at "
            f"{tep.channel}, and a trial was rejected if any channel's range exceeded {tep.reject_uv:g} µV."
        )

    @property
    def scale(self) -> str:
        rejection = {"reject_uv", "reject_factor", "reject_s"}
        return self._settings.model_dump_json(exclude=rejection) + self.stage.site * self._matched

    def connect(self, stream: Stream) -> None:
        settings = self._settings
        self._method = (
            MatchedTep(settings, self.stage.site, stream) if self._matched else PublishedTep(settings, stream)
        )
        self.window_s, self.required_channels = self._method.window_s, self._method.needs

    def calibration_warning(self, calibration: Calibration) -> str:
        short = len(calibration.rest.samples) < _ENOUGH_REST_S * calibration.rest.stream.rate_hz
        return f"with under {_ENOUGH_REST_S:g} s of rest, the matched filter will need more pulses" * (
            short and self._matched
        )

    def prepare(self, calibration: Calibration | None, bad: frozenset[int]) -> None:
        if isinstance(self._method, MatchedTep) and calibration:
            self._method.prepare(calibration.rest, bad)

    def learnt_from(self, trial: Trial) -> bool:
        return self._matched and trial.values.get("tep_uv") is not None and not trial.reason.endswith(TOO_NOISY)

    def leave_out(self, attempts: frozenset[int]) -> Scores:
        return self._method.leave_out(attempts) if isinstance(self._method, MatchedTep) else {}

    def recall(self, epochs: Iterable[Epoch]) -> Scores:
        return self._method.recall(epochs) if isinstance(self._method, MatchedTep) else {}

    def measure(self, epoch: Epoch, stage: ResolvedStage) -> Measurement:
        return self._method.measure(epoch, self._around_the_pattern(stage))
