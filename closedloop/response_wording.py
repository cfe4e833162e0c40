"""The responses by stage and condition, as rows and as lines of text."""

from collections.abc import Iterator, Sequence

from closedloop.core.records import Summary
from closedloop.core.responses import Comparison, Responses, StageSummary

_MOST_LINES = 16


def number(value: float | None) -> str:
    return "n/a" if value is None else f"{value:.0f}" if abs(value) >= 100 else f"{value:#.3g}".rstrip(".")


def between(interval: tuple[float, float] | None) -> str:
    return f"{number(interval[0])} to {number(interval[1])}" if interval else "n/a"


def stage_name(stage: StageSummary) -> str:
    return f"stage {stage.number} ({stage.name})" + f", take {stage.take}" * (stage.take > 1)


def all_takes(summary: Summary) -> list[StageSummary]:
    return sorted([*summary.earlier_takes, *summary.stages], key=lambda stage: (stage.number, stage.take))


def parts_of(stage: StageSummary) -> Iterator[Responses]:
    """Its conditions and groups, each with a name that is unique in the stage."""
    yield from stage.groups
    for condition in stage.conditions:
        yield condition
        yield from (group.replace(name=f"{condition.name}, {group.name}") for group in condition.groups)


def describe_stages(summary: Summary) -> list[str]:
    lines = []
    for stage in (each for each in all_takes(summary) if each.pulses and each.measure):
        lines.append(f"{stage_name(stage)}, {stage.measure}: {_responses(stage, stage.unit)}")
        lines += _shortened([f"  {part.name}: {_responses(part, stage.unit)}" for part in parts_of(stage)])
    lines += [f"{stage_name(stage)} was skipped" for stage in all_takes(summary) if stage.outcome == "skipped"]
    return lines + _shortened([_comparison(each) for each in summary.comparisons])


def _responses(part: Responses, unit: str) -> str:
    counted = f"{part.count} {'sham ' * part.sham}responses of {part.pulses} pulses"
    if part.median is None:
        return counted
    median = f"{number(part.median)} {unit}".strip()
    spread = "" if part.sd is None else f", SD {number(part.sd)}"
    return f"median {median}{_interval(part.interval)}, mean {number(part.mean)}{spread}; {counted}"


def _comparison(each: Comparison) -> str:
    if each.ratio is None:
        difference = f"{number(each.difference)}{_interval(each.difference_interval)}"
        return f"{each.of} - {each.to}: difference {difference}; no ratio is given, since the second could be zero"
    return (
        f"{each.of} / {each.to}: ratio {number(each.ratio)}{_interval(each.interval) or ' (too few for an interval)'}"
    )


def _interval(interval: tuple[float, float] | None) -> str:
    return f" (95% interval {between(interval)})" if interval else ""


def _shortened(lines: Sequence[str]) -> list[str]:
    if len(lines) <= 2 * _MOST_LINES:
        return list(lines)
    return [*lines[:_MOST_LINES], f"  and {len(lines) - _MOST_LINES} more, which the report and --json list"]
