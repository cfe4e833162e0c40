"""What a bridge's stream says of itself, and how its short gaps reach the engine."""

import math

import numpy as np
from pydantic import ValidationError

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.model import Model

_FILLED_S = 0.01  # the engine's clock finds a longer gap by itself


class Bridge(Model):
    """In the description of a bridge's stream."""

    kind: str
    scale: str
    assumed: bool = False
    """Nothing told the bridge the scale."""
    problem: str = ""
    """Why the scale is not to be believed."""


class Counts(Model):
    """What a bridge has heard since it started."""

    measurements: int = 0
    packets: int = 0
    gaps: int = 0
    lost_samples: int = 0
    repeated: int = 0
    late: int = 0
    malformed: int = 0
    foreign: int = 0
    """Datagrams from another sender."""
    fault: str = ""
    """What was wrong with the last malformed packet."""
    rate_hz: float | None = None
    """By the host's clock."""
    shift_ms: float = 0.0
    """The most by which a trigger packet missed its sample."""

    @property
    def troubles(self) -> int:
        return self.gaps + self.repeated + self.late + self.malformed + self.foreign

    def is_off(self, declared_hz: float) -> bool:
        return self.rate_hz is not None and abs(self.rate_hz / declared_hz - 1) > 0.01

    def in_words(self) -> str:
        fault = f" (the last: {self.fault})" * bool(self.malformed)
        return (
            f"{self.packets} packets passed on; {self.lost_samples} samples lost in {self.gaps} gaps; dropped: "
            f"{self.repeated} repeated, {self.late} late, {self.malformed} malformed{fault}, "
            f"{self.foreign} from other senders"
        )


def counts_name(stream: str) -> str:
    return f"{stream}-counts"


def read_bridge(name: str, description: str) -> Bridge | None:
    """None for a stream that is no bridge's. One whose scale is in doubt is refused: MEPs would be misjudged."""
    if not description:
        return None
    try:
        bridge = Bridge.model_validate_json(description)
    except ValidationError:
        raise InputError(
            f"{name!r} comes from a bridge that this version cannot read; "
            "run the bridge from the same version of closedloop"
        ) from None
    if bridge.problem:
        raise InputError(f"the scale of {name!r} is not known: {bridge.problem}")
    return bridge


class GapFiller:
    """A lost packet can be shorter than any app's jitter. A bridge's stamps are even, so here it can be found.

    Its samples become NaN, which the engine treats as a gap, and the samples after it keep their times.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz, self._last_s = rate_hz, math.nan

    def fill(self, samples: Array, stamps_s: Array) -> Array:
        before_s, self._last_s = self._last_s, float(stamps_s[-1])
        if abs((self._last_s - before_s) * self._rate_hz - len(samples)) < 0.5:
            return samples
        steps = np.diff(stamps_s, prepend=stamps_s[0] if math.isnan(before_s) else before_s) * self._rate_hz
        missing = np.rint(steps).astype(int) - 1
        missing[(missing < 0) | (missing > max(1, _FILLED_S * self._rate_hz))] = 0
        return np.insert(samples, np.repeat(np.arange(len(samples)), missing), np.nan, axis=0)
