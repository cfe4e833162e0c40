"""What a session produces."""

from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from closedloop.core.model import Model
from closedloop.core.patterns import Pattern
from closedloop.core.recruitment import Recruitment
from closedloop.core.responses import Comparison, StageSummary
from closedloop.core.target import PARAMETERS, Target

Values = dict[str, float | str | None]
EventKind = Literal["armed", "disarmed", "denied", "stage", "gap", "warning", "info", "operator", "note", "hold"]
UNASKED = "nobody asked for this discharge"
"""The reason on its row. Its time is when the daemon heard of it, and its target the last that was planned."""
EXCLUDED = "left out by the operator"
"""How the reason on such a trial's row begins."""
SKIPPED = "skipped"
"""The stop reason of a stage that the operator has ended."""


class Trial(Target):
    """One attempt to give a pulse or a pattern, and a row of `trials.tsv`. Target and onset are the test pulse's."""

    type: Literal["trial"] = "trial"
    attempt: int
    stage: int
    onset: float
    """Seconds from the recording's first sample."""
    status: Literal["delivered", "refused", "unconfirmed"]
    response: float | None = None
    """Absent unless the trial was accepted."""
    phase_deg: float | None = None
    """The phase that was hit, estimated afterwards."""
    accepted: bool = False
    reason: str = ""
    """Why it was refused, rejected or left out."""
    onset_source: Literal["trigger", "marker", "artefact", "driver", "schedule"] = "schedule"
    fire_error_ms: float | None = None
    """The driver's firing time minus the scheduled one."""
    onset_lag_ms: float | None = None
    """Where the recording shows the pulse, minus where the driver's time and `eeg.delay_s` put it."""
    condition: str = ""
    """The name of its condition, if its stage has any."""
    take: int = 1
    """Of its stage: 2 once the operator has repeated that, and so on."""
    pattern: Pattern | None = None
    nerve_s: float | None = None
    """When a nerve stimulator was triggered, from `onset`."""
    asked: Target | None = None
    """Of a coil that is moved by hand, what was asked for. The trial's own target is the pose that was held."""
    values: Values = {}
    """Further columns, which depend on the protocol."""

    @property
    def pulses(self) -> int:
        """What it costs of the budget, if it was given."""
        return len(self.pattern.offsets_s) if self.pattern else 1

    def as_asked(self) -> "Trial":
        """For whoever groups trials by their exact target."""
        return self.replace(**dict(self.asked)) if self.asked else self

    def each_pulse(self) -> list[tuple[float, Target]]:
        """The onset and the target of each. Within a pattern, the times are as commanded."""
        if self.pattern is None:
            return [(self.onset, Target(**{name: getattr(self, name) for name in PARAMETERS}))]
        first_s = self.onset - self.pattern.test_s
        return [(first_s + at_s, own) for at_s, own in zip(self.pattern.offsets_s, self.pattern.targets, strict=True)]

    @property
    def given(self) -> bool:
        return self.status != "refused"

    @property
    def excluded(self) -> bool:
        """Whether the operator has left it out."""
        return self.reason.startswith(EXCLUDED)


class Revision(Model):
    """The operator has left a trial out, or taken it back."""

    type: Literal["revision"] = "revision"
    trial: Trial
    """As it is from now on."""

    def applied_to(self, trials: list[Trial]) -> list[Trial]:
        return [self.trial if each.attempt == self.trial.attempt else each for each in trials]


class Opposite(Model):
    """The maximum in the other half of the circle."""

    orientation_deg: float
    interval_deg: tuple[float, float]
    response: float
    probability: float
    """That it is the higher of the two."""


class Best(Target):
    """A search's estimate of the best target."""

    reliable: bool
    response: float | None = None
    response_sd: float | None = None
    interval_deg: tuple[float, float] | None = None
    """90% credible interval of the orientation. Its ends may lie outside 0 to 360."""
    doubt: str = ""
    """Why it is not reliable."""
    searched: tuple[str, ...] = ("orientation_deg",)
    intervals: dict[str, tuple[float, float]] = {}
    """The same for each searched parameter."""
    phase_deg: float | None = None
    opposite: Opposite | None = None


class Threshold(Model):
    """The intensity at which half the pulses give an MEP."""

    intensity: float
    interval: tuple[float, float]
    """90% credible."""
    reliable: bool
    doubt: str = ""
    pulses: int
    active: bool = False
    """It was found while the muscle was contracted, and so is lower than the resting threshold."""


class Curve(Model):
    """The response against one parameter."""

    parameter: str = "orientation_deg"
    at: list[float]
    mean: list[float]
    sd: list[float]


class Surface(Model):
    """The response against place, at the estimate's other parameters."""

    x_mm: list[float]
    y_mm: list[float]
    mean: list[list[float]]
    """A row for each of `y_mm`."""


class Estimate(Model):
    """A search's result so far."""

    type: Literal["estimate"] = "estimate"
    pulses: int
    best: Best
    curve: Curve | None = None
    surface: Surface | None = None
    rescored: dict[str, float] = {}
    """As in the summary. Of more than 200, only those that differ from their trial's own response."""


class BadChannels(Model):
    """All that are left out from now on."""

    type: Literal["bad_channels"] = "bad_channels"
    reasons: dict[str, str]
    """By label."""


class MapResult(Model):
    """The outcome of a shuffled map."""

    curve: Curve
    maxima_deg: list[float]
    single_trial_sd: float | None
    snr: float | None


class StageResult(Model):
    """What a finished stage hands on to the later ones."""

    type: Literal["stage_result"] = "stage_result"
    stage: int
    """Its number, from 1. Number 0 stands for what was known before the session."""
    take: int = 1
    stop_reason: str = ""
    ended_s: float = 0.0
    """Since the first sample, with the time in which none arrived."""
    best: Best | None = None
    threshold: Threshold | None = None
    map: MapResult | None = None
    recruitment: Recruitment | None = None
    no_target: str = ""
    """Why no later stage may stimulate by its `best` or its `threshold`."""

    @property
    def doubts(self) -> dict[str, str]:
        """For each kind of result that it has, why that is not reliable; or an empty string."""
        results = {"estimate": self.best, "threshold": self.threshold}
        source = f"stage {self.stage}" if self.stage else "the earlier session"
        return {
            kind: "" if result.reliable else f"the {kind} of {source} is not reliable: {result.doubt}"
            for kind, result in results.items()
            if result
        }


class PhaseResult(Model):
    """The phases that one condition's pulses hit, estimated afterwards."""

    condition: str
    pulses: int
    mean_deg: float
    locking: float
    """Length of the mean unit vector: 1 if all were alike."""
    mean_error_deg: float | None
    """Mean absolute distance from the target."""


class Summary(Model):
    """The content of `summary.json`."""

    type: Literal["summary"] = "summary"
    pulses: int
    """All that were given: delivered or unconfirmed, accepted or not. Each pulse of a pattern counts."""
    stop_reason: str
    detail: str = ""
    accepted: int = 0
    refused: int = 0
    duration_s: float = 0.0
    best: Best | None = None
    map: MapResult | None = None
    threshold: Threshold | None = None
    rescored: dict[str, float] = {}
    """By attempt, each trial's response under the last template of a measure that learns."""
    phase: list[PhaseResult] = []
    missed_cues: int = 0
    recruitment: list[Recruitment] = []
    """The curve of each stage that takes one."""
    stages: list[StageSummary] = []
    """All the protocol's, in its order. Of one that was repeated, the last take."""
    earlier_takes: list[StageSummary] = []
    comparisons: list[Comparison] = []
    """Between stages and conditions that measure alike."""
    results: list[StageResult] = []
    """Of each finished stage that found a target, a threshold or a map."""


class Event(Model):
    """Something the engine noticed or decided, other than a pulse."""

    type: Literal["event"] = "event"
    kind: EventKind
    text: str
    onset: float
    """Seconds from the recording's first sample."""


class Marker(Model):
    """A text from the marker stream."""

    type: Literal["marker"] = "marker"
    stamp_s: float
    text: str


class Feedback(Model):
    """A value for the person's display."""

    type: Literal["feedback"] = "feedback"
    erd_percent: float


@dataclass(frozen=True)
class Result:
    """What `simulate` and `replay` return."""

    summary: Summary
    trials: list[Trial]
    folder: Path | None = None
    truth: Target | None = None
    """The built-in subject's best target, which the engine never sees."""

    @property
    def best(self) -> Best | None:
        return self.summary.best

    @property
    def pulses(self) -> int:
        return self.summary.pulses

    @property
    def stop_reason(self) -> str:
        return self.summary.stop_reason
