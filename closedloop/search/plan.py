"""What every way of choosing targets has in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from closedloop.core.protocol import Config
from closedloop.core.records import Best, Curve, MapResult, Trial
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
    best: Best | None = None
    curve: Curve | None = None
    map: MapResult | None = None


class Planner(Protocol):
    def plan(self, given: Sequence[Trial], config: Config) -> Plan:
        """Called with all the stage's pulses so far: at its start, after each pulse, and when a setting changes."""


@dataclass(frozen=True)
class FixedPlanner:
    target: Target
    pulses: int

    def plan(self, given: Sequence[Trial], config: Config) -> Plan:
        return Plan(self.target, len(given) / self.pulses, "completed" if len(given) >= self.pulses else "")
