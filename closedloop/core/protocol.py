"""A protocol: its stages, and the tables of settings they share."""

from fractions import Fraction
from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from closedloop.core.errors import InputError, suggest
from closedloop.core.limits import ONE_HZ_S, Limits
from closedloop.core.model import Count, Model, Number, Positive
from closedloop.core.settings.measures import CalibrationSettings, MepSettings, TepSettings
from closedloop.core.settings.rig import (
    ConsoleSettings,
    DriverSettings,
    EegSettings,
    EmgSettings,
    MarkerSettings,
    OnsetSettings,
)
from closedloop.core.settings.simulation import SimulationSettings
from closedloop.core.settings.states import (
    MOTOR_NETWORK,
    CleanSettings,
    ErdSettings,
    IplvSettings,
    PhaseSettings,
    PluginSettings,
    PowerSettings,
    SignalSettings,
    SourceSettings,
)
from closedloop.core.settings.stimulation import (
    MapSettings,
    SearchSettings,
    TargetSettings,
    ThresholdSettings,
    TimingSettings,
)

CONFIG_FORMAT = 1
GATES = ("phase", "iplv", "power", "erd", "clean")
MEASURES = ("tep", "mep")
_SHORTEST_FIT_S = 5.0
_SHAM_ROUNDING = 0.004  # so that 0.33 is one trial in three


class Stage(Model):
    kind: Literal["calibration", "stimulation", "rest"]
    """What the stage does."""
    name: str = ""
    """Shown in the console."""
    duration_s: Positive | None = None
    """Length of a rest."""
    when: tuple[str, ...] = ()
    """Gates that must all be open: `phase`, `iplv`, `power`, `erd`, `clean` or a lab's own. Empty: no gate."""
    where: Literal["fixed", "map", "search", "best", "threshold"] = "fixed"
    """The `target` table, a shuffled map, a search, the last search's result, or a staircase at that result."""
    measure: tuple[str, ...] = ("tep",)
    """`tep`, `mep` or a lab's own. The first gives the trial's `response`."""
    optional: bool = False
    """Skip a measure whose channels the stream lacks."""
    sham: Annotated[Number, Field(ge=0, le=1)] = 0.0
    """The share of trials that are sham, shuffled with the other conditions."""
    sham_by: Literal["driver", "operator"] = "driver"
    """The driver fires its sham coil; or the operator has set up a sham for the whole stage, which is only marked."""
    pulses: Count | None = None
    """Number of pulses of a `fixed` or `best` stage."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.kind == "rest") != (self.duration_s is not None):
            raise ValueError("a rest, and only a rest, takes duration_s (see also calibration.duration_s)")
        counted = self.kind == "stimulation" and self.where in ("fixed", "best")
        if counted != (self.pulses is not None):
            raise ValueError("a stimulation at a fixed or best target, and no other stage, takes pulses")
        if self.kind == "stimulation" and self.where in ("map", "search") and not self.measure:
            raise ValueError(f"a {self.where} needs a measure")
        if self.where == "threshold" and self.measure[:1] != ("mep",):
            raise ValueError('a threshold needs measure = ["mep"]')
        return self

    @model_validator(mode="after")
    def _sound(self) -> Self:
        if self.pulses is None and (self.sham or self.optional):
            raise ValueError("sham and optional are for a stimulation at a fixed or best target")
        if self.sham_by == "operator" and self.sham != 1:
            raise ValueError("an operator cannot switch coils between trials: sham_by = 'operator' needs sham = 1")
        if self.kind != "stimulation" and self.when:
            raise ValueError("only a stimulation takes `when`")
        if len(set(self.when)) < len(self.when) or len(set(self.measure)) < len(self.measure):
            raise ValueError("a gate or a measure is listed twice")
        return self

    @property
    def sham_ratio(self) -> tuple[int, int]:
        """Sham and real trials in a round."""
        share = Fraction(self.sham).limit_denominator(20)
        if share in (0, 1) or abs(share - self.sham) > _SHAM_ROUNDING:
            share = Fraction(self.sham).limit_denominator(10_000)
        return share.numerator, share.denominator - share.numerator

    @property
    def title(self) -> str:
        return self.name or (self.where if self.where in ("map", "search", "threshold") else self.kind)


class Config(Model):
    format: Literal[1] = 1
    """Version of this file format."""
    name: str = ""
    """Shown in the console. Empty: the file's name."""
    seed: Annotated[int, Strict(), Field(ge=0)] | None = None
    """Source of all randomness. Unset: 0 offline, and a fresh one in `run`."""
    stages: Annotated[tuple[Stage, ...], Field(min_length=1)]
    safety: Limits = Limits()
    eeg: EegSettings = EegSettings()
    emg: EmgSettings = EmgSettings()
    onset: OnsetSettings = OnsetSettings()
    markers: MarkerSettings = MarkerSettings()
    driver: DriverSettings = DriverSettings()
    console: ConsoleSettings = ConsoleSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    timing: TimingSettings = TimingSettings()
    target: TargetSettings = TargetSettings()
    search: SearchSettings = SearchSettings()
    map: MapSettings = MapSettings()
    threshold: ThresholdSettings = ThresholdSettings()
    tep: TepSettings = TepSettings()
    mep: MepSettings = MepSettings()
    signals: dict[Annotated[str, Field(pattern=r"^\w+$")], SignalSettings] = {}
    """Named signals, beside the built-in `left_m1`, `left_sma` and `right_m1`."""
    sources: SourceSettings = SourceSettings()
    phase: PhaseSettings = PhaseSettings()
    iplv: IplvSettings = IplvSettings()
    power: PowerSettings = PowerSettings()
    erd: ErdSettings = ErdSettings()
    clean: CleanSettings = CleanSettings()
    plugins: PluginSettings = PluginSettings()
    simulation: SimulationSettings = SimulationSettings()

    @model_validator(mode="after")
    def _interval_is_allowed(self) -> Self:
        interval_s = self.timing.interval_s
        if interval_s is not None and interval_s < self.safety.min_interval_s:
            raise ValueError(
                f"timing.interval_s ({interval_s:g}) is below safety.min_interval_s ({self.safety.min_interval_s:g})"
            )
        if interval_s is not None and interval_s <= ONE_HZ_S and not self.safety.allows_trains:
            raise ValueError(
                f"timing.interval_s ({interval_s:g}) makes a train, "
                "which needs safety.motor_threshold and safety.train_pause_s"
            )
        return self

    @model_validator(mode="after")
    def _stages_follow(self) -> Self:
        places = [stage.where for stage in self.stimulations]
        if "best" in places and "search" not in places[: places.index("best")]:
            raise ValueError("a stage with where = 'best' needs a search before it")
        if "threshold" in places and self.threshold.intensity is None:
            raise ValueError("a stage with where = 'threshold' needs threshold.intensity, such as [30, 70]")
        searches = [stage for stage in self.stimulations if stage.where == "search"]
        if "phase_deg" in self.search.parameters and not all("phase" in stage.when for stage in searches):
            raise ValueError('a search over phase_deg needs when = ["phase"]')
        if self.onset.source == "marker" and not (self.eeg.marker_stream and self.onset.marker):
            raise ValueError("onset.source = 'marker' needs eeg.marker_stream and onset.marker")
        if self.markers.stream and self.markers.stream in (self.eeg.stream, self.emg.stream, self.eeg.marker_stream):
            raise ValueError(f"markers.stream: {self.markers.stream!r} is also a stream that the daemon reads")
        return self

    @model_validator(mode="after")
    def _gates_are_served(self) -> Self:
        for number, stage in enumerate(self.stages):
            matched = self.tep.method == "matched" and "tep" in stage.measure
            learns = stage.when or (stage.kind == "stimulation" and (self.follows_rhythm or matched))
            if learns and all(earlier.kind != "calibration" for earlier in self.stages[:number]):
                raise ValueError(f"stages.{number} learns from resting EEG, and needs a calibration before it")
        if (
            (self.gates or self.follows_rhythm)
            and self.calibration.duration_s < _SHORTEST_FIT_S
            and not self.calibration.file
        ):
            raise ValueError(f"brain states need a calibration.duration_s of at least {_SHORTEST_FIT_S:g}")
        known = MOTOR_NETWORK | self.signals
        for name in self._signal_names:
            if name not in known and name != "phase.weights":
                raise ValueError(f"no signal is named {name!r}{suggest(name, known)}")
        if "erd" in self.gates and not self.eeg.marker_stream:
            raise ValueError("the gate erd needs eeg.marker_stream for its cues")
        return self

    @property
    def gates(self) -> set[str]:
        return {name for stage in self.stages for name in stage.when}

    @property
    def follows_rhythm(self) -> bool:
        return self.phase.record or self.search.phase_covariate or bool(self.gates & {"phase", "iplv"})

    @property
    def rhythm_signal(self) -> str:
        return "phase.weights" if self.phase.weights else self.phase.signal

    @property
    def used_signals(self) -> dict[str, SignalSettings]:
        known = MOTOR_NETWORK | self.signals
        return {name: known.get(name) or SignalSettings(weights=self.phase.weights) for name in self._signal_names}

    @property
    def _signal_names(self) -> list[str]:
        names = [self.rhythm_signal] * self.follows_rhythm
        names += [self.iplv.seed, *self.iplv.targets] * ("iplv" in self.gates)
        names += [self.power.signal or self.rhythm_signal] * ("power" in self.gates)
        return names + [self.erd.signal or self.rhythm_signal] * ("erd" in self.gates)

    @property
    def stimulations(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.kind == "stimulation"]

    def steered_by(self, stage: Stage) -> tuple[str, ...]:
        """The parameters that change from pulse to pulse."""
        steered = {"map": ("orientation_deg",), "search": self.search.parameters, "threshold": ("intensity",)}
        return steered.get(stage.where, ())

    def dose_table(self, stage: Stage) -> Literal["target", "search", "threshold"]:
        """The table that gives the stage's intensities, and their unit."""
        if stage.where == "threshold":
            return "threshold"
        return "search" if stage.where in ("search", "best") and "intensity" in self.search.parameters else "target"

    def intensity_span(self, stage: Stage) -> tuple[float, float]:
        """The lowest and the highest intensity that the stage may give."""
        given = getattr(self, self.dose_table(stage)).intensity
        return given if isinstance(given, tuple) else (given, given)

    @property
    def intensity_unit(self) -> str:
        """The first that a stimulation's intensity states, or an empty string."""
        return next(filter(None, (getattr(self, self.dose_table(stage)).unit for stage in self.stimulations)), "")

    def seed_or(self, seed: int | None) -> int:
        """The seed of a simulation: the one given, else the protocol's, else 0."""
        if seed is not None and seed < 0:
            raise InputError(f"the seed must not be negative (got {seed})")
        return int(seed) if seed is not None else self.seed or 0

    @property
    def site(self) -> str:
        return self.target.site or self.tep.channel
