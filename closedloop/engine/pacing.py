"""The daemon's own check of every pulse, and the wait between pulses."""

import math
from collections.abc import Callable
from copy import deepcopy

from closedloop.core.limits import TRAIN_INTERVAL_S, DeviceInfo, Limits
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.safety.guard import (
    Guard,
    ability_refusal,
    device_refusal,
    intensity_refusal,
    pace_refusal,
    rest_after_s,
    target_refusal,
)
from closedloop.settings.stimulation import TimingSettings


class Pacing:
    """The protocol's limits and the driver's, as the daemon applies them."""

    def __init__(self, limits: Limits, device: DeviceInfo, rate_hz: float) -> None:
        self._device = device
        self._protocol, self._driver = Guard(limits), Guard(device.limits, any_pattern=device.takes_any_pattern)
        self._guards = (self._protocol, self._driver)
        self._driver.threshold = limits.motor_threshold
        self._duration_s = self._rest_s = 0.0
        """How long the last pattern takes, and what it needs after its end."""
        self._host_timed = False
        """Then its last pulse may have been late, and the driver counts from there."""
        self._interim: list[Guard] = []
        """The protocol's limits by an active threshold, until the resting one is found."""
        # Recorded onsets are rounded to samples, and must not appear closer than the limit either.
        self._margin_s = 2 / rate_hz + 0.001 + device.timing_s
        self.last_s = -math.inf

    @property
    def limits(self) -> Limits:
        """The protocol's, with the threshold that the session has measured."""
        return self._protocol.limits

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

    def apply_threshold(self, motor_threshold: float) -> None:
        """Judge every later pulse by this threshold too."""
        self._protocol.tighten(self.limits.replace(motor_threshold=motor_threshold))
        self._driver.threshold, self._interim = self.limits.motor_threshold, []

    def apply_active_threshold(self, threshold: float, *, resting_follows: bool) -> None:
        """An active threshold is the lower, so it can stand in for a resting one that is not known.

        The driver never gives a threshold up, so it is not told of one that a later stage will replace.
        """
        if not resting_follows:
            self.apply_threshold(threshold)
            return
        self._interim = self._interim or [deepcopy(self._protocol)]
        self._interim[0].tighten(self.limits.replace(motor_threshold=threshold))

    @property
    def awaits_resting(self) -> bool:
        return bool(self._interim)

    @property
    def pulses(self) -> int:
        return self._protocol.pulses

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
        return self.place_refusal(target) or device_refusal(self._device, target)

    def place_refusal(self, target: Target) -> str:
        """By the limits alone."""
        return self._first_refusal(lambda limits: target_refusal(limits, target))

    def dose_refusal(self, timing: TimingSettings, intensity: float) -> str:
        """Why the limits forbid this intensity at the stage's pace. Such a pace is refused, not slowed."""
        interval_s = self.interval_s(timing) - self._margin_s
        return self._first_refusal(
            lambda limits: intensity_refusal(limits, intensity) or pace_refusal(limits, interval_s, intensity)
        )

    def _first_refusal(self, refusal: Callable[[Limits], str]) -> str:
        protocol, driver = (refusal(guard.limits) for guard in self._guards)
        for guard in self._interim:
            protocol = protocol or refusal(guard.limits)
        return f"safety: {protocol}" if protocol else f"the driver's limits: {driver}" if driver else ""

    def pattern_refusal(
        self, pattern: Pattern | None, nerve_s: float | None, *, threshold_follows: bool = False
    ) -> str:
        """With `threshold_follows`, the protocol's ceilings wait for a threshold that is not known yet."""
        if pattern:
            protocol, driver = (guard.pattern_refusal(pattern) for guard in self._guards)
            for guard in self._interim:
                protocol = protocol or guard.pattern_refusal(pattern)
            if threshold_follows and self.limits.motor_threshold is None:
                protocol = next(filter(None, (target_refusal(self.limits, each) for each in pattern.targets)), "")
            if protocol or driver:
                return f"safety: {protocol}" if protocol else f"the driver's limits: {driver}"
        return ability_refusal(self._device, pattern, nerve_s)

    def budget_refusal(self, pattern: Pattern | None) -> str:
        guards = sorted(self._guards, key=lambda guard: guard.limits.max_pulses)
        return guards[0].budget_refusal(pattern) or guards[1].budget_refusal(pattern)

    def too_soon(self, fire_s: float, target: Target, pattern: Pattern | None = None) -> str:
        if self._interim and (reason := self._interim[0].too_soon(fire_s, target, pattern)):
            return reason
        return self._protocol.too_soon(fire_s, target, pattern) or self._driver.too_soon(fire_s, target, pattern)

    def wait_s(self, timing: TimingSettings) -> float:
        """From the last pulse that was given to the next."""
        return max(self.interval_s(timing), self._rest_s + self._margin_s) + timing.tolerance_s * self._host_timed

    def restart_interval(self, now_s: float) -> None:
        """The last pulse's time is in doubt, so it counts as just given, and as the end of a train."""
        self.last_s = now_s
        for guard in (*self._guards, *self._interim):
            guard.restore(guard.pulses, now_s)

    def may_have_fired(self, now_s: float) -> None:
        """The last command may have reached the coil only now. The driver allows for that too."""
        if now_s >= self.last_s:
            self.restart_interval(now_s + self._duration_s)

    def count_unasked(self, discharges: int, now_s: float) -> None:
        """As the driver counts them, or it would refuse the next pulse. They may have been the last pattern again."""
        for guard in (*self._guards, *self._interim):
            guard.pulses += discharges
        self.restart_interval(max(self.last_s, now_s))  # the time of an unconfirmed pulse may lie ahead

    def record(self, fire_s: float, target: Target, pattern: Pattern | None = None) -> None:
        self._duration_s, self._rest_s = pattern.duration_s if pattern else 0.0, 0.0
        self.last_s = fire_s + self._duration_s
        for guard in (*self._guards, *self._interim):
            guard.record(fire_s, target, pattern)
        ability = self._device.ability_for(pattern) if pattern else None
        self._host_timed = bool(ability and ability.timed_by == "host")
        if pattern:
            rests_s = [rest_after_s(guard.limits, pattern) for guard in self._guards]
            self._rest_s = max(*rests_s, ability.recharge_s if ability else 0.0)
