"""The daemon's present state, as consoles get it."""

from typing import Literal

from closedloop.core.model import Model
from closedloop.core.pose import Placement
from closedloop.core.records import Best, Curve, Threshold, Trial
from closedloop.core.responses import Outcome
from closedloop.core.target import Target


class Health(Model):
    """How the EEG stream is doing."""

    stream: str
    channels: int
    rate_hz: float
    """As fitted, not as declared."""
    samples: int
    age_s: float | None
    gaps: int
    problem: str
    rms_uv: float | None
    """Median over the good EEG channels, in the last second."""
    bad_channels: list[str]


class Level(Model):
    """A state of the brain or a muscle, against the threshold that a pulse waits for."""

    name: str
    value: float | None
    """Absent while its window is spoilt."""
    threshold: float | None
    wanted: str
    """For the next pulse: `high`, `low`, `within` or `any`."""
    upper: float | None = None
    """With `within`, the window reaches from `threshold` to this."""


class Dose(Model):
    """The intensities that the operator is about to allow."""

    unit: str
    """The driver's."""
    next: float | None = None
    """Of the next pulse. Absent when no pulse is left."""
    highest: float | None = None
    """The most that any pulse from now on can have."""
    threshold: float | None = None
    """The motor threshold that the limits use: the session's own, or else the one that was given."""
    next_percent_mt: float | None = None
    highest_percent_mt: float | None = None
    next_hidden: bool = False
    """The session is blind, and the next dose would tell its condition."""
    patterns: list[str] = []
    """In words, each pattern that is still to come."""


class Manual(Model):
    """A stage in which the operator gives the pulses."""

    target: Target
    """Of the next pulse."""
    given: int
    left: int
    """Pulses that were asked for and have not come yet."""
    max_next_intensity: float
    """The most that the step from the last pulse allows. The limits may allow less."""
    max_run: int
    steers: tuple[str, ...]
    """What the stimulator can change."""


class Count(Model):
    """A stage's pulses against its end."""

    pulses: int
    """Those that count. A stage that repeats rejected trials leaves them out."""
    fewest: int
    most: int
    """0 if only the operator or the budget ends the stage."""
    of_trials: bool = False
    """Some trials may be patterns, and each counts once here."""


class Status(Model):
    """All that a console needs to show the session as it is now."""

    state: Literal["connecting", "ready", "running", "paused", "finished"]
    armed: bool = False
    disarm_reason: str = ""
    disarms: int = 0
    """How many disarm commands the daemon has had."""
    clock_s: float = 0.0
    protocol: str = ""
    folder: str = ""
    device: str = ""
    simulated: bool = False
    stage: str = ""
    stage_number: int = 0
    stages: int = 0
    take: int = 1
    """Of the stage: 2 when it is first repeated."""
    outcomes: list[Outcome] = []
    """What has become of each of the protocol's stages."""
    dose_stage: int = 0
    """The stage that gives the next pulse; 0 if none is left."""
    progress: float = 0.0
    """Of the stage, from 0 to 1."""
    count: Count | None = None
    """Absent in a stage that gives no pulses."""
    cut_off: bool = False
    """The session is over, and ended before this stage was done."""
    waiting_for: str = ""
    hold: str = ""
    """Why the session has paused itself and waits for the operator's `resume`."""
    dose: Dose | None = None
    """Absent only while the daemon is connecting."""
    manual: Manual | None = None
    """Present while a manual stage runs."""
    placement: Placement | None = None
    """Present if the coil is moved by hand, or a navigator sees it."""
    pulses: int = 0
    pulses_hidden: bool = False
    """The session is blind and has patterns, so the count would tell which trial had one. `pulses` is then 0."""
    budget: int = 0
    signal: Health | None = None
    trials: list[Trial] = []
    """The last few."""
    response_units: dict[int, str] = {}
    """Of those trials, by their stage's number."""
    curve: Curve | None = None
    best: Best | None = None
    threshold: Threshold | None = None
    calibration: str = ""
    """What it found, in a line."""
    warnings: list[str] = []
    """The last few that still hold. The session's events have them all."""
    levels: list[Level] = []
    settings: dict[str, float | None] = {}
    """Those of this protocol that `set` can change."""
