"""The daemon's own check of every pulse, and the wait between pulses."""

import math
from collections.abc import Callable
from copy import deepcopy

from closedloop.core.limits import TRAIN_INTERVAL_S, DeviceInfo, Limits
from closedloop.core.target import Target
from closedloop.safety.guard import Guard, device_refusal, intensity_refusal, pace_refusal, target_refusal
from closedloop.settings.stimulation import TimingSettings


class Pacing:
    """The protocol's limits and the driver's, as the daemon applies them."""

    def __init__(self, limits: Limits, device: DeviceInfo, rate_hz: float) -> None:
        self._device = device
        self._guards = (Guard(limits), Guard(device.limits))
        self._interim: list[Guard] = []
        """The protocol's limits by an active threshold, until the resting one is found."""
        # Recorded onsets are rounded to samples, and must not appear closer than the limit either.
        self._margin_s = 2 / rate_hz + 0.001 + device.timing_s
        self.last_s = -math.inf

    @property
    def limits(self) -> Limits:
        """The protocol's, with the threshold that the session has measured."""
        return self._guards[0].limits

    @property
    def motor_threshold(self) -> float | None:
        """The lowest that protocol, session or driver knows."""
        return min(
            filter(None, (guard.limits.motor_threshold for guard in (*self._guards, *self._interim))), default=None
        )

    @property
    def ceiling(self) -> float:
        """No pulse can be stronger."""
        limits = [guard.limits for guard in self._guards]
        in_percent = [each.max_percent_mt * each.motor_threshold / 100 for each in limits if each.motor_threshold]
        return min(self._device.max_intensity, *(each.max_intensity or math.inf for each in limits), *in_percent)

    def bind(self, motor_threshold: float) -> None:
        """Judge every later pulse by this threshold too."""
        self._guards[0].tighten(self.limits.replace(motor_threshold=motor_threshold))
        self._interim = []

    def bind_active(self, threshold: float, *, resting_follows: bool) -> None:
        """An active threshold is the lower, so it can stand in for a resting one that is not known.

        The driver never gives a threshold up, so it is not told of one that a later stage will replace.
        """
        if not resting_follows:
            self.bind(threshold)
            return
        self._interim = self._interim or [deepcopy(self._guards[0])]
        self._interim[0].tighten(self.limits.replace(motor_threshold=threshold))

    @property
    def awaits_resting(self) -> bool:
        return bool(self._interim)

    @property
    def pulses(self) -> int:
        return self._guards[0].pulses

    @property
    def budget(self) -> int:
        return min(guard.limits.max_pulses for guard in self._guards)

    def interval_s(self, timing: TimingSettings) -> float:
        """The shortest wait that the protocol, the driver and the device all allow."""
        floors_s = [timing.interval_s or 0.0, self._device.recharge_s]
        for guard in self._guards:
            floors_s += [guard.limits.min_interval_s, 0.0 if guard.limits.allows_trains else TRAIN_INTERVAL_S]
        return max(floors_s) + self._margin_s

    def slower_than_asked(self, timing: TimingSettings) -> str:
        """Why pulses must come slower than the protocol says, or an empty string."""
        asked_s, least_s = (
            timing.interval_s or self.limits.min_interval_s,
            self.interval_s(timing) - self._margin_s,
        )
        if least_s <= asked_s + 1e-9:
            return ""
        trains = math.isclose(least_s, TRAIN_INTERVAL_S) and not all(
            guard.limits.allows_trains for guard in self._guards
        )
        cause = (
            "a train needs motor_threshold and train_pause_s in both protocol and driver"
            if trains
            else "the driver's limit"
        )
        return f"pulses cannot come {asked_s:g} s apart, only more than {least_s:g} s: {cause}"

    def target_refusal(self, target: Target) -> str:
        return self._first(lambda limits: target_refusal(limits, target)) or device_refusal(self._device, target)

    def dose_refusal(self, timing: TimingSettings, intensity: float) -> str:
        """Why the limits forbid this intensity at the stage's pace. Such a pace is refused, not slowed."""
        interval_s = self.interval_s(timing) - self._margin_s
        return self._first(
            lambda limits: intensity_refusal(limits, intensity) or pace_refusal(limits, interval_s, intensity)
        )

    def _first(self, refusal: Callable[[Limits], str]) -> str:
        protocol, driver = (refusal(guard.limits) for guard in self._guards)
        for guard in self._interim:
            protocol = protocol or refusal(guard.limits)
        return f"safety: {protocol}" if protocol else f"the driver's limits: {driver}" if driver else ""

    def too_soon(self, fire_s: float, target: Target) -> str:
        if self._interim and (reason := self._interim[0].too_soon(fire_s, target)):
            return reason
        return self._guards[0].too_soon(fire_s, target) or self._guards[1].too_soon(fire_s, target)

    def start_over(self, now_s: float) -> None:
        """The last pulse's time is in doubt, so it counts as just given, and as the end of a train."""
        self.last_s = now_s
        for guard in (*self._guards, *self._interim):
            guard.restore(guard.pulses, now_s)

    def record(self, fire_s: float, target: Target) -> None:
        self.last_s = fire_s
        for guard in (*self._guards, *self._interim):
            guard.record(fire_s, target)
