"""The daemon's own check of every pulse, and the wait between pulses."""

import math

from closedloop.core.limits import TRAIN_INTERVAL_S, DeviceInfo
from closedloop.core.protocol import Config
from closedloop.core.target import Target
from closedloop.safety.guard import Guard, device_refusal, target_refusal


class Pacing:
    def __init__(self, config: Config, device: DeviceInfo, rate_hz: float) -> None:
        self._device = device
        self._guards = (Guard(config.safety), Guard(device.limits))
        # Recorded onsets are rounded to samples, and must not appear closer than the limit either.
        self._margin_s = 2 / rate_hz + 0.001 + device.timing_s
        self.last_s = -math.inf

    @property
    def pulses(self) -> int:
        return self._guards[0].pulses

    @property
    def budget(self) -> int:
        return min(guard.limits.max_pulses for guard in self._guards)

    def interval_s(self, config: Config) -> float:
        """The shortest wait that the protocol, the driver and the device all allow."""
        floors_s = [config.timing.interval_s or 0.0, self._device.recharge_s]
        for guard in self._guards:
            floors_s += [guard.limits.min_interval_s, 0.0 if guard.limits.allows_trains else TRAIN_INTERVAL_S]
        return max(floors_s) + self._margin_s

    def slower_than_asked(self, config: Config) -> str:
        """Why pulses must come slower than the protocol says, or an empty string."""
        asked_s, least_s = (
            config.timing.interval_s or config.safety.min_interval_s,
            self.interval_s(config) - self._margin_s,
        )
        if least_s <= asked_s + 1e-9:
            return ""
        trains = least_s == TRAIN_INTERVAL_S and not all(guard.limits.allows_trains for guard in self._guards)
        cause = (
            "a train needs motor_threshold and train_pause_s in both protocol and driver"
            if trains
            else "the driver's limit"
        )
        return f"pulses cannot come {asked_s:g} s apart, only more than {least_s:g} s: {cause}"

    def target_refusal(self, target: Target) -> str:
        protocol, driver = (target_refusal(guard.limits, target) for guard in self._guards)
        if protocol or driver:
            return f"safety: {protocol}" if protocol else f"the driver's limits: {driver}"
        return device_refusal(self._device, target)

    def too_soon(self, fire_s: float, target: Target) -> str:
        return self._guards[0].too_soon(fire_s, target) or self._guards[1].too_soon(fire_s, target)

    def start_over(self, now_s: float) -> None:
        """The last pulse's time is in doubt, so it counts as just given, and as the end of a train."""
        self.last_s = now_s
        for guard in self._guards:
            guard.restore(guard.pulses, now_s)

    def record(self, fire_s: float, target: Target) -> None:
        self.last_s = fire_s
        for guard in self._guards:
            guard.record(fire_s, target)
