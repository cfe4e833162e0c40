"""A protocol's outline as the table that `check` prints."""

from closedloop.coil_wording import describe_range
from closedloop.protocol.config import Config
from closedloop.protocol.outline import Outline, StageOutline
from closedloop.stages.prose import span
from closedloop.wording import describe_best, describe_threshold

_HEADER = ("stage", "dose", "pace", "pulses", "duration", "what it does")
_MOST_NAMED = 12


def describe_outline(config: Config, whole: Outline) -> list[str]:
    rows = [_HEADER, *(_row(number, stage) for number, stage in enumerate(whole.stages, 1))]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [f"{config.name} is valid", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
    for number, stage in enumerate(whole.stages, 1):
        if names := stage.conditions:
            more = f", and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
            lines.append(f"conditions of stage {number}: {', '.join(names[:_MOST_NAMED])}{more}")
        lines += [f"pattern in stage {number}: {words}" for words in stage.patterns]
    lines += _coil(config) + _person(config, whole)
    if whole.highest_intensity is not None:
        pace = "in trials that begin " * any(stage.patterns for stage in whole.stages)
        lines.append(f"at most {whole.most_pulses} pulses, {pace}at least {whole.interval_s:g} s apart")
        lines.append(f"highest intensity: {_highest(config, whole, whole.highest_intensity)}")
    waits = ", plus the waits for its gates" * whole.gated + ", plus the time to move the coil" * config.coil.by_hand
    lines.append(f"duration: {_duration(whole.shortest_s, whole.longest_s)}{waits}")
    if whole.cut_short:
        lines.append(
            f"safety.max_pulses ({config.safety.max_pulses}) may end the session before its last stage is complete"
        )
    return lines


def _coil(config: Config) -> list[str]:
    coil, navigator = config.coil, config.navigator
    if not coil.by_hand:
        return [f"navigator: {navigator.kind}"] * navigator.present
    if navigator.present:
        how = f"to within {coil.tolerance_mm:g} mm and {coil.tolerance_deg:g}° by the navigator {navigator.kind}"
    else:
        how = f"with no navigator, in steps of {coil.step_mm:g} mm and {coil.step_deg:g}° that the operator confirms"
        how += " (`simulate` has a virtual navigator)" * (not navigator.kind)
    return [f"coil: moved by hand, {how}{f'; {describe_range(coil.range_deg)}' * bool(coil.range_deg)}"]


def _person(config: Config, whole: Outline) -> list[str]:
    lines = [f"participant: {config.participant}"] * bool(config.participant)
    if found := config.earlier.found:
        lines.append(
            f"earlier session: {config.earlier.session}, of {found.started[:10]}{', simulated' * found.simulated}"
        )
        lines += [f"  target: {describe_best(found.best, found.unit)}"] if found.best else []
        lines += [f"  {describe_threshold(found.threshold, found.unit)}"] if found.threshold else []
        if found.threshold and (given := config.safety.motor_threshold) != found.threshold.intensity:
            lines.append(f"  safety.motor_threshold ({given:g}) is lower, and is used in its place")
        lines += [
            f"  dose of stage {number}: {span(*(round(each, 1) for each in stage.intensity))} {stage.unit}"
            for number, stage in enumerate(whole.stages, 1)
            if stage.intensity and stage.percent_mt
        ]
    return (
        lines
        + ["blind: consoles, logs and LSL streams do not show a trial's condition, its phase or whether it is sham"]
        * config.blind
    )


def _row(number: int, stage: StageOutline) -> tuple[str, ...]:
    dose = f"{span(*stage.intensity)} {stage.unit}".strip() if stage.intensity else ""
    trials = f" in {span(*stage.trials)} trials" * (stage.trials != (stage.fewest_pulses, stage.most_pulses))
    return (
        f"{number}. {stage.title}",
        f"{span(*stage.percent_mt)}% MT" if stage.percent_mt else dose,
        f"{span(*stage.interval_s)} s" if stage.interval_s else "",
        span(stage.fewest_pulses, stage.most_pulses) + trials if stage.intensity else "",
        _duration(stage.shortest_s, stage.longest_s),
        stage.doing,
    )


def _highest(config: Config, whole: Outline, intensity: float) -> str:
    unit = next((stage.unit for stage in whole.stages if stage.unit), "in the driver's unit")
    threshold, ceiling = config.safety.motor_threshold, config.safety.max_intensity
    share = f" ({intensity / threshold:.0%} of the motor threshold)" if threshold else ""
    top = next(stage for stage in whole.stages if stage.intensity and stage.intensity[1] == intensity)
    if top.percent_mt and not threshold:
        share = ", if the threshold is found at the top of its range"
        share += (
            f"; the session ends if the dose comes out above {ceiling:g}" if ceiling and intensity > ceiling else ""
        )
    return f"{intensity:g} {unit}{share}"


def _duration(shortest_s: float, longest_s: float) -> str:
    if longest_s < 180:
        return f"{span(round(shortest_s), round(longest_s))} s"
    return f"{span(round(shortest_s / 60, 1), round(longest_s / 60, 1))} min"
