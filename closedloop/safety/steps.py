"""One command as the steps that the driver must take on time."""

from dataclasses import dataclass
from typing import Literal

from closedloop.core.limits import DeviceInfo
from closedloop.core.messages import Pulse

_LATE_SHARE = 0.1  # of the gap to the next pulse, which lateness shortens


@dataclass(frozen=True)
class Step:
    """`first` gives a single pulse, a whole pattern that the device times, or the start of one that the host times."""

    kind: Literal["first", "next", "nerve"]
    offset_s: float
    """From the first pulse."""
    tolerance_s: float
    place: int = 0


def host_times(pulse: Pulse, device: DeviceInfo) -> bool:
    ability = device.ability_for(pulse.pattern) if pulse.pattern else None
    return bool(ability and ability.timed_by == "host")


def steps_of(pulse: Pulse, device: DeviceInfo) -> list[Step]:
    """The last to be taken comes first."""
    tolerance_s = pulse.deadline_s - pulse.fire_s
    steps = [Step("first", 0.0, tolerance_s)]
    if pulse.pattern and host_times(pulse, device):
        offsets_s = pulse.pattern.offsets_s
        for place, offset_s in enumerate(offsets_s[1:], 1):
            nearest_s = min(abs(each - offset_s) for each in (offsets_s[place - 1], *offsets_s[place + 1 : place + 2]))
            steps.append(Step("next", offset_s, min(tolerance_s, _LATE_SHARE * nearest_s), place))
    if pulse.nerve_s is not None:
        steps.append(Step("nerve", pulse.nerve_s, tolerance_s))
    return sorted(steps, key=lambda step: -step.offset_s)
