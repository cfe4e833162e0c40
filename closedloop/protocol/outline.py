"""What a protocol will do, as far as that is known before it runs."""

import math
from collections.abc import Sequence
from itertools import accumulate

from closedloop.core.limits import Limits
from closedloop.core.model import Model
from closedloop.core.patterns import Pattern
from closedloop.core.target import Target
from closedloop.protocol import registry
from closedloop.protocol.checks import known_before, shortest_interval_s
from closedloop.protocol.config import Config
from closedloop.protocol.resolve import resolve
from closedloop.safety.guard import rest_after_s
from closedloop.stages.prose import pattern_in_words
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results
from closedloop.wording import Units


class StageOutline(Model):
    """One stage's dose, pace, pulses and duration."""

    title: str
    doing: str
    fewest_pulses: int = 0
    most_pulses: int = 0
    """Each pulse of a pattern counts."""
    trials: tuple[int, int] = (0, 0)
    """The fewest and the most."""
    patterns: list[str] = []
    """In words."""
    intensity: tuple[float, float] | None = None
    """The lowest and the highest that it can come to."""
    unit: str = ""
    percent_mt: tuple[float, float] | None = None
    """If all its doses are stated so."""
    interval_s: tuple[float, float] | None = None
    """From one trial's first pulse to the next one's."""
    conditions: list[str] = []
    wait_s: float = 0.0
    """The longest that it waits for its time to come."""
    shortest_s: float
    longest_s: float
    """Without that wait, and what the gates, the driver and the operator add."""


class Outline(Model):
    """The whole study."""

    stages: list[StageOutline]
    most_pulses: int
    cut_short: bool
    """The budget may end it before its last stage does."""
    highest_intensity: float | None
    interval_s: float
    shortest_s: float
    longest_s: float
    gated: bool


def outline(config: Config) -> Outline:
    stages, budget = resolve(config), config.safety.max_pulses
    outlines: list[StageOutline] = []
    ends_s = [(0.0, 0.0)]
    for stage in stages:
        if stage.kind == "stimulation":
            own = _stimulating(stage, config, budget - sum(each.fewest_pulses for each in outlines))
        else:
            own = _waiting(stage, first=all(each.kind != stage.kind for each in stages[: stage.number - 1]))
        due_s = [end_s + (stage.after_s or 0.0) for end_s in ends_s[stage.after_stage]]
        soonest_s, latest_s = map(max, ends_s[-1], due_s)
        outlines.append(own.replace(wait_s=soonest_s - ends_s[-1][0], doing=own.doing + _after(stage)))
        ends_s.append((soonest_s + own.shortest_s, latest_s + own.longest_s))
    stimulations = [stage for stage in stages if stage.kind == "stimulation"]
    wanted = sum(_pulses(stage, registry.planner_of(stage).extent.most, most=True) for stage in stimulations)
    paces_s = [own.interval_s[0] for own in outlines if own.interval_s]
    return Outline(
        stages=outlines,
        most_pulses=min(budget, sum(own.most_pulses for own in outlines)),
        cut_short=wanted > budget,
        highest_intensity=max((own.intensity[1] for own in outlines if own.intensity), default=None),
        interval_s=min(paces_s, default=config.safety.min_interval_s),
        shortest_s=ends_s[-1][0],
        longest_s=ends_s[-1][1],
        gated=bool(config.gates),
    )


def units_of(stages: Sequence[ResolvedStage], intensity_unit: str) -> Units:
    return Units(intensity_unit, {stage.number: registry.response_unit(stage) for stage in stages})


def stated_unit(config: Config) -> str:
    """The first that a dose states, else that of the earlier session, or an empty string."""
    stages = [stage for stage in resolve(config) if stage.kind == "stimulation"]
    units = [registry.planner_of(stage).unit(each) for stage in stages for each in stage.variants]
    return next(filter(None, units), config.earlier.found.unit if config.earlier.found else "")


def inherited_dose_tables(config: Config) -> list[str]:
    """The protocol's own tables from which some stage takes its intensity."""
    tables = []
    for stage in (variant for each in resolve(config) if each.kind == "stimulation" for variant in each.variants):
        planner = registry.planner_of(stage)
        from_results = not planner.own_intensities and (stage.place_source or stage.threshold_source)
        if not from_results and f"{planner.dose_table}.intensity" not in stage.own:
            tables.append(planner.dose_table)
    return list(dict.fromkeys(tables))


def _waiting(stage: ResolvedStage, first: bool) -> StageOutline:
    if stage.kind == "calibration" and first and stage.calibration.file:
        return StageOutline(title=stage.title, doing=f"taken from {stage.calibration.file}", shortest_s=0, longest_s=0)
    duration_s = stage.duration_s or stage.calibration.duration_s
    return StageOutline(title=stage.title, doing="no pulses", shortest_s=duration_s, longest_s=duration_s)


def _stimulating(stage: ResolvedStage, config: Config, left: int) -> StageOutline:
    planner, results, limits = registry.planner_of(stage), Results(), config.safety
    results.add(known_before(config))
    extent = planner.extent
    fewest = min(extent.fewest, _fitting(stage, left, most=False))
    most = min(left if extent.repeats_rejected else extent.most, _fitting(stage, left, most=True))
    doses = [dose for each in stage.variants for dose in _doses(each, planner.intensities(each, results), results)]
    doses = [(limits.max_intensity or dose) if math.isinf(dose) else dose for dose in doses]  # the operator's choice
    in_percent = not planner.orders and all(
        each.threshold_source and not each.pattern.intensity for each in stage.variants
    )
    percents = [percent for each in stage.variants for percent in each.pattern_percents_mt or (0.0,)]
    waits_s = [(least_s := _period_s(each, limits), least_s + each.timing.jitter_s) for each in stage.variants]
    earlier_unit = config.earlier.found.unit if config.earlier.found else ""
    unit = next(filter(None, map(planner.unit, stage.variants)), earlier_unit)
    mean_s = sum(map(sum, waits_s)) / (2 * len(waits_s))
    return StageOutline(
        title=stage.title,
        doing=_doing(stage, planner.doing),
        fewest_pulses=_pulses(stage, fewest, most=False),
        most_pulses=min(left, _pulses(stage, most, most=True)),
        trials=(fewest, most),
        patterns=list(dict.fromkeys(filter(None, (pattern_in_words(each, unit) for each in stage.variants)))),
        intensity=(min(doses), max(doses)),
        unit=unit,
        percent_mt=(min(percents), max(percents)) if in_percent else None,
        interval_s=(min(low_s for low_s, _ in waits_s), max(high_s for _, high_s in waits_s)),
        conditions=[each.condition for each in stage.conditions],
        shortest_s=fewest * mean_s + extent.breaks_s,
        longest_s=most * mean_s + extent.breaks_s,
    )


def _pulses(stage: ResolvedStage, trials: int, *, most: bool) -> int:
    """Each condition comes once in a round, so only the last round is in doubt."""
    sizes = sorted((each.pattern.pulses for each in stage.variants), reverse=most)
    rounds, more = divmod(trials, len(sizes))
    return rounds * sum(sizes) + sum(sizes[:more])


def _fitting(stage: ResolvedStage, pulses: int, *, most: bool) -> int:
    """The trials that so many pulses are enough for."""
    sizes = sorted((each.pattern.pulses for each in stage.variants), reverse=not most)
    rounds, more = divmod(pulses, sum(sizes))
    return rounds * len(sizes) + sum(total <= more for total in accumulate(sizes))


def _doses(stage: ResolvedStage, test: tuple[float, float], results: Results) -> tuple[float, float]:
    """The lowest and the highest of all its pulses, from those of the test pulse."""
    if stage.pattern.pulses == 1 or math.isinf(test[1]):
        return test
    weakest = results.pattern(stage, Target(intensity=test[0]))
    lowest = min(each.intensity for each in weakest.targets) if weakest else test[0]
    return lowest, results.highest_in_pattern(stage, test[1])


def _period_s(stage: ResolvedStage, limits: Limits) -> float:
    offsets_s, least_s = stage.pattern.offsets_s, shortest_interval_s(stage, limits)
    if len(offsets_s) == 1:
        return least_s
    pattern = Pattern(offsets_s=offsets_s, targets=(Target(),) * len(offsets_s))
    return round(pattern.duration_s + max(least_s, rest_after_s(limits, pattern)), 6)


def _doing(stage: ResolvedStage, planned: str) -> str:
    gates, measures = (", ".join(name.rpartition(":")[2] for name in names) for names in (stage.when, stage.measure))
    parts = [planned, gates and f"gated on {gates}", measures and f"measuring {measures}"]
    parts += [
        f"{len(stage.conditions)} conditions" * bool(stage.conditions),
        f"{100 * stage.sham:.3g}% sham" * bool(stage.sham),
    ]
    return "; ".join(filter(None, parts))


def _after(stage: ResolvedStage) -> str:
    if not stage.after_s:
        return ""
    time = f"{stage.after_s:g} s" if stage.after_s < 120 else f"{stage.after_s / 60:.3g} min"
    return f"; begins {time} after stage {stage.after_stage}"
