"""Each stimulus of a trial, as markers, annotations and events show it."""

from dataclasses import dataclass
from typing import Literal

from closedloop.core.records import Trial
from closedloop.core.target import Target

Role = Literal["pulse", "conditioning", "nerve"]


@dataclass(frozen=True)
class Stimulus:
    """One pulse of a trial, or its nerve stimulus."""

    onset: float
    role: Role
    """`pulse` is the single or the test pulse, so each trial has one. A pattern's others are `conditioning`."""
    number: int | None = None
    """Among the trial's pulses, from 1."""
    target: Target | None = None


def is_patterned(trial: Trial) -> bool:
    """Whether it is more than a single pulse."""
    return trial.pattern is not None or trial.nerve_s is not None


def stimuli_of(trial: Trial) -> list[Stimulus]:
    """In order of time."""
    test = trial.pattern.test % trial.pulses if trial.pattern else 0
    stimuli = [
        Stimulus(trial.onset, "pulse", place + 1, target)
        if place == test
        else Stimulus(onset, "conditioning", place + 1, target)
        for place, (onset, target) in enumerate(trial.each_pulse())
    ]
    if trial.nerve_s is not None:
        stimuli.append(Stimulus(trial.onset + trial.nerve_s, "nerve"))
    return sorted(stimuli, key=lambda each: each.onset)
