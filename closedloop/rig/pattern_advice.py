"""What `init` and `doctor` say about patterns."""

from collections.abc import Iterator

from closedloop.core.limits import DeviceInfo
from closedloop.core.patterns import Ability, Pattern, timing_in_words
from closedloop.core.target import Target
from closedloop.protocol.config import Config
from closedloop.protocol.resolve import resolve
from closedloop.rig.toml_text import toml_value
from closedloop.safety.approvals import approval_of
from closedloop.stages.prose import pattern_in_words


def patterns_in_words(config: Config, unit: str) -> list[str]:
    words = (pattern_in_words(each, unit) for stage in resolve(config) for each in stage.variants)
    return list(dict.fromkeys(filter(None, words)))


def abilities_in_words(device: DeviceInfo) -> str:
    """For the driver's line in `doctor`. It is empty if the driver gives only single pulses."""
    approved = " and ".join(timing_in_words(each.offsets_s) for each in device.limits.patterns)
    approves = "whatever the protocol approves" if device.takes_any_pattern else approved or "none"
    kinds = f"; gives patterns as {' or '.join(each.name for each in device.abilities)}, and approves {approves}"
    nerve = "; triggers a nerve stimulator" * bool(device.nerve_clear_s)
    return kinds * bool(device.abilities) + "; gives no single pulses" * (not device.single_pulses) + nerve


def pattern_advice(config: Config, device: DeviceInfo | None) -> Iterator[str]:
    """A preset's approvals are not the lab's, and the driver needs its own."""
    for approval in config.safety.patterns:
        words = timing_in_words(approval.offsets_s)
        yield f"This protocol inherits an approval of {words}. Check [[safety.patterns]] against your own approval."
        if device and not any(_has_timing(each, approval.offsets_s) for each in device.abilities):
            yield f"The {device.name} driver, as it is set up, cannot give {words}."
        if not (device and (device.takes_any_pattern or approval_of(device.limits, approval.offsets_s))):
            yield "A real driver's file needs limits.motor_threshold, and its own entry, such as:"
            yield "  [[limits.patterns]]"
            yield from (f"  {key} = {toml_value(value)}" for key, value in approval.model_dump().items())


def _has_timing(ability: Ability, offsets_s: tuple[float, ...]) -> bool:
    pattern = Pattern(offsets_s=offsets_s, targets=(Target(intensity=1),) * len(offsets_s))
    return not ability.replace(ratio=None, only_intensities=()).lacks(pattern)
