"""A stage with all its settings, as the engine and the components see it."""

from collections.abc import Mapping
from fractions import Fraction
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from closedloop.core.errors import InputError
from closedloop.core.model import Count, Model, Number, Positive
from closedloop.core.target import Target
from closedloop.settings.calibration import CalibrationSettings, CleanSettings, SignalSettings, SourceSettings
from closedloop.settings.coil import CoilSettings
from closedloop.settings.pattern import PatternSettings
from closedloop.settings.plugins import PluginSettings
from closedloop.settings.rig import EegSettings, OnsetSettings
from closedloop.settings.stimulation import TargetSettings, TimingSettings

Table = TypeVar("Table", bound=Model)
_SHAM_ROUNDING = 0.004  # so that 0.33 is one trial in three


class StageKeys(Model):
    """The keys of a stage that are not tables."""

    kind: Literal["calibration", "stimulation", "rest"]
    """What the stage does. A calibration records resting EEG, a stimulation gives pulses, and a rest only waits."""
    name: str = ""
    """The stage's name in the consoles and the results. Other stages refer to it by this name."""
    duration_s: Positive | None = None
    """How long a rest lasts."""
    when: tuple[str, ...] = ()
    """The gates, or brain-state conditions, that must all be open before a pulse: `phase`, `iplv`, `power`, `erd`,
    `clean`, `on_target` or a lab's own."""
    where: str = "fixed"
    """The planner that chooses each pulse's target: `fixed`, `map`, `search`, `best`, `threshold`, `manual`,
    `recruitment` or a lab's own."""
    measure: tuple[str, ...] = ("tep",)
    """What is measured after each pulse: `tep`, `mep` or a lab's own. The first one gives the trial's `response`."""
    optional: bool = False
    """If true, a measure is skipped when the stream lacks its channels."""
    sham: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The share of trials that are sham. They are shuffled with the other conditions."""
    sham_by: Literal["driver", "operator"] = "driver"
    """Who makes the sham. With `driver`, the driver fires its sham coil. With `operator`, you have set up a sham for
    the whole stage, and its trials are only marked as sham."""
    pulses: Count | None = None
    """The number of trials, in all conditions together. A map, a search and a threshold take their length from their
    own tables instead."""
    hold: str = ""
    """A text to show before this stage. The session then waits until the operator sends `resume`."""
    after_s: Positive | None = None
    """The stage begins no sooner than this long after the end of the stage that `after` names."""
    after: str = ""
    """The name of the stage from whose end `after_s` is counted. If it is empty, that is the stage just before."""

    @property
    def sham_ratio(self) -> tuple[int, int]:
        """Sham and real trials in a round."""
        share = Fraction(self.sham).limit_denominator(20)
        if share in (0, 1) or abs(share - self.sham) > _SHAM_ROUNDING:
            share = Fraction(self.sham).limit_denominator(10_000)
        return share.numerator, share.denominator - share.numerator

    @property
    def title(self) -> str:
        """Its name; else what it finds, or its kind."""
        return self.name or (self.kind if self.where in ("fixed", "best") else self.where.rpartition(":")[2])


def stage_label(number: int, name: str = "", condition: str = "") -> str:
    """How every message names a stage."""
    return f"stage {number}" + f" ({name})" * bool(name) + f", condition {condition}" * bool(condition)


class Source(Model):
    """The earlier stage that a place or a threshold comes from."""

    stage: int
    """0: it was known before the session."""
    intensities: tuple[float, float]
    """The lowest and the highest that its result can name."""


class ResolvedStage(StageKeys):
    """One stage with every setting that applies to it: the protocol's tables, then the stage's, then a condition's.

    It has the stage's `number`, its keys, such as `name`, `kind` and `pulses`, and tables such as `target` and
    `timing`. Its other members are private.
    """

    number: int
    condition: str = ""
    conditions: tuple["ResolvedStage", ...] = ()
    """Each of its conditions, resolved in turn."""
    own: frozenset[str] = frozenset()
    """The dotted keys that the stage or the condition has set itself."""
    steered: tuple[str, ...] = ()
    """The parameters that its planner changes from pulse to pulse."""
    place_source: Source | None = None
    threshold_source: Source | None = None
    after_stage: int = 0
    orders: Any = None
    """What the operator had told its planner, when the plan was asked for."""
    site: str
    """The electrode under the coil."""
    eeg: EegSettings
    coil: CoilSettings
    """With the operator's present range, when a plan is asked for."""
    declined: tuple[Target, ...] = ()
    """The poses that the operator will not take."""
    onset: OnsetSettings
    calibration: CalibrationSettings
    timing: TimingSettings
    target: TargetSettings
    pattern: PatternSettings
    signals: dict[str, SignalSettings]
    sources: SourceSettings
    clean: CleanSettings
    plugins: PluginSettings
    tables: Mapping[type, Any]
    """Those of the gates, planners and measures."""

    def table(self, kind: type[Table]) -> Table:
        """A component's own settings."""
        found: Table = self.tables[kind]
        return found

    @property
    def variants(self) -> tuple["ResolvedStage", ...]:
        """Its conditions, or itself if it has none."""
        return self.conditions or (self,)

    @property
    def pattern_percents_mt(self) -> tuple[float, ...]:
        """Each pulse's dose, if it is stated as a share of the threshold."""
        if self.pattern.intensity or not (self.target.percent_mt and self.threshold_source):
            return ()
        return tuple(each or self.target.percent_mt for each in self.pattern.each("percent_mt"))

    @property
    def stimuli_s(self) -> tuple[float, float]:
        """The first and the last stimulus of any of its trials, from the test pulse. A nerve's counts too."""
        patterns = [each.pattern for each in self.variants]
        times_s = [at_s for own in patterns for at_s in (-own.test_s, own.offsets_s[-1] - own.test_s, own.nerve_s or 0)]
        return min(times_s), max(times_s)

    @property
    def label(self) -> str:
        return stage_label(self.number, self.name, self.condition)

    def error(self, text: object) -> InputError:
        """A refusal that names it."""
        return InputError(f"{self.label}: {text}")
