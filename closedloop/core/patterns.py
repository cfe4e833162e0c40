"""Pairs, bursts and trains: what is given, what a lab has approved, and what a stimulator can do."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from closedloop.core.model import Count, Model, NonNegative, Number, OneOrMany, Positive, Span
from closedloop.core.target import Target

MOST_PULSES = 2000
_LONGEST_S = 600.0
_TICK_S = 1e-6  # offsets are compared to the microsecond


def _rising_from_zero(offsets_s: tuple[float, ...]) -> tuple[float, ...]:
    if offsets_s[0] != 0 or any(gap_s < _TICK_S for gap_s in gaps_s(offsets_s)):
        raise ValueError("must begin with 0 and rise")
    if offsets_s[-1] > _LONGEST_S:
        raise ValueError(f"must end within {_LONGEST_S:g} s; they are in seconds")
    return offsets_s


Offsets = Annotated[tuple[Number, ...], Field(min_length=1, max_length=MOST_PULSES), AfterValidator(_rising_from_zero)]
Percents = Annotated[tuple[Annotated[Positive, Field(le=250)], ...], OneOrMany]


def gaps_s(offsets_s: Sequence[float]) -> list[float]:
    return [round(later - earlier, 9) for earlier, later in pairwise(offsets_s)]


def key_of(offsets_s: Sequence[float]) -> tuple[int, ...]:
    """Two patterns are the same if their keys are."""
    return tuple(round(offset_s / _TICK_S) for offset_s in offsets_s)


def approved_gaps_s(offsets_s: Sequence[float]) -> list[float]:
    """The same for all offsets that have one key, so that no fraction of a microsecond changes a verdict."""
    return gaps_s([ticks * _TICK_S for ticks in key_of(offsets_s)])


def for_each(values: Sequence[float], pulses: int) -> tuple[float, ...]:
    """A single value holds for all the pulses."""
    return tuple(values) * pulses if len(values) == 1 else tuple(values)


def check_one_or_each(name: str, values: Sequence[float], pulses: int) -> None:
    if len(values) not in (0, 1, pulses):
        raise ValueError(f"{name} has {len(values)} values for {pulses} pulse(s); give one for all, or one for each")


def timing_in_words(offsets_s: Sequence[float]) -> str:
    """Such as `3 pulses at 100 Hz`."""
    count, gaps = len(offsets_s), gaps_s(offsets_s)
    if count <= 2:
        return f"2 pulses {1e3 * gaps[0]:g} ms apart" if gaps else "1 pulse"
    if len(set(gaps)) == 1:
        return f"{count} pulses at {1 / gaps[0]:.4g} Hz" + f" over {offsets_s[-1]:g} s" * (count > 5)
    if count <= 5:
        return f"{count} pulses at {', '.join(f'{1e3 * each:g}' for each in offsets_s)} ms"
    burst = 1 + next(place for place, gap_s in enumerate(gaps) if gap_s != gaps[0])
    if count % burst == 0 and all(gap_s == gaps[0] for place, gap_s in enumerate(gaps, 1) if place % burst):
        every_ms = 1e3 * min(gaps_s(offsets_s[::burst]))
        bursts = f"{count // burst} bursts of {burst} at {1 / gaps[0]:.4g} Hz, at least {every_ms:g} ms apart"
        return f"{count} pulses over {offsets_s[-1]:g} s ({bursts})"
    return f"{count} pulses over {offsets_s[-1]:g} s, as little as {1e3 * min(gaps):g} ms apart"


class Pattern(Model):
    """Several pulses that are commanded as one: a pair, a burst or a train."""

    offsets_s: Annotated[Offsets, Field(min_length=2)]
    """The time of each pulse from the first. They begin with 0 and rise, and there are 2 to 2000 of them."""
    targets: tuple[Target, ...]
    """The target of each pulse."""
    test: int = -1
    """The index of the test pulse, from which responses are timed. The default is the last pulse."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if len(self.targets) != len(self.offsets_s) or not -len(self.targets) <= self.test < len(self.targets):
            raise ValueError("a pattern needs a target for each offset, and a test pulse among them")
        return self

    @property
    def duration_s(self) -> float:
        """The time from the first pulse to the last."""
        return self.offsets_s[-1]

    @property
    def test_s(self) -> float:
        """The time from the first pulse to the test pulse."""
        return self.offsets_s[self.test]

    def moved_to(self, pose: Target) -> Self:
        """With all its pulses at that place and orientation."""
        return self.replace(targets=tuple(pose.replace(intensity=each.intensity) for each in self.targets))


class Approval(Model):
    """A pattern that the lab has approved. It fires only if the protocol and the driver both list it."""

    offsets_s: Annotated[Offsets, Field(min_length=2)]
    """The exact time of each pulse, counted from the first."""
    max_percent_mt: Annotated[Percents, Field(min_length=1)]
    """The highest intensity that is allowed, in % of the motor threshold. Give one value for all pulses, or one for
    each."""
    min_interval_s: Positive
    """The shortest time from this pattern's first pulse to the next pulse or pattern."""
    max_count: Count
    """How many times the pattern may be given."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        check_one_or_each("max_percent_mt", self.max_percent_mt, len(self.offsets_s))
        if self.min_interval_s <= self.offsets_s[-1]:
            raise ValueError(f"min_interval_s counts from the first pulse, so it must exceed {self.offsets_s[-1]:g}")
        return self


class Ability(Model):
    """One kind of pattern that a driver can give. A driver lists its kinds in `DeviceInfo.abilities`."""

    name: str
    """Its name in messages, such as `twin`."""
    timed_by: Literal["host", "device"]
    """Who times the pulses. With `host`, the driver calls `fire` and then `fire_next` for each later pulse. With
    `device`, it calls `fire_pattern` once, and the pattern cannot be stopped once it has begun."""
    pulses: tuple[int, int] = (2, MOST_PULSES)
    """The fewest and the most pulses in a pattern."""
    gaps_s: tuple[tuple[float, float, NonNegative], ...] = ((0.0, _LONGEST_S, 0.0),)
    """The allowed times between two pulses. Each range is its least, its most and its step; a step of 0 allows any
    time."""
    longest_s: Positive = _LONGEST_S
    """The longest time from the first pulse to the last."""
    even: bool = False
    """Whether all the gaps of a pattern must be equal."""
    only_offsets_s: tuple[float, ...] = ()
    """If one pattern is set on the stimulator, the time of each of its pulses from the first."""
    only_intensities: tuple[float, ...] = ()
    """The intensity that is set there for each of its pulses."""
    ratio: Span | None = (1.0, 1.0)
    """The lowest and the highest ratio of a later pulse's intensity to the first's. `None` allows any."""
    moves: bool = False
    """Whether each pulse may have its own place and orientation."""
    recharge_s: NonNegative = 0.0
    """The time that the stimulator needs after such a pattern."""

    def lacks(self, pattern: Pattern) -> str:
        """Say why a pattern is not of this kind.

        Args:
            pattern: The pattern to judge.

        Returns:
            The reason, or an empty string if the pattern fits.
        """
        offsets_s, first = pattern.offsets_s, pattern.targets[0]
        gaps, (fewest, most), (low, high) = gaps_s(offsets_s), self.pulses, self.ratio or (0.0, float("inf"))
        if self.only_offsets_s and key_of(offsets_s) != key_of(self.only_offsets_s):
            return f"it is set to {timing_in_words(self.only_offsets_s)}"
        if (
            self.only_intensities
            and tuple(round(each.intensity, 6) for each in pattern.targets) != self.only_intensities
        ):
            return f"its intensities are set to {', '.join(f'{each:g}' for each in self.only_intensities)}"
        if not fewest <= len(offsets_s) <= most:
            return f"it has {fewest} pulses" if fewest == most else f"it has {fewest} to {most} pulses"
        if pattern.duration_s > self.longest_s:
            return f"it lasts at most {self.longest_s:g} s"
        if self.even and len(set(gaps)) > 1:
            return "its pulses are evenly spaced"
        if gap_s := next((gap_s for gap_s in gaps if not self._has_gap(gap_s)), 0.0):
            return f"its pulses cannot be {1e3 * gap_s:g} ms apart"
        if not all(low * first.intensity <= each.intensity <= high * first.intensity for each in pattern.targets[1:]):
            return "its pulses are equally strong" if low == high else f"a pulse is {low:g} to {high:g} times the first"
        moved = any(each.replace(intensity=first.intensity) != first for each in pattern.targets)
        return "its pulses have one place and orientation" if moved and not self.moves else ""

    def _has_gap(self, gap_s: float) -> bool:
        return any(
            least <= gap_s <= most and (not step or abs(((gap_s - least) / step + 0.5) % 1 - 0.5) < 1e-6)
            for least, most, step in self.gaps_s
        )
