"""The multi-locus driver's settings, and the targets that the system can give."""

from collections.abc import Sequence
from itertools import product
from math import hypot
from typing import Annotated, Literal

from pydantic import Field

from closedloop.core.limits import DeviceInfo
from closedloop.core.model import Count, NonNegative, Number, Positive
from closedloop.core.patterns import Ability
from closedloop.core.target import Target
from closedloop.safety.device import DeviceSettings
from closedloop.wording import describe_target
from drivers.rosbridge import Bridge, BridgeError, Message
from drivers.trigger import TriggerSettings

_HIGHEST, _REACH_MM = 135, 18
_CACHE_S = 75.0
# Our own bounds. Nothing recharges within a trial, and the driver's loop waits for its end.
_TRIAL = Ability(
    name="one trial",
    timed_by="device",
    pulses=(2, 5),
    gaps_s=((0.001, 0.2, 0.0),),
    longest_s=0.2,
    ratio=None,
    moves=True,
)


class MtmsSettings(DeviceSettings):
    """Settings of the driver `mtms`."""

    url: Annotated[str, Field(pattern=r"^wss?://")] = "ws://127.0.0.1:9091"
    """The address of the system's rosbridge."""
    step_deg: Literal[1, 2, 3, 5, 10, 15, 30] = 5
    """The step between the orientations that can be asked for. The system must cache each target, so a finer step takes
    longer."""
    step_mm: Annotated[Count, Field(le=18)] = 1
    """The step between the places that can be asked for."""
    handover_s: Annotated[Number, Field(ge=0.004, le=0.09)] = 0.01
    """How long before its time a pulse is handed to the system. From then on it cannot be cancelled."""
    timing_s: Positive = 0.002
    """How far a pulse may be from the time that the driver reports. Set it to what `doctor` measures."""
    recharge_s: NonNegative = 0.375
    """How long the system needs between two pulses."""
    triggers: tuple[bool, bool] = (True, True)
    """Which of the system's two trigger outputs mark a pulse."""
    nerve: TriggerSettings | None = None
    """A trigger box that triggers a nerve stimulator."""


def _place(target: Target) -> Message:
    x, y, angle = round(target.x_mm), round(target.y_mm), round(target.orientation_deg) % 360
    return {"displacement_x": x, "displacement_y": y, "rotation_angle": angle, "algorithm": 0}


def electric(target: Target) -> Message:
    return _place(target) | {"intensity": round(target.intensity)}


def describe(bridge: Bridge, own: MtmsSettings) -> DeviceInfo:
    """The range is a cone under what the system reports at 25 places. Each target is asked about again."""
    steps_mm = range(-_REACH_MM, _REACH_MM + 1, _REACH_MM // 2)
    highest = {
        (x, y): min(
            highest_intensity(bridge, Target(x_mm=x, y_mm=y, orientation_deg=angle)) for angle in range(0, 180, 45)
        )
        for x, y in product(steps_mm, steps_mm)
    }
    centre = highest.pop((0, 0))
    return DeviceInfo(
        name="mtms",
        simulated=False,
        intensity_unit="V/m",
        max_intensity=centre,
        intensity_drop_per_mm=max(0.0, *((centre - own) / hypot(*place) for place, own in highest.items())),
        reach_mm=_REACH_MM,
        grid={"x_mm": own.step_mm, "y_mm": own.step_mm, "orientation_deg": own.step_deg, "intensity": 1},
        recharge_s=own.recharge_s,
        timing_s=own.timing_s,
        handover_s=own.handover_s,
        prepares=True,
        abilities=(_TRIAL,),
        limits=own.limits,
    )


def cache_trial(bridge: Bridge, targets: Sequence[Target]) -> None:
    for target in targets:
        if target.intensity > (highest := highest_intensity(bridge, target)):
            raise BridgeError(f"the system gives at most {highest} V/m at {describe_target(target)}")
    try:
        bridge.insist("/mtms/trial/cache", {"targets": list(map(electric, targets))}, _CACHE_S)
    except BridgeError as error:
        if len(targets) == 1 or bridge.failure:
            raise
        doses = ", ".join(f"{target.intensity:g}" for target in targets)
        raise BridgeError(
            f"the system cannot make pulses of {doses} V/m in one trial; nothing recharges between them, so too "
            f"little voltage may be left ({error})"
        ) from None


def highest_intensity(bridge: Bridge, target: Target) -> int:
    answer = bridge.call("/mtms/targeting/get_maximum_intensity", _place(target))
    if not isinstance(highest := answer.get("maximum_intensity"), int):
        raise BridgeError(f"the system gave {highest!r} as its highest intensity")
    return min(_HIGHEST, highest)
