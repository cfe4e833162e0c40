"""What a protocol, a driver or a device allows."""

import math
from typing import Annotated

from pydantic import Field

from closedloop.core.model import Count, Model, NonNegative, Positive, Span
from closedloop.core.patterns import Ability, Approval, Pattern
from closedloop.core.target import PARAMETERS, Parameter, Target

ONE_HZ_S = 1.0
# 0.99 Hz is as dangerous as 1 Hz, so the train table reaches beyond its slowest column.
TRAIN_INTERVAL_S = 1.05  # two pulses closer than this begin a train, which the limits must allow
NEAR_TRAIN_INTERVAL_S = 1.2  # closer than this, the 1 Hz column holds whenever a motor threshold is known
LEAST_TRAIN_PAUSE_S = 5.0  # Chen et al. 1997


class Limits(Model):
    """The limits that every pulse is checked against. A pulse outside them is refused, and never changed to fit.

    They are a protocol's `[safety]` table and a driver's `[limits]` table.
    """

    min_interval_s: Positive = 2.0
    """The shortest time that is allowed between two pulses."""
    max_pulses: Count = 1000
    """The pulse budget. Every pulse that is given counts, including those that the stimulator did not confirm."""
    max_intensity: Positive | None = None
    """The highest intensity that is allowed, in the driver's unit."""
    motor_threshold: Positive | None = None
    """This person's resting motor threshold, in the driver's unit."""
    max_percent_mt: Annotated[Positive, Field(le=250)] = 130.0
    """The highest intensity that is allowed, in % of `motor_threshold`. If the session measures a lower threshold, it
    is in % of that one."""
    train_pause_s: Annotated[Positive, Field(gt=ONE_HZ_S)] | None = None
    """The pause that ends a train, which must be at least 5 s. Trains are allowed only if this and `motor_threshold`
    are set."""
    x_mm: Span | None = None
    """The range, from left to right, within which a target's place must lie."""
    y_mm: Span | None = None
    """The range, from back to front, within which a target's place must lie."""
    patterns: tuple[Approval, ...] = ()
    """The pairs, bursts and trains that the lab has approved. They can be given only once a motor threshold is
    known."""

    @property
    def allows_trains(self) -> bool:
        """Whether `motor_threshold` and `train_pause_s` are both set, which trains need."""
        return self.motor_threshold is not None and self.train_pause_s is not None

    def for_simulated_coil(self) -> dict[str, float]:
        """The part that a rehearsal's driver must share with the protocol, so that it allows the same trains."""
        names = {"motor_threshold", "train_pause_s", "max_percent_mt"}
        return self.model_dump(include=names, exclude_none=True) if self.motor_threshold else {}


class DeviceInfo(Model):
    """What a driver declares about its stimulator.

    A protocol that the stimulator cannot follow is refused before the session starts.
    """

    name: str
    """The stimulator's name in messages, in the consoles and in the record."""
    simulated: bool
    """This must be false for any device that can stimulate a person. If it is true, the driver arms without a ceiling
    on intensity, and `closedloop demo` may arm it with no operator."""
    emulated: bool = False
    """Whether a real driver runs on an emulator of its stimulator. The virtual lab sets this. No limit depends on
    it."""
    intensity_unit: str
    """The unit of every intensity, such as `% MSO` or `V/m`."""
    steers: tuple[Parameter, ...] = PARAMETERS
    """The parameters of a target that the driver can change from pulse to pulse. For an ordinary coil, that is
    `("intensity",)`."""
    max_intensity: Positive
    """The highest intensity that the stimulator can give at the coil's centre. The lab's own ceiling is in `limits`."""
    intensity_drop_per_mm: NonNegative = 0.0
    """How much that highest intensity falls for each millimetre from the centre."""
    reach_mm: NonNegative = 0.0
    """The largest displacement along x and along y. It is 0 if the stimulator cannot move its field."""
    recharge_s: NonNegative = 0.0
    """The time that the stimulator needs between two pulses."""
    fixed_intensity: Positive | None = None
    """The intensity that is set on the stimulator, if the driver cannot set it. Any other is refused."""
    timing_s: NonNegative = 0.0
    """How far a pulse may be from the time that the driver reports for it."""
    handover_s: NonNegative = 0.0
    """How long before a pulse's time `fire` is called. From then on, the pulse cannot be cancelled."""
    prepares: bool = False
    """Whether the device must be told of each target ahead, through `prepare`, and says through `unready` when it is
    ready."""
    confirms: bool = True
    """Whether the device knows that a pulse was given. If it does not, the recording must show each pulse."""
    sham_coil: bool = False
    """Whether it can give a pulse through a coil that does not reach the brain."""
    grid: dict[Parameter, Positive] = {}
    """The step of each parameter that the stimulator sets only in whole steps, such as `{"intensity": 1.0}`."""
    abilities: tuple[Ability, ...] = ()
    """The kinds of pattern that it can give. The first that fits a pattern is used."""
    single_pulses: bool = True
    """Whether it can give single pulses. It cannot if a pattern is set on the stimulator, so that every trigger gives
    all of it."""
    nerve_clear_s: tuple[NonNegative, NonNegative] | None = None
    """If it has an output for a nerve stimulator, the least time from that trigger to the first pulse, and the least
    time from the last pulse to that trigger. `None` means that it has no such output."""
    limits: Limits = Limits()
    """The lab's own limits for this driver, from the `[limits]` table of its settings."""

    @property
    def takes_any_pattern(self) -> bool:
        """Nobody sits under the simulated coil, so unless it has a list of its own, the protocol's is enough."""
        return self.simulated and not self.limits.patterns

    def ability_for(self, pattern: Pattern) -> Ability | None:
        return next((each for each in self.abilities if not each.lacks(pattern)), None)

    def has_other_unit(self, unit: str) -> bool:
        """An empty unit is the driver's."""
        return bool(unit) and "".join(unit.lower().split()) != "".join(self.intensity_unit.lower().split())

    def coarse_step(self, name: Parameter, step: float) -> float:
        """The multiple of the grid's step that is nearest to the one wished for."""
        return max(1, round(step / self.grid[name])) * self.grid[name] if name in self.grid else step

    def on_grid(self, target: Target) -> Target:
        """An estimate as a target that the device can make. Its intensity never goes up."""
        values = {name: getattr(target, name) for name in PARAMETERS}
        for name, step in self.grid.items():
            steps = values[name] / step
            values[name] = step * (math.floor(steps + 1e-6) if name == "intensity" else round(steps))
        return Target(**values | {"orientation_deg": values["orientation_deg"] % 360})
