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
    """One attempt to give a pulse or a pattern, and a row of `trials.tsv`.

    The target and the onset of a pattern are those of its test pulse.
    """

    type: Literal["trial"] = "trial"
    attempt: int
    """The attempt's number in the session, from 1. Refused attempts are numbered too."""
    stage: int
    """The number of its stage, from 1."""
    onset: float
    """The time of the pulse, in seconds from the recording's first sample."""
    status: Literal["delivered", "refused", "unconfirmed"]
    """Whether the pulse was given. A refused one did not fire. An unconfirmed one may have, and counts as given."""
    response: float | None = None
    """The value of the stage's first measure, in that measure's unit. It is `None` unless the trial was accepted."""
    phase_deg: float | None = None
    """The rhythm's phase at the pulse, estimated afterwards, or `None` without one. The positive peak is 0°."""
    accepted: bool = False
    """Whether the trial counts towards the results."""
    reason: str = ""
    """Why it was refused, rejected or left out."""
    onset_source: Literal["trigger", "marker", "artefact", "driver", "schedule"] = "schedule"
    """How `onset` is known. It is `schedule` if the pulse was not delivered."""
    fire_error_ms: float | None = None
    """The driver's firing time minus the scheduled time."""
    onset_lag_ms: float | None = None
    """The time at which the recording shows the pulse, minus the time that the driver's report and `eeg.delay_s`
    give."""
    condition: str = ""
    """The name of its condition, if its stage has conditions."""
    take: int = 1
    """This is 1, or 2 once the operator has repeated the stage, and so on."""
    pattern: Pattern | None = None
    """The pair, burst or train, or `None` for a single pulse."""
    nerve_s: float | None = None
    """The time at which a nerve stimulator was triggered, in seconds from `onset`, or `None` if none was."""
    asked: Target | None = None
    """The target that was asked for, if the coil is moved by hand. The trial's own target is then the pose that was
    held."""
    values: Values = {}
    """The further columns of `trials.tsv`, by name. They depend on the protocol; `mep_uv` is an example."""

    @property
    def pulses(self) -> int:
        """The number of pulses in the trial. If it was given, each of them counts in the budget."""
        return len(self.pattern.offsets_s) if self.pattern else 1

    def as_asked(self) -> "Trial":
        """Copy the trial with the target that was asked for in place of the pose that was held.

        Use it to group the trials of a coil that is moved by hand. Any other trial is returned as it is.
        """
        return self.replace(**dict(self.asked)) if self.asked else self

    def each_pulse(self) -> list[tuple[float, Target]]:
        """List the onset in seconds and the target of each pulse. Within a pattern, the times are as commanded."""
        if self.pattern is None:
            return [(self.onset, Target(**{name: getattr(self, name) for name in PARAMETERS}))]
        first_s = self.onset - self.pattern.test_s
        return [(first_s + at_s, own) for at_s, own in zip(self.pattern.offsets_s, self.pattern.targets, strict=True)]

    @property
    def given(self) -> bool:
        """Whether it was delivered or unconfirmed, and so counts in the budget."""
        return self.status != "refused"

    @property
    def excluded(self) -> bool:
        """Whether the operator has left it out of the results."""
        return self.reason.startswith(EXCLUDED)


class Revision(Model):
    """The record of the operator leaving a trial out, or taking it back."""

    type: Literal["revision"] = "revision"
    trial: Trial
    """The trial as it is from now on."""

    def applied_to(self, trials: list[Trial]) -> list[Trial]:
        return [self.trial if each.attempt == self.trial.attempt else each for each in trials]


class Opposite(Model):
    """The maximum of the response in the half of the circle that faces away from the best orientation."""

    orientation_deg: float
    """The orientation of that maximum."""
    interval_deg: tuple[float, float]
    """The 90% credible interval of that orientation."""
    response: float
    """The estimated response there, in the measure's unit."""
    probability: float
    """The probability that this maximum is the higher of the two."""


class Best(Target):
    """A search's estimate of the best target, or the target that the operator accepted in a manual stage."""

    reliable: bool
    """Whether the trials support the estimate. If they do not, `doubt` says why."""
    response: float | None = None
    """The estimated response at this target, in the measure's unit, or `None` if no model was fitted."""
    response_sd: float | None = None
    """The standard deviation of that estimate."""
    interval_deg: tuple[float, float] | None = None
    """The 90% credible interval of the orientation, if that was searched. Its ends may lie outside 0 to 360."""
    doubt: str = ""
    """Why the estimate is not reliable, or an empty string."""
    searched: tuple[str, ...] = ("orientation_deg",)
    """The names of the parameters that were searched. The others are as the stage had them."""
    intervals: dict[str, tuple[float, float]] = {}
    """The 90% credible interval of each searched parameter, by its name."""
    phase_deg: float | None = None
    """The best phase of the rhythm, if the phase was searched."""
    opposite: Opposite | None = None
    """The maximum in the other half of the circle of orientations, if there is one."""


class Threshold(Model):
    """A motor threshold: the intensity at which half the pulses give an MEP."""

    intensity: float
    """The threshold, in the driver's unit."""
    interval: tuple[float, float]
    """Its 90% credible interval."""
    reliable: bool
    """Whether the trials support it. If they do not, `doubt` says why."""
    doubt: str = ""
    """Why it is not reliable, or an empty string."""
    pulses: int
    """The number of pulses that the staircase gave."""
    active: bool = False
    """Whether it was found while the muscle was contracted. It is then lower than the resting threshold."""


class Curve(Model):
    """The response as a function of one parameter of the target."""

    parameter: str = "orientation_deg"
    """The name of that parameter."""
    at: list[float]
    """The parameter's values."""
    mean: list[float]
    """The estimated response at each of them, in the measure's unit."""
    sd: list[float]
    """The standard error of each estimate."""


class Surface(Model):
    """The response as a function of the place, with the other parameters as in the best estimate."""

    x_mm: list[float]
    """The places from left to right."""
    y_mm: list[float]
    """The places from back to front."""
    mean: list[list[float]]
    """The estimated response, with a row for each of `y_mm` and a column for each of `x_mm`."""


class Estimate(Model):
    """A search's result so far."""

    type: Literal["estimate"] = "estimate"
    pulses: int
    """The number of pulses that the whole session had given by then."""
    best: Best
    """The best target so far."""
    curve: Curve | None = None
    """The response along the orientation, or else along the first searched parameter. It is `None` until a model is
    fitted."""
    surface: Surface | None = None
    """The response over the places, if both `x_mm` and `y_mm` are searched."""
    rescored: dict[str, float] = {}
    """The responses as in the summary's `rescored`. If there are more than 200, only those that differ from their
    trial's own response are listed."""


class BadChannels(Model):
    """All the channels that are left out from now on."""

    type: Literal["bad_channels"] = "bad_channels"
    reasons: dict[str, str]
    """The reason for each channel, by its label."""


class MapResult(Model):
    """The outcome of a map of the orientations."""

    curve: Curve
    """The mean response at each orientation."""
    maxima_deg: list[float]
    """The orientation of the highest response, and that of the highest in the opposite half of the circle."""
    single_trial_sd: float | None
    """The standard deviation of the responses at one orientation, or `None` if no orientation has two."""
    snr: float | None
    """The range of the curve divided by `single_trial_sd`."""


class StageResult(Model):
    """What a finished stage hands on to the later ones."""

    type: Literal["stage_result"] = "stage_result"
    stage: int
    """The stage's number, from 1. Number 0 stands for what was known before the session."""
    take: int = 1
    """This is 1, or 2 once the operator has repeated the stage, and so on."""
    stop_reason: str = ""
    """Why the stage ended, such as `completed`, `converged` or `skipped`."""
    ended_s: float = 0.0
    """When it ended, in seconds from the first sample. Unlike an onset, this includes time in which no samples
    arrived."""
    best: Best | None = None
    """The target that a search found or the operator accepted."""
    threshold: Threshold | None = None
    """The motor threshold that a threshold stage found."""
    map: MapResult | None = None
    """The outcome of a map."""
    recruitment: Recruitment | None = None
    """The curve that a recruitment stage fitted."""
    no_target: str = ""
    """Why no later stage may use this `best` or this `threshold`, or an empty string if they may."""

    @property
    def doubts(self) -> dict[str, str]:
        """For each of `estimate` and `threshold` that the stage has, why it is not reliable, or an empty string."""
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
    """The phase condition's name, or `ungated`."""
    pulses: int
    """The number of trials whose phase could be estimated."""
    mean_deg: float
    """Their circular mean, from 0 to 360. The positive peak is 0°."""
    locking: float
    """The length of their mean unit vector. It is 1 if all the phases were alike, and near 0 if they were random."""
    mean_error_deg: float | None
    """Their mean absolute distance from the phase that was aimed at, or `None` if none was."""


class Summary(Model):
    """The counts and the results of a session, as `summary.json` holds them."""

    type: Literal["summary"] = "summary"
    pulses: int
    """The number of pulses given, delivered or unconfirmed, accepted or not. Each pulse of a pattern counts."""
    stop_reason: str
    """Why the session ended: `completed`, `converged`, `flat`, `out_of_range`, `declined`, `max_pulses`, `skipped`,
    `budget`, `no_target`, `over_limit`, `stopped`, `source_ended`, `bad_input` or `fault`. It is `interrupted` for a
    session with no end, and a replay may give `departed`."""
    detail: str = ""
    """More about that ending, in words."""
    accepted: int = 0
    """The number of trials that count towards the results."""
    refused: int = 0
    """The number of attempts that did not fire."""
    duration_s: float = 0.0
    """The length of the recorded EEG."""
    best: Best | None = None
    """The last target that a search found or the operator accepted, or `None`."""
    map: MapResult | None = None
    """The outcome of the last map, or `None`."""
    threshold: Threshold | None = None
    """The last motor threshold that was found, or `None`."""
    rescored: dict[str, float] = {}
    """With a measure that learns, each trial's response under its last template. The key is the `attempt`, as text."""
    phase: list[PhaseResult] = []
    """The phases that were hit, for each phase condition."""
    missed_cues: int = 0
    """The number of the ERD gate's cues that got no pulse."""
    recruitment: list[Recruitment] = []
    """The curve of each recruitment stage."""
    stages: list[StageSummary] = []
    """The responses in each of the protocol's stages, in order. A stage that was repeated has its last take here."""
    earlier_takes: list[StageSummary] = []
    """The same for the takes that were replaced by a repeat."""
    comparisons: list[Comparison] = []
    """The ratios and differences between stages and conditions that have the same measure."""
    results: list[StageResult] = []
    """The result of each finished stage that found a target, a threshold or a map."""


class Event(Model):
    """Something that the engine noticed or decided, other than a pulse."""

    type: Literal["event"] = "event"
    kind: EventKind
    """What happened. `operator` is a command, `denied` its refusal, `stage` the start of a stage, `gap` a loss of
    samples, and `hold` a pause that waits for the operator's `resume`."""
    text: str
    """The event in words. The wording may change between versions."""
    onset: float
    """Its time, in seconds from the recording's first sample."""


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
    """The outcome of a session that `simulate` or `replay` has run."""

    summary: Summary
    """The session's counts and results."""
    trials: list[Trial]
    """Every attempt to stimulate, in order, including those that were refused."""
    folder: Path | None = None
    """The folder that the session was written to, or `None` if no `out` was given."""
    truth: Target | None = None
    """The simulated subject's best place and orientation, with its motor threshold as the intensity. The engine never
    sees it. It is `None` for a replay, and for a subject of your own."""

    @property
    def best(self) -> Best | None:
        """The summary's `best`: the last target that was found, or `None`."""
        return self.summary.best

    @property
    def pulses(self) -> int:
        """The summary's `pulses`: the number of pulses given."""
        return self.summary.pulses

    @property
    def stop_reason(self) -> str:
        """The summary's `stop_reason`: why the session ended."""
        return self.summary.stop_reason
