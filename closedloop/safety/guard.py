"""Check each pulse against one set of limits. Daemon and driver each keep their own guards."""

import math
from dataclasses import dataclass

from closedloop.core.errors import InputError
from closedloop.core.limits import LEAST_TRAIN_PAUSE_S, NEAR_TRAIN_INTERVAL_S, TRAIN_INTERVAL_S, DeviceInfo, Limits
from closedloop.core.target import PARAMETERS, Target
from closedloop.safety.trains import longest_train_s

_ROUNDING_S = 1e-9


def check_limits(limits: Limits, table: str, *, threshold_follows: bool = False) -> None:
    """Refuse limits that are unsafe or can never act. The model allows them, so that old records still open."""
    if limits.train_pause_s is not None and limits.train_pause_s < LEAST_TRAIN_PAUSE_S:
        raise InputError(
            f"{table}.train_pause_s is {limits.train_pause_s:g}; the least pause between trains is "
            f"{LEAST_TRAIN_PAUSE_S:g} s"
        )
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
    return _train_refusal(limits, _Train(0.0, interval_s, intensity), 0.0)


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


@dataclass(frozen=True)
class _Train:
    start_s: float
    shortest_interval_s: float
    highest_intensity: float


def _train_refusal(limits: Limits, train: _Train, fire_s: float) -> str:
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
    return f"{what} may last {longest_s:g} s" if fire_s - train.start_s > longest_s + _ROUNDING_S else ""


class Guard:
    """One set of limits, and what it remembers of the pulses so far."""

    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.pulses = 0
        self.last_s = -math.inf
        self._last_intensity = 0.0
        self._train: _Train | None = None
        self._rest_until_s = -math.inf

    def restore(self, pulses: int, last_s: float) -> None:
        """When the last pulse's time is known only to be no later. It may be part of a train, so the pause applies."""
        limits = self.limits
        near_trains = limits.motor_threshold is not None and limits.min_interval_s < NEAR_TRAIN_INTERVAL_S
        self.pulses, self.last_s, self._train = pulses, last_s, None
        self._rest_until_s = last_s + (self._pause_s if limits.train_pause_s or near_trains else 0.0)

    def tighten(self, limits: Limits) -> None:
        """Take on their motor threshold if it is the first, or lower. Nothing else changes in a session."""
        threshold = limits.motor_threshold
        if threshold is not None and threshold < (self.limits.motor_threshold or math.inf):
            self.limits = self.limits.replace(motor_threshold=threshold)

    @property
    def _pause_s(self) -> float:
        return max(self.limits.train_pause_s or 0.0, LEAST_TRAIN_PAUSE_S)

    @property
    def spent(self) -> bool:
        return self.pulses >= self.limits.max_pulses

    def refusal(self, fire_s: float, target: Target) -> str:
        """Why this pulse must not be given, or an empty string."""
        if self.spent:
            return f"the budget of {self.limits.max_pulses} pulses is spent"
        return target_refusal(self.limits, target) or self.too_soon(fire_s, target)

    def too_soon(self, fire_s: float, target: Target) -> str:
        """The part of `refusal` that waiting cures."""
        interval_s = fire_s - self.last_s
        if not (math.isfinite(fire_s) and interval_s >= self.limits.min_interval_s):
            return f"{interval_s:.3f} s after the last pulse is below min_interval_s {self.limits.min_interval_s:g}"
        if fire_s < self._rest_until_s:
            return "the pause after a restart or an unconfirmed pulse has not passed"
        train = self._train_with(fire_s, target)
        return _train_refusal(self.limits, train, fire_s) if train else ""

    def record(self, fire_s: float, target: Target) -> None:
        """Count a pulse that was, or may have been, given."""
        self._train = self._train_with(fire_s, target)
        self.pulses += 1
        self.last_s, self._last_intensity = fire_s, target.intensity

    def _train_with(self, fire_s: float, target: Target) -> _Train | None:
        """The train that this pulse would be part of. Only the pause ends one."""
        interval_s, train = max(fire_s - self.last_s, _ROUNDING_S), self._train
        if train is None or interval_s >= self._pause_s:
            if interval_s >= NEAR_TRAIN_INTERVAL_S - _ROUNDING_S:
                return None
            train = _Train(self.last_s, interval_s, self._last_intensity)
        return _Train(
            train.start_s, min(train.shortest_interval_s, interval_s), max(train.highest_intensity, target.intensity)
        )
