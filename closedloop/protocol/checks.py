"""What is refused before a session starts. A stored protocol that holds any of it still loads."""

from collections.abc import Sequence

from closedloop.core.errors import suggest
from closedloop.core.limits import TRAIN_INTERVAL_S, Limits
from closedloop.core.plugins import short_name
from closedloop.core.records import StageResult, Threshold
from closedloop.protocol import registry
from closedloop.protocol.config import Config
from closedloop.protocol.patterns import check_approvals
from closedloop.protocol.people import check_earlier, takes_earlier_place
from closedloop.protocol.resolve import naming, resolve
from closedloop.safety.guard import check_limits, intensity_refusal, pace_refusal, pattern_refusal, target_refusal
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results

_ALWAYS_WRITTEN = {"format", "name", "safety", "eeg", "emg", "markers", "driver", "console", "onset", "plugins", "erd"}


def check_protocol(config: Config) -> None:
    """All that can be refused with no rig at hand. It imports the lab's own classes."""
    stages = resolve(config)
    check_safety(config, stages)
    results = Results()
    results.add(known_before(config))
    for stage in stages:
        for variant in stage.variants if stage.kind == "stimulation" else ():
            if refusal := _dose_refusal(variant, config.safety, results):
                raise variant.error(f"the target is not allowed: safety: {refusal}")
        with naming(stage.label):
            for component in registry.components_of(stage):
                registry.load(component)


def unused_options(config: Config) -> list[str]:
    """A warning for each table of options that no class is given. If its name is misspelt, the defaults would apply."""
    stages = resolve(config)
    used = {short_name(each.name) for stage in stages for each in registry.components_of(stage) if each.is_plugin}
    unused = {name for stage in stages for name in stage.plugins.options} - used
    return [
        f"[plugins.options.{name}] has no effect, since no stage uses a class of that name{suggest(name, used)}"
        for name in sorted(unused)
    ]


def check_safety(config: Config, stages: Sequence[ResolvedStage]) -> None:
    """Refuse a `[safety]` table that is unsafe or cannot act, and a pace or a share of threshold that it forbids."""
    check_earlier(config, stages)
    limits, stimulations = config.safety, [stage for stage in stages if stage.kind == "stimulation"]
    if config.model_fields_set >= _ALWAYS_WRITTEN:
        limits = Limits(**dict(limits))  # a program has written out every default
    follows = any(registry.planner_of(stage).finds == "threshold" for stage in stimulations[:-1])
    check_limits(limits, "safety", threshold_follows=follows)
    check_approvals(stages, limits)
    for stage in (variant for each in stimulations for variant in each.variants):
        finds = any(
            registry.planner_of(each).finds == "threshold" for each in stimulations if each.number < stage.number
        )
        if stage.pattern.pulses > 1 and not (limits.motor_threshold or finds):
            raise stage.error("a pattern needs a threshold stage before it, or safety.motor_threshold")
        interval_s, percent = stage.timing.interval_s, stage.target.percent_mt
        if interval_s is not None and interval_s < TRAIN_INTERVAL_S and not limits.allows_trains:
            raise stage.error(
                f"timing.interval_s ({interval_s:g}) is below {TRAIN_INTERVAL_S:g} and makes a train, "
                "which needs safety.motor_threshold and safety.train_pause_s"
            )
        if percent and stage.threshold_source and not _judged_by_another(stage, stimulations, limits):
            in_percent = limits.replace(motor_threshold=100.0, max_intensity=None)
            interval_s = shortest_interval_s(stage, limits)
            if refusal := intensity_refusal(in_percent, percent) or pace_refusal(in_percent, interval_s, percent):
                raise stage.error(f"target.percent_mt is not allowed: safety: {refusal}")


def _judged_by_another(stage: ResolvedStage, stimulations: Sequence[ResolvedStage], limits: Limits) -> bool:
    """Whether its dose is a share of an active threshold, and its limits of a resting one."""
    earlier = [registry.planner_of(each) for each in stimulations if each.number < stage.number]
    active = {planner.stage.number: planner.finds_active for planner in earlier if planner.finds == "threshold"}
    resting = limits.motor_threshold or not all(active.values())
    return bool(resting and stage.threshold_source and active.get(stage.threshold_source.stage))


def known_before(config: Config) -> StageResult:
    """The threshold that the protocol gives, and what it takes from an earlier session, as the result of a stage 0."""
    given = config.safety.motor_threshold
    threshold = Threshold(intensity=given, interval=(given, given), reliable=True, pulses=0) if given else None
    if (found := config.earlier.found) is None:
        return StageResult(stage=0, threshold=threshold)
    if found.threshold and found.threshold.intensity == given:
        threshold = found.threshold
    used = any(takes_earlier_place(variant) for stage in resolve(config) for variant in stage.variants)
    return StageResult(stage=0, threshold=threshold, best=found.best if used else None)


def shortest_interval_s(stage: ResolvedStage, limits: Limits) -> float:
    """The pace of the protocol alone. A driver may be slower."""
    return max(stage.timing.interval_s or 0, limits.min_interval_s, TRAIN_INTERVAL_S * (not limits.allows_trains))


def _dose_refusal(stage: ResolvedStage, limits: Limits, results: Results) -> str:
    """Of a dose that waits for a result, only the lowest that it can come to."""
    planner = registry.planner_of(stage)
    low, high = planner.intensities(stage, results)
    target = results.target(stage).replace(intensity=high if planner.own_intensities else low)
    if results.awaits_place(stage) or {"x_mm", "y_mm"} & set(planner.steered):
        limits = limits.replace(x_mm=None, y_mm=None)
    pattern = results.pattern(stage, target)
    if pattern and limits.motor_threshold and (refusal := pattern_refusal(limits, pattern)):
        return refusal
    return target_refusal(limits, target) or pace_refusal(limits, shortest_interval_s(stage, limits), target.intensity)
