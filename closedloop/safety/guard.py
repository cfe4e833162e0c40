"""Check each pulse against one set of limits. Daemon and driver each keep their own guards."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from closedloop.core.errors import InputError
from closedloop.core.limits import (
    LEAST_TRAIN_PAUSE_S,
    NEAR_TRAIN_INTERVAL_S,
    ONE_HZ_S,
    TRAIN_INTERVAL_S,
    DeviceInfo,
    Limits,
)
from closedloop.core.patterns import Pattern, key_of, timing_in_words
from closedloop.core.target import PARAMETERS, Target
from closedloop.safety.approvals import Stretch, approval_of, approval_refusal, has_burst, stretches
from closedloop.safety.trains import longest_train_s

_ROUNDING_S = 1e-9
_NERVE_WITHIN_S = 0.25


def check_limits(limits: Limits, table: str, *, threshold_follows: bool = False) -> None:
    """Refuse limits that are unsafe or can never act. The model allows them, so that old records still open."""
    if limits.train_pause_s is not None and limits.train_pause_s < LEAST_TRAIN_PAUSE_S:
        raise InputError(
            f"{table}.train_pause_s is {limits.train_pause_s:g}; the least pause between trains is "
            f"{LEAST_TRAIN_PAUSE_S:g} s"
        )
    if len({key_of(each.offsets_s) for each in limits.patterns}) < len(limits.patterns):
        raise InputError(f"{table}.patterns lists the same offsets twice; give each pattern one entry")
    if limits.patterns and limits.motor_threshold is None and not threshold_follows:
        raise InputError(f"{table}.patterns needs a motor threshold for its ceilings; set {table}.motor_threshold")
    # A full copy of the limits names every key, and so says nothing of what a person set.
    named = "max_percent_mt" in limits.model_fields_set and "motor_threshold" not in limits.model_fields_set
    stated = named or limits.max_percent_mt != Limits().max_percent_mt
    if stated and limits.motor_threshold is None and not threshold_follows:
        raise InputError(
            f"{table}.max_percent_mt ({limits.max_percent_mt:g}) can never act, since no motor threshold is known "
            f"for any pulse; set {table}.motor_threshold, or remove the limit"
        )


def intensity_refusal(limits: Limits, intensity: float) -> str:
    """Why these limits forbid the intensity, or an empty string."""
    if intensity <= 0:
        return f"intensity {intensity:g} is not positive"
    if limits.max_intensity is not None and intensity > limits.max_intensity:
        return f"intensity {intensity:g} exceeds max_intensity {limits.max_intensity:g}"
    if limits.motor_threshold and round(percent := 100 * intensity / limits.motor_threshold, 9) > limits.max_percent_mt:
        return f"intensity is {percent:.1f}% of motor threshold, above max_percent_mt {limits.max_percent_mt:g}"
    return ""


def pace_refusal(limits: Limits, interval_s: float, intensity: float) -> str:
    """Why these limits allow no train at this pace and intensity, however short; or an empty string."""
    return _train_refusal(limits, Stretch(0.0, 0.0, interval_s, intensity))


def target_refusal(limits: Limits, target: Target) -> str:
    """Why these limits forbid the target, or an empty string."""
    for name in PARAMETERS:
        if not math.isfinite(getattr(target, name)):
            return f"{name} is {getattr(target, name)}"
    for name, span, value in (("x_mm", limits.x_mm, target.x_mm), ("y_mm", limits.y_mm, target.y_mm)):
        if span is not None and not span[0] <= value <= span[1]:
            return f"{name} {value:g} is outside {span[0]:g} to {span[1]:g}"
    return intensity_refusal(limits, target.intensity)


def device_refusal(device: DeviceInfo, target: Target) -> str:
    """Why the stimulator cannot make the target, or an empty string. NaN fails every comparison here."""
    if device.fixed_intensity not in (None, target.intensity):
        return f"intensity {target.intensity:g} is not the {device.fixed_intensity:g} that is set on the stimulator"
    if "orientation_deg" not in device.steers and target.orientation_deg != 0:
        return f"the {device.name} driver cannot turn the field; leave orientation_deg at 0"
    if not (abs(target.x_mm) <= device.reach_mm and abs(target.y_mm) <= device.reach_mm):
        return f"place ({target.x_mm:g}, {target.y_mm:g}) mm is beyond the coil's reach of {device.reach_mm:g} mm"
    highest = device.max_intensity - device.intensity_drop_per_mm * math.hypot(target.x_mm, target.y_mm)
    if not target.intensity <= highest:
        return f"intensity {target.intensity:g} exceeds the coil's {highest:.4g} {device.intensity_unit} at this place"
    for name, step in device.grid.items():
        if not abs((getattr(target, name) / step + 0.5) % 1 - 0.5) < 1e-6:
            return f"{name} {getattr(target, name):g} is not on the coil's grid, whose step is {step:g}"
    return ""


def pattern_refusal(limits: Limits, pattern: Pattern, threshold: float | None = None) -> str:
    """Why these limits forbid the pattern whenever it comes, or an empty string. `threshold` may lower their own."""
    if refusal := next(filter(None, (target_refusal(limits, target) for target in pattern.targets)), ""):
        return refusal
    if limits.motor_threshold is None:
        unlisted = approval_refusal(limits, pattern.offsets_s, [0.0] * len(pattern.offsets_s))
        return unlisted or "a pattern needs a motor threshold"
    limits = limits.replace(motor_threshold=(lowest := min(limits.motor_threshold, threshold or math.inf)))
    if refusal := approval_refusal(
        limits, pattern.offsets_s, [100 * each.intensity / lowest for each in pattern.targets]
    ):
        return refusal
    trains = [each for each in _stretches(limits, 0.0, Target(), pattern) if each.is_train]
    return next(filter(None, (_train_refusal(limits, each) for each in trains)), "")


def rest_after_s(limits: Limits, pattern: Pattern) -> float:
    """From its last pulse to the next: what its approval leaves, after a train the pause, after a burst a second."""
    approval, last = approval_of(limits, pattern.offsets_s), _stretches(limits, 0.0, Target(), pattern)[-1]
    approved_s = approval.min_interval_s - pattern.duration_s if approval else 0.0
    return max(approved_s, _pause_s(limits) * last.is_train, ONE_HZ_S * has_burst(pattern.offsets_s))


def ability_refusal(device: DeviceInfo, pattern: Pattern | None, nerve_s: float | None = None) -> str:
    """Why the stimulator cannot give the pattern, or trigger the nerve at that time; or an empty string."""
    if pattern is None and not device.single_pulses:
        return f"the {device.name} driver cannot give a single pulse, since a pattern is set on its stimulator"
    if pattern and device.ability_for(pattern) is None:
        kinds = "; ".join(f"as {each.name}, {each.lacks(pattern)}" for each in device.abilities)
        words = timing_in_words(pattern.offsets_s)
        return f"the {device.name} driver cannot give {words}: {kinds or 'it gives only single pulses'}"
    if pattern and (refusal := next(filter(None, (device_refusal(device, each) for each in pattern.targets)), "")):
        return refusal
    if nerve_s is None:
        return ""
    if device.nerve_clear_s is None:
        return f"the {device.name} driver has no output for a nerve stimulator"
    (before_s, after_s), end_s = device.nerve_clear_s, pattern.duration_s if pattern else 0.0
    if -_NERVE_WITHIN_S <= nerve_s <= -before_s or after_s <= round(nerve_s - end_s, 9) <= _NERVE_WITHIN_S:
        return ""
    return (
        f"the {device.name} driver triggers a nerve only from {1e3 * before_s:g} ms before the first pulse, or from "
        f"{1e3 * after_s:g} ms after the last"
    )


def _pause_s(limits: Limits) -> float:
    return max(limits.train_pause_s or 0.0, LEAST_TRAIN_PAUSE_S)


def _stretches(limits: Limits, fire_s: float, target: Target, pattern: Pattern | None) -> list[Stretch]:
    if pattern is None:
        return [Stretch(fire_s, fire_s, math.inf, target.intensity)]
    return stretches(fire_s, pattern.offsets_s, [each.intensity for each in pattern.targets], _pause_s(limits))


def _train_refusal(limits: Limits, train: Stretch) -> str:
    interval_s = train.shortest_interval_s
    if interval_s < TRAIN_INTERVAL_S - _ROUNDING_S and not limits.allows_trains:
        return "a train needs motor_threshold and train_pause_s"
    if limits.motor_threshold is None or interval_s >= NEAR_TRAIN_INTERVAL_S - _ROUNDING_S:
        return ""
    percent = 100 * train.highest_intensity / limits.motor_threshold
    longest_s = longest_train_s(1 / interval_s, percent)
    what = f"a train at {1 / interval_s:.3g} Hz and {percent:.4g}% of motor threshold"
    if longest_s is None:
        return f"{what} is off the safety table"
    return f"{what} may last {longest_s:g} s" if train.end_s - train.start_s > longest_s + _ROUNDING_S else ""


class Guard:
    """One set of limits, and what it remembers of the pulses so far."""

    def __init__(self, limits: Limits, *, any_pattern: bool = False) -> None:
        """`any_pattern` is for the simulated coil's own limits, which then only count a pattern's pulses."""
        self.limits, self._any_pattern = limits, any_pattern
        self.pulses = 0
        self.counts = Counter[tuple[int, ...]]()
        """Of each pattern, by its key."""
        self.last_s = -math.inf
        self.threshold: float | None = None
        """A motor threshold that another knows. If it is lower, patterns are judged by it."""
        self._last = Stretch(-math.inf, -math.inf, math.inf, 0.0)
        self._rest_until_s = self._clear_s = -math.inf
        self._after_unknown_s = 0.0

    def restore(self, pulses: int, last_s: float) -> None:
        """When the last pulse's time is known only to be no later. It may be part of a train, so the pause applies."""
        limits = self.limits
        near_trains = limits.motor_threshold is not None and limits.min_interval_s < NEAR_TRAIN_INTERVAL_S
        self.pulses, self.last_s, self._clear_s = pulses, last_s, last_s + self._after_unknown_s
        self._last = Stretch(last_s, last_s, math.inf, self._last.highest_intensity)
        self._rest_until_s = last_s + (_pause_s(limits) if limits.train_pause_s or near_trains else 0.0)

    def restore_counts(self, counts: Mapping[tuple[int, ...], int]) -> None:
        """Before `restore`. Any of those patterns may have been the last."""
        self.counts = Counter(dict(counts))
        given = [each for each in self.limits.patterns if key_of(each.offsets_s) in counts]
        self._after_unknown_s = max((each.min_interval_s for each in given), default=0.0)

    def tighten(self, limits: Limits) -> None:
        """Take on their motor threshold if it is the first, or lower. Nothing else changes in a session."""
        threshold = limits.motor_threshold
        if threshold is not None and threshold < (self.limits.motor_threshold or math.inf):
            self.limits = self.limits.replace(motor_threshold=threshold)

    @property
    def spent(self) -> bool:
        return self.pulses >= self.limits.max_pulses

    def refusal(self, fire_s: float, target: Target, pattern: Pattern | None = None) -> str:
        """Why this pulse, or this pattern in its place, must not be given; or an empty string."""
        return (
            self.budget_refusal(pattern)
            or target_refusal(self.limits, target)
            or (self.pattern_refusal(pattern) if pattern else "")
            or self.too_soon(fire_s, target, pattern)
        )

    def budget_refusal(self, pattern: Pattern | None) -> str:
        budget = self.limits.max_pulses
        if self.spent:
            return f"the budget of {budget} pulses is spent"
        if pattern is None:
            return ""
        if self.pulses + len(pattern.offsets_s) > budget:
            return f"{len(pattern.offsets_s)} pulses do not fit in the {budget - self.pulses} left of the budget"
        approval = approval_of(self.limits, pattern.offsets_s)
        if approval and self.counts[key_of(pattern.offsets_s)] >= approval.max_count:
            return f"the pattern of {timing_in_words(pattern.offsets_s)} has reached its max_count {approval.max_count}"
        return ""

    def pattern_refusal(self, pattern: Pattern) -> str:
        if self._any_pattern:
            return next(filter(None, (target_refusal(self.limits, target) for target in pattern.targets)), "")
        return pattern_refusal(self.limits, pattern, self.threshold)

    def too_soon(self, fire_s: float, target: Target, pattern: Pattern | None = None) -> str:
        """The part of `refusal` that waiting cures."""
        interval_s = fire_s - self.last_s
        if not (math.isfinite(fire_s) and interval_s >= self.limits.min_interval_s):
            return f"{interval_s:.3f} s after the last pulse is below min_interval_s {self.limits.min_interval_s:g}"
        if fire_s < self._rest_until_s:
            return "the pause after a restart or an unconfirmed pulse has not passed"
        if fire_s < self._clear_s - _ROUNDING_S:
            return "the interval or the pause after the last pattern has not passed"
        if pattern and self._any_pattern:
            return ""
        # The table is for single pulses, so bursts in quick succession need an approval as one pattern.
        if pattern and interval_s < ONE_HZ_S - _ROUNDING_S and has_burst(pattern.offsets_s):
            return f"a pair or a burst cannot begin within {ONE_HZ_S:g} s of the last pulse"
        first = self._joined(_stretches(self.limits, fire_s, target, pattern)[0])
        return _train_refusal(self.limits, first) if first.is_train else ""

    def record(self, fire_s: float, target: Target, pattern: Pattern | None = None) -> None:
        """Count a pulse, or all of a pattern, that was or may have been given."""
        own = _stretches(self.limits, fire_s, target, pattern)
        self._last = own[-1] if own[1:] else self._joined(own[0])
        self._after_unknown_s = 0.0
        self.pulses += len(pattern.offsets_s) if pattern else 1
        self.last_s = self._last.end_s
        if pattern and self._any_pattern:
            self._last = Stretch(self.last_s, self.last_s, math.inf, target.intensity)
        elif pattern:
            rest_s = rest_after_s(self.limits, pattern)
            self.counts[key_of(pattern.offsets_s)] += 1
            self._clear_s = self.last_s + rest_s
            self._after_unknown_s = pattern.duration_s + max(rest_s, self.limits.min_interval_s)

    def delay(self, late_s: float) -> None:
        """The last pulse of the pattern that was just recorded came that much after its offset."""
        self.last_s, self._clear_s = self.last_s + late_s, self._clear_s + late_s
        self._last = replace(self._last, end_s=self.last_s)

    def _joined(self, new: Stretch) -> Stretch:
        """With what came before, if they make one train. Only the pause ends a train."""
        last, interval_s = self._last, new.start_s - self.last_s
        ends_s = _pause_s(self.limits) if last.is_train or new.is_train else NEAR_TRAIN_INTERVAL_S - _ROUNDING_S
        return new if interval_s >= ends_s else last.joined(new)
