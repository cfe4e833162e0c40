"""Check each pulse against one set of limits. Daemon and driver each keep their own guards."""

import math
from dataclasses import dataclass

from closedloop.core.limits import TRAIN_INTERVAL_S, DeviceInfo, Limits
from closedloop.core.target import PARAMETERS, Target
from closedloop.safety.trains import longest_train_s


def target_refusal(limits: Limits, target: Target) -> str:
    """Why these limits forbid the target, or an empty string."""
    for name in PARAMETERS:
        if not math.isfinite(getattr(target, name)):
            return f"{name} is {getattr(target, name)}"
    if target.intensity <= 0:
        return f"intensity {target.intensity:g} is not positive"
    if limits.max_intensity is not None and target.intensity > limits.max_intensity:
        return f"intensity {target.intensity:g} exceeds max_intensity {limits.max_intensity:g}"
    if limits.motor_threshold and 100 * target.intensity > limits.max_percent_mt * limits.motor_threshold:
        percent = 100 * target.intensity / limits.motor_threshold
        return f"intensity is {percent:.1f}% of motor threshold, above max_percent_mt {limits.max_percent_mt:g}"
    for name, span, value in (("x_mm", limits.x_mm, target.x_mm), ("y_mm", limits.y_mm, target.y_mm)):
        if span is not None and not span[0] <= value <= span[1]:
            return f"{name} {value:g} is outside {span[0]:g} to {span[1]:g}"
    return ""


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
    rate_hz: float
    intensity: float


class Guard:
    def __init__(self, limits: Limits) -> None:
        self.limits = limits
        self.pulses = 0
        self.last_s = -math.inf
        self._last_intensity = 0.0
        self._train: _Train | None = None
        self._rest_until_s = -math.inf

    def restore(self, pulses: int, last_s: float) -> None:
        """When the last pulse's time is known only to be no later. It may be part of a train, so the pause applies."""
        self.pulses, self.last_s, self._train = pulses, last_s, None
        self._rest_until_s = last_s + (self.limits.train_pause_s or 0.0)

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
        return self._train_refusal(train, fire_s) if train else ""

    def record(self, fire_s: float, target: Target) -> None:
        """Count a pulse that was, or may have been, given."""
        self._train = self._train_with(fire_s, target)
        self.pulses += 1
        self.last_s, self._last_intensity = fire_s, target.intensity

    def _train_with(self, fire_s: float, target: Target) -> _Train | None:
        """The train that this pulse would be part of, at its fastest rate and highest intensity."""
        interval_s = max(fire_s - self.last_s, 1e-9)
        train = self._train
        if train is None or interval_s >= (self.limits.train_pause_s or TRAIN_INTERVAL_S):
            if interval_s > TRAIN_INTERVAL_S:
                return None
            train = _Train(self.last_s, 0.0, self._last_intensity)
        return _Train(train.start_s, max(train.rate_hz, 1 / interval_s), max(train.intensity, target.intensity))

    def _train_refusal(self, train: _Train, fire_s: float) -> str:
        if self.limits.motor_threshold is None or self.limits.train_pause_s is None:
            return "a train needs motor_threshold and train_pause_s"
        percent = 100 * train.intensity / self.limits.motor_threshold
        longest_s = longest_train_s(train.rate_hz, percent)
        what = f"a train at {train.rate_hz:.3g} Hz and {percent:.0f}% of motor threshold"
        if longest_s is None:
            return f"{what} is off the safety table"
        return f"{what} may last {longest_s:g} s" if fire_s - train.start_s > longest_s else ""
