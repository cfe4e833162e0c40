"""What every way of choosing targets has in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from closedloop.core.protocol import Config
from closedloop.core.records import Best, Curve, MapResult, Surface, Threshold, Trial
from closedloop.core.settings.stimulation import SearchSettings
from closedloop.core.target import Target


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
    """Why `best` is nothing that a later stage may stimulate at."""
    threshold: Threshold | None = None
    best: Best | None = None
    curve: Curve | None = None
    surface: Surface | None = None
    map: MapResult | None = None


class Planner(Protocol):
    def plan(self, given: Sequence[Trial], config: Config) -> Plan:
        """Called with all the stage's pulses so far: at its start, after each pulse, and when a setting changes."""


@dataclass(frozen=True)
class FixedPlanner:
    target: Target
    pulses: int
    phase_deg: float | None = None

    def plan(self, given: Sequence[Trial], config: Config) -> Plan:
        stop_reason = "completed" if len(given) >= self.pulses else ""
        return Plan(self.target, len(given) / self.pulses, stop_reason, phase_deg=self.phase_deg)


def next_ceiling(given: Sequence[Trial], max_rise: float) -> float:
    """The highest intensity for the next pulse. A rejected trial has shown nothing, and earns no rise."""
    return given[-1].intensity + max_rise * given[-1].accepted if given else 0.0


def silence(accepted: Sequence[Trial], settings: SearchSettings) -> str:
    """Why these trials name no target whatever a model makes of them, or an empty string."""
    if not accepted:
        return "no trial was accepted"
    largest = max(trial.response or 0.0 for trial in accepted)
    if settings.amplitude and largest < settings.amplitude:
        return "no response reached the amplitude"
    return "no response rose above search.log_floor" if settings.log_floor and largest <= settings.log_floor else ""


def rescored(given: Sequence[Trial], scores: Mapping[int, tuple[float, float]]) -> list[Trial]:
    """The trials with the responses, and their SDs, that a measure which learns gives them now."""
    return [
        trial.replace(response=score[0], values=trial.values | {"response_sd": score[1]})
        if trial.accepted and (score := scores.get(trial.attempt))
        else trial
        for trial in given
    ]
