"""What the engine asks of a planner."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.records import Best, Curve, MapResult, Surface, Threshold, Trial, Values
from closedloop.core.recruitment import Recruitment
from closedloop.core.status import Manual
from closedloop.core.target import Target
from closedloop.stages.component import Component
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results

_SECTOR_DEG = 60


@dataclass(frozen=True)
class Plan:
    """The next pulse, or why there is none, and what is known so far."""

    target: Target
    progress: float
    stop_reason: str = ""
    break_s: float = 0.0
    """A pause before this pulse."""
    left_out: str = ""
    """Why this pulse's response will not be used."""
    phase_deg: float | None = None
    """Where the phase gate is to aim, in place of its own conditions."""
    no_target: str = ""
    """Why no later stage may stimulate by `best` or `threshold`."""
    threshold: Threshold | None = None
    best: Best | None = None
    curve: Curve | None = None
    surface: Surface | None = None
    map: MapResult | None = None
    recruitment: Recruitment | None = None
    waits_for: str = ""
    """While this is set, no pulse is given."""
    values: Values = field(default_factory=dict)
    """The planner's own columns for this pulse."""


@dataclass(frozen=True)
class Rig:
    """What a planner may know of the stimulator, the limits and the earlier stages."""

    device: DeviceInfo
    limits: Limits
    """The protocol's."""
    refusal: Callable[[Target], str]
    """Why the device or the limits, as they stand now, forbid a target at the stage's pace; or an empty string."""
    results: Results

    def allow(self, *targets: Target) -> None:
        for target in targets:
            if refusal := self.refusal(target):
                raise InputError(f"the target is not allowed: {refusal}")


@dataclass(frozen=True)
class Extent:
    """How long a stage may be."""

    fewest: int
    most: int
    repeats_rejected: bool = False
    """Then only the budget is sure to end it."""
    breaks_s: float = 0.0


class BasePlanner(Component):
    """Chooses each pulse's target, and says when the stage is over."""

    doing = ""
    """Its words in `check`."""
    counted = False
    """It gives the stage's `pulses`, and so can share them among conditions and shams."""
    steered: tuple[str, ...] = ()
    """The parameters that it changes from pulse to pulse."""
    finds: Literal["", "place", "threshold"] = ""
    finds_active = False
    """Its threshold is that of a contracted muscle."""
    uses_place: Literal["never", "if found", "always"] = "never"
    """Whether it stimulates at an earlier stage's estimate."""
    dose_table = "target"
    """The table that gives its intensities, and their unit."""
    own_intensities: tuple[float, float] | None = None
    """The range that it steers the intensity in, from the lower end."""
    own_unit = ""
    compares_conditions = True
    """Its conditions' ratios belong in the results. They do not if it fits a curve through them."""
    ends_at_limits = False
    """It makes do with the part of its range that a measured threshold leaves it."""
    takes_any_pose = False
    """Of a coil moved by hand it learns from the pose that was held, and it heeds the operator's range and refusals."""
    orders: Any = None
    """Of a planner that the operator steers: a value that each command replaces, and that `plan` finds in its stage."""
    rig: Rig

    @property
    def extent(self) -> Extent:
        return Extent(self.stage.pulses or 0, self.stage.pulses or 0)

    def check(self) -> None:
        """Refuse a stage that cannot work, once its conditions are resolved."""

    def intensities(self, stage: ResolvedStage, results: Results) -> tuple[float, float]:
        """The lowest and the highest that it may give in that condition, as far as the results so far tell."""
        return self.own_intensities or results.intensities(stage)

    def unit(self, stage: ResolvedStage) -> str:
        """Of its intensities, if they state one."""
        inherits = stage.target.percent_mt or (stage.place_source and "target.intensity" not in stage.own)
        return self.own_unit if self.own_intensities else "" if inherits else stage.target.unit

    def connect(self, rig: Rig, stage: ResolvedStage) -> list[Target]:
        """Refuse now what the limits or the device would refuse later, and return its targets if they are few.

        Called for each condition before the session, and again after each stage that has found something.
        """
        self.rig, target = rig, rig.results.target(stage)
        if not rig.results.awaits_place(stage):
            rig.allow(target)
        return [target]

    def begin(self, rng: np.random.Generator) -> None:
        """Called once, when all that it depends on is known."""

    def obey(self, action: str, text: str, given: Sequence[Target]) -> None:
        """Take `pulse`, `target` or `accept`, or raise `InputError`. `given` includes a pulse that is in flight."""
        raise InputError("this works only in a manual stage")

    def cancel_orders(self) -> None:
        """The session is disarmed or paused. What was asked for before must not come when it goes on."""

    def manual(self, given: Sequence[Target]) -> Manual | None:
        """For the consoles."""
        return None

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        """On the slow path, with all the stage's pulses so far. `stage` is the next trial's condition.

        It is called at the start, after each pulse, and when a setting changes.
        """
        raise NotImplementedError


def next_ceiling(given: Sequence[Trial], max_rise: float) -> float:
    """The highest intensity for the next pulse. It does not rise after a rejected trial, which has shown nothing."""
    return given[-1].intensity + max_rise * given[-1].accepted if given else 0.0


def orientation_sector(trial: Trial) -> str:
    """Groups the trials of a planner that turns the field."""
    start_deg = int(trial.orientation_deg % 360 // _SECTOR_DEG * _SECTOR_DEG)
    return f"{start_deg}–{start_deg + _SECTOR_DEG}°"
