"""The tables that describe stimulation or measuring. They stand in a protocol, in a stage or in a condition."""

from typing import Annotated

from pydantic import Field

from closedloop.core.model import Model
from closedloop.gates.erd.settings import ErdSettings
from closedloop.gates.iplv.settings import IplvSettings
from closedloop.gates.on_target.settings import OnTargetSettings
from closedloop.gates.phase.settings import PhaseSettings
from closedloop.gates.power.settings import PowerSettings
from closedloop.measures.mep.settings import MepSettings
from closedloop.measures.tep.settings import TepSettings
from closedloop.planners.manual.settings import ManualSettings
from closedloop.planners.map.settings import MapSettings
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.threshold.settings import ThresholdSettings
from closedloop.settings.calibration import CalibrationSettings, CleanSettings, SignalSettings, SourceSettings
from closedloop.settings.pattern import PatternSettings
from closedloop.settings.plugins import PluginSettings
from closedloop.settings.rig import OnsetSettings
from closedloop.settings.stimulation import TargetSettings, TimingSettings


class Tables(Model):
    """One whole set of them."""

    onset: OnsetSettings = OnsetSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    timing: TimingSettings = TimingSettings()
    target: TargetSettings = TargetSettings()
    pattern: PatternSettings = PatternSettings()
    search: SearchSettings = SearchSettings()
    map: MapSettings = MapSettings()
    threshold: ThresholdSettings = ThresholdSettings()
    manual: ManualSettings = ManualSettings()
    tep: TepSettings = TepSettings()
    mep: MepSettings = MepSettings()
    signals: dict[Annotated[str, Field(pattern=r"^\w+$")], SignalSettings] = {}
    """Named signals, beside the built-in `left_m1`, `left_sma` and `right_m1`."""
    sources: SourceSettings = SourceSettings()
    phase: PhaseSettings = PhaseSettings()
    iplv: IplvSettings = IplvSettings()
    power: PowerSettings = PowerSettings()
    erd: ErdSettings = ErdSettings()
    on_target: OnTargetSettings = OnTargetSettings()
    clean: CleanSettings = CleanSettings()
    plugins: PluginSettings = PluginSettings()

    @property
    def site(self) -> str:
        """The electrode under the coil: `target.site` if it is set, otherwise `tep.channel`."""
        return self.target.site or self.tep.channel


TABLE_NAMES = tuple(Tables.model_fields)
