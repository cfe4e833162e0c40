"""What a protocol's patterns must satisfy, as far as that can be told with no rig at hand."""

from collections import Counter
from collections.abc import Sequence

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo, Limits
from closedloop.core.patterns import Pattern, key_of, timing_in_words
from closedloop.core.target import Target
from closedloop.protocol import registry
from closedloop.safety.approvals import approval_of
from closedloop.safety.guard import pattern_refusal, rest_after_s
from closedloop.stages.resolved import ResolvedStage

LONGEST_MEASURED_S = 2.0


def check_pattern_stage(stage: ResolvedStage) -> None:
    """For the protocol to load at all."""
    settings, planner = stage.pattern, registry.planner_of(stage)
    if settings.pulses > 1 and planner.finds == "threshold":
        raise InputError("a motor threshold is measured with single pulses, so this stage cannot have a pattern")
    if (settings.percent_mt or settings.intensity) and (planner.own_intensities or planner.orders):
        raise InputError("this stage chooses its own doses, so its pattern cannot state any")
    if stage.measure and settings.offsets_s[-1] > LONGEST_MEASURED_S:
        raise InputError(f"no response is measured around a pattern of over {LONGEST_MEASURED_S:g} s; set measure = []")


def check_approvals(stages: Sequence[ResolvedStage], limits: Limits, device: DeviceInfo | None = None) -> None:
    """Refuse a pattern that the protocol or the driver does not approve: its offsets, doses, count and pace."""
    if any(each.pattern.pulses > 1 for stage in stages for each in stage.variants):
        _check_against(stages, limits, "safety")
        if device and not device.takes_any_pattern:
            _check_against(stages, device.limits, "the driver's limits")


def _check_against(stages: Sequence[ResolvedStage], limits: Limits, table: str) -> None:
    counts = Counter[tuple[int, ...]]()
    for whole in (stage for stage in stages if stage.kind == "stimulation"):
        trials = registry.planner_of(whole).extent.most
        shares = Counter(key_of(each.pattern.offsets_s) for each in whole.variants)
        for key, share in shares.items():
            rounds, more = divmod(trials, len(whole.variants))
            counts[key] += rounds * share + min(more, share)
        for stage in (each for each in whole.variants if each.pattern.pulses > 1):
            if refusal := _refusal(stage, limits, counts[key_of(stage.pattern.offsets_s)]):
                raise stage.error(f"{table}: {refusal}")


def _refusal(stage: ResolvedStage, limits: Limits, count: int) -> str:
    offsets_s, interval_s = stage.pattern.offsets_s, stage.timing.interval_s
    # A dose that is no share of the threshold is judged once that is known. Until then a slight one stands in.
    percents = stage.pattern_percents_mt or (1e-3,) * len(offsets_s)
    pattern = Pattern(offsets_s=offsets_s, targets=tuple(Target(intensity=each) for each in percents))
    in_percent = limits.replace(motor_threshold=100.0, max_intensity=None, x_mm=None, y_mm=None)
    if refusal := pattern_refusal(in_percent, pattern):
        return refusal
    approval, words = approval_of(limits, offsets_s), timing_in_words(offsets_s)
    if approval and count > approval.max_count:
        return f"the protocol gives the pattern of {words} up to {count} times, and max_count is {approval.max_count}"
    if len(offsets_s) > limits.max_pulses:
        return f"the pattern of {words} does not fit in max_pulses ({limits.max_pulses})"
    if interval_s is not None and interval_s < (rest_s := rest_after_s(limits, pattern)) - 1e-9:
        return f"timing.interval_s ({interval_s:g}) is below the {rest_s:g} s that must pass after {words}"
    return ""
