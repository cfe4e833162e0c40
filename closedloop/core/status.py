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
    """The name of the LSL stream."""
    channels: int
    """The number of its channels."""
    rate_hz: float
    """The sampling rate as fitted to the time stamps, which may differ from the declared one."""
    samples: int
    """The number of samples that have arrived."""
    age_s: float | None
    """The age of the newest sample's time stamp, or `None` before the first."""
    gaps: int
    """The number of gaps that were found."""
    problem: str
    """What is wrong with the EEG now, or an empty string."""
    rms_uv: float | None
    """The median RMS of the good EEG channels in the last second."""
    bad_channels: list[str]
    """The labels of the channels that are left out."""


class Level(Model):
    """A state of the brain or a muscle, against the threshold that a pulse waits for."""

    name: str
    """What is measured, with its unit, such as `ERD, %`."""
    value: float | None
    """Its present value. It is `None` while there is no clean signal to measure it in."""
    threshold: float | None
    """The value that it is compared with, or `None` if there is none."""
    wanted: str
    """What the next pulse waits for: `high`, `low`, `within` or `any`."""
    upper: float | None = None
    """With `within`, the value must lie between `threshold` and this."""


class Dose(Model):
    """The intensities that the operator is about to allow."""

    unit: str
    """The driver's unit of intensity."""
    next: float | None = None
    """The intensity of the next pulse, or `None` if no pulse is left."""
    highest: float | None = None
    """The highest intensity that any pulse from now on can have."""
    threshold: float | None = None
    """The motor threshold that the limits use: the session's own, or else the one that was given."""
    next_percent_mt: float | None = None
    """The next intensity in % of that threshold, or `None` if there is no threshold."""
    highest_percent_mt: float | None = None
    """The highest intensity in % of that threshold."""
    next_hidden: bool = False
    """Whether the next dose is withheld, because the session is blind and the dose would tell the condition."""
    patterns: list[str] = []
    """Each pattern that is still to come, in words."""


class Manual(Model):
    """The state of a stage in which the operator gives the pulses."""

    target: Target
    """The target of the next pulse."""
    given: int
    """The number of pulses that the stage has given."""
    left: int
    """The number of pulses that were asked for and have not come yet."""
    max_next_intensity: float
    """The highest intensity that the step from the last pulse allows. The limits may allow less."""
    max_run: int
    """The most pulses that one `pulse` command may ask for now."""
    steers: tuple[str, ...]
    """The parameters of the target that the stimulator can change."""


class Count(Model):
    """How far a stage has come, in pulses."""

    pulses: int
    """The pulses that count so far. A stage that repeats rejected trials leaves those out."""
    fewest: int
    """The fewest pulses with which the stage can end."""
    most: int
    """The most that it gives, or 0 if only the operator or the budget ends it."""
    of_trials: bool = False
    """Whether the stage has patterns. Each then counts as one here."""


class Status(Model):
    """The state of a running daemon: all that a console needs to show the session as it is now."""

    state: Literal["connecting", "ready", "running", "paused", "finished"]
    """The daemon is `connecting` until it has the stream and the driver, and then `ready` until the operator starts
    it."""
    armed: bool = False
    """Whether pulses can be given."""
    disarm_reason: str = ""
    """Why it is not armed."""
    disarms: int = 0
    """The number of disarm commands that the daemon has had. A request to arm carries the number that the operator saw,
    so that a later disarm always wins."""
    clock_s: float = 0.0
    """The time of this status, in seconds on the LSL clock of the daemon's computer."""
    protocol: str = ""
    """The protocol's name."""
    folder: str = ""
    """The folder that the session is written to."""
    device: str = ""
    """The driver's name for its stimulator."""
    simulated: bool = False
    """Whether that is the simulated coil."""
    stage: str = ""
    """The name of the running stage, or else its kind or its planner. It is empty before the start."""
    stage_number: int = 0
    """The number of the running stage, from 1. It is 0 before the start."""
    stages: int = 0
    """The number of stages in the protocol."""
    take: int = 1
    """This is 1, or 2 once the operator has repeated the running stage, and so on."""
    outcomes: list[Outcome] = []
    """What has become of each of the protocol's stages."""
    dose_stage: int = 0
    """The number of the stage that gives the next pulse, or 0 if none is left."""
    progress: float = 0.0
    """The share of the running stage that is done, from 0 to 1."""
    count: Count | None = None
    """The running stage's pulses, or `None` in a stage that gives none."""
    cut_off: bool = False
    """Whether the session has ended before this stage was done."""
    waiting_for: str = ""
    """What the daemon waits for, in words, such as `the operator to start`."""
    hold: str = ""
    """Why the session has paused itself and waits for the operator's `resume`, or an empty string."""
    dose: Dose | None = None
    """The intensities that arming allows. It is `None` only while the daemon is connecting."""
    manual: Manual | None = None
    """The state of the running manual stage, or `None` in any other stage."""
    placement: Placement | None = None
    """The coil's pose, if the coil is moved by hand or a navigator sees it."""
    pulses: int = 0
    """The number of pulses that the session has given."""
    pulses_hidden: bool = False
    """Whether `pulses` is withheld and reads 0. In a blind session with patterns, it would tell which trial had one."""
    budget: int = 0
    """The most pulses that the session may give."""
    signal: Health | None = None
    """The state of the EEG stream. It is `None` while the daemon is connecting."""
    trials: list[Trial] = []
    """The last few trials."""
    response_units: dict[int, str] = {}
    """The unit of those trials' responses, by their stage's number."""
    curve: Curve | None = None
    """The latest curve of a search or a map."""
    best: Best | None = None
    """The latest estimate of the best target."""
    threshold: Threshold | None = None
    """The latest estimate of the motor threshold."""
    calibration: str = ""
    """What the last calibration found, in a line of text."""
    warnings: list[str] = []
    """The last few warnings that still hold. The session's events have them all."""
    levels: list[Level] = []
    """The states that the running stage's pulses wait for."""
    settings: dict[str, float | None] = {}
    """The settings that the `set` command can change in this protocol, with their present values."""
