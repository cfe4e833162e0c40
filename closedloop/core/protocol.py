"""A protocol: its stages, and the tables of settings they share."""

from typing import Annotated, Literal, Self

from pydantic import Field, Strict, model_validator

from closedloop.core.errors import InputError
from closedloop.core.limits import TRAIN_INTERVAL_S, Limits
from closedloop.core.model import Count, Model, Positive
from closedloop.core.settings.measures import CalibrationSettings, TepSettings
from closedloop.core.settings.rig import ConsoleSettings, DriverSettings, EegSettings, OnsetSettings
from closedloop.core.settings.simulation import SimulationSettings
from closedloop.core.settings.stimulation import MapSettings, SearchSettings, TargetSettings, TimingSettings

CONFIG_FORMAT = 1


class Stage(Model):
    kind: Literal["calibration", "stimulation", "rest"]
    """What the stage does."""
    name: str = ""
    """Shown in the console."""
    duration_s: Positive | None = None
    """Length of a rest."""
    where: Literal["fixed", "map", "search", "best"] = "fixed"
    """The `target` table, a shuffled map, a search, or the last search's result."""
    measure: tuple[str, ...] = ("tep",)
    """What to measure. The first gives the trial's `response`."""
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
        return self

    @property
    def title(self) -> str:
        return self.name or (self.where if self.where in ("map", "search") else self.kind)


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
    onset: OnsetSettings = OnsetSettings()
    driver: DriverSettings = DriverSettings()
    console: ConsoleSettings = ConsoleSettings()
    calibration: CalibrationSettings = CalibrationSettings()
    timing: TimingSettings = TimingSettings()
    target: TargetSettings = TargetSettings()
    search: SearchSettings = SearchSettings()
    map: MapSettings = MapSettings()
    tep: TepSettings = TepSettings()
    simulation: SimulationSettings = SimulationSettings()

    @model_validator(mode="after")
    def _interval_is_allowed(self) -> Self:
        interval_s = self.timing.interval_s
        if interval_s is not None and interval_s < self.safety.min_interval_s:
            raise ValueError(
                f"timing.interval_s ({interval_s:g}) is below safety.min_interval_s ({self.safety.min_interval_s:g})"
            )
        if interval_s is not None and interval_s <= TRAIN_INTERVAL_S and not self.safety.allows_trains:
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
        if self.onset.source == "marker" and not (self.eeg.marker_stream and self.onset.marker):
            raise ValueError("onset.source = 'marker' needs eeg.marker_stream and onset.marker")
        return self

    @property
    def stimulations(self) -> list[Stage]:
        return [stage for stage in self.stages if stage.kind == "stimulation"]

    def seed_or(self, seed: int | None) -> int:
        """The seed of a simulation: the one given, else the protocol's, else 0."""
        if seed is not None and seed < 0:
            raise InputError(f"the seed must not be negative (got {seed})")
        return int(seed) if seed is not None else self.seed or 0

    @property
    def site(self) -> str:
        return self.target.site or self.tep.channel
