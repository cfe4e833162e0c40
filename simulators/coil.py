"""The simulated multi-locus coil, with the range and recharge time of the mTMS system's own simulator."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Literal

import zmq

from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.model import Count, Model, NonNegative, Positive
from closedloop.core.patterns import Ability, Pattern
from closedloop.core.target import Parameter, Target
from closedloop.core.validation import validate
from closedloop.safety.device import Device, RefusedError
from closedloop.safety.guard import device_refusal
from closedloop.wire.codec import encode
from closedloop.wire.sockets import connect, plain_socket

_ABILITIES = (
    Ability(name="a short pattern", timed_by="device", longest_s=0.25, ratio=None, moves=True),
    Ability(name="a long pattern", timed_by="host", ratio=None, moves=True),
)


class Firing(Model):
    """Stands for the field, between the coil's process and the subject's."""

    type: Literal["firing"] = "firing"
    fired_s: float
    target: Target


class CoilLimits(Limits):
    """Wide, since nobody sits under this coil."""

    min_interval_s: Positive = 0.04
    max_pulses: Count = 1_000_000


class CoilSettings(Model):
    """Settings of the driver `simulated`."""

    limits: CoilLimits = CoilLimits()
    recharge_s: NonNegative = 0.375
    grid: dict[Parameter, Positive] = {}
    intensity_unit: str = "V/m"
    """Only a name, so that a protocol in another unit can be rehearsed. The subject takes the numbers as V/m."""
    subject: str = ""
    """Endpoint of the virtual subject to stimulate."""


class SimulatedCoil(Device):
    """A device that reaches only a virtual subject."""

    def __init__(self, settings: Mapping[str, Any], *, on_fire: Callable[[float, Target], None] | None = None) -> None:
        own = validate(CoilSettings, settings)
        self.info = DeviceInfo(
            name="simulated",
            simulated=True,
            intensity_unit=own.intensity_unit,
            max_intensity=135.0,
            intensity_drop_per_mm=1.5,
            reach_mm=18.0,
            recharge_s=own.recharge_s,
            sham_coil=True,
            grid=own.grid,
            abilities=_ABILITIES,
            nerve_clear_s=(0.001, 0.001),
            limits=Limits(**dict(own.limits)),
        )
        self._on_fire = _sender(own.subject) if own.subject else on_fire
        self._fired_s = -math.inf

    def fire(self, fire_s: float, target: Target, sham: bool) -> float:
        if fire_s - self._fired_s < self.info.recharge_s:
            raise RefusedError("the coil is recharging")
        return self.fire_next(fire_s, target, sham)

    def fire_pattern(self, fire_s: float, pattern: Pattern, sham: bool) -> float:
        self.fire(fire_s, pattern.targets[0], sham)
        for offset_s, target in zip(pattern.offsets_s[1:], pattern.targets[1:], strict=True):
            self.fire_next(fire_s + offset_s, target, sham)
        return fire_s

    def trigger_nerve(self, at_s: float) -> None:
        """The virtual subject has no nerve."""

    def fire_next(self, fire_s: float, target: Target, sham: bool) -> float:
        if refusal := device_refusal(self.info, target):
            raise RefusedError(refusal)
        self._fired_s = fire_s
        if self._on_fire and not sham:
            self._on_fire(fire_s, target)
        return fire_s


def _sender(endpoint: str) -> Callable[[float, Target], None]:
    socket = connect(plain_socket(zmq.PUSH), endpoint)

    def send(fired_s: float, target: Target) -> None:
        with suppress(zmq.Again):  # a coil fires whether or not a head is under it
            socket.send(encode(Firing(fired_s=fired_s, target=target)), zmq.NOBLOCK)

    return send
