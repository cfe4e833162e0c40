"""What a protocol will do, as far as that is known before it runs."""

import math

from closedloop.core.limits import TRAIN_INTERVAL_S
from closedloop.core.model import Model
from closedloop.core.protocol import Config, Stage


class StageOutline(Model):
    title: str
    doing: str
    fewest_pulses: int = 0
    most_pulses: int = 0
    intensity: tuple[float, float] | None = None
    shortest_s: float
    longest_s: float
    """Without what the gates, the driver and the operator add."""


class Outline(Model):
    stages: list[StageOutline]
    most_pulses: int
    cut_short: bool
    """The budget may end it before its last stage does."""
    highest_intensity: float | None
    interval_s: float
    shortest_s: float
    longest_s: float
    gated: bool


def shortest_interval_s(config: Config) -> float:
    """The pace of the protocol alone. A driver may be slower."""
    limits = config.safety
    return max(config.timing.interval_s or 0, limits.min_interval_s, TRAIN_INTERVAL_S * (not limits.allows_trains))


def outline(config: Config) -> Outline:
    interval_s = shortest_interval_s(config)
    stages: list[StageOutline] = []
    fewest = most = wanted = 0
    for stage in config.stages:
        if stage.kind != "stimulation":
            stages.append(
                _waiting(stage, config, first=all(own.kind != stage.kind for own in config.stages[: len(stages)]))
            )
            continue
        low, high = _pulses(stage, config)
        wanted += high
        high = config.safety.max_pulses if _repeats_rejected(stage, config) else high
        low, high = min(low, config.safety.max_pulses - fewest), min(high, config.safety.max_pulses - fewest)
        fewest, most = fewest + low, min(config.safety.max_pulses, most + high)
        breaks_s = (config.map.blocks - 1) * config.map.break_s * (stage.where == "map")
        stages.append(
            StageOutline(
                title=stage.title,
                doing=_doing(stage, config),
                fewest_pulses=low,
                most_pulses=high,
                intensity=config.intensity_span(stage),
                shortest_s=low * (interval_s + config.timing.jitter_s / 2) + breaks_s,
                longest_s=high * (interval_s + config.timing.jitter_s / 2) + breaks_s,
            )
        )
    return Outline(
        stages=stages,
        most_pulses=most,
        cut_short=wanted > config.safety.max_pulses,
        highest_intensity=max((own.intensity[1] for own in stages if own.intensity), default=None),
        interval_s=interval_s,
        shortest_s=sum(own.shortest_s for own in stages),
        longest_s=sum(own.longest_s for own in stages),
        gated=bool(config.gates),
    )


def _waiting(stage: Stage, config: Config, first: bool) -> StageOutline:
    if stage.kind == "calibration" and first and config.calibration.file:
        return StageOutline(title=stage.title, doing=f"taken from {config.calibration.file}", shortest_s=0, longest_s=0)
    duration_s = stage.duration_s or config.calibration.duration_s
    return StageOutline(title=stage.title, doing="no pulses", shortest_s=duration_s, longest_s=duration_s)


def _pulses(stage: Stage, config: Config) -> tuple[int, int]:
    search, grid = config.search, config.map
    if stage.where == "search":
        return search.min_pulses, search.max_pulses
    if stage.where == "threshold":
        return min(config.threshold.min_pulses, config.threshold.max_pulses), config.threshold.max_pulses
    count = stage.pulses or grid.blocks * (math.ceil(360 / grid.step_deg) * grid.repeats + grid.lead_in)
    return count, count


def _repeats_rejected(stage: Stage, config: Config) -> bool:
    """Then only the budget is sure to end it."""
    return {"search": config.search.count == "accepted", "map": config.map.repeat_rejected}.get(stage.where, False)


def _unit_of_highest(config: Config) -> str:
    stage = max(config.stimulations, key=lambda each: config.intensity_span(each)[1])
    return getattr(config, config.dose_table(stage)).unit or "in the driver's unit"


def _doing(stage: Stage, config: Config) -> str:
    where = {
        "fixed": "at the target",
        "map": "in shuffled orientations",
        "search": f"searching {', '.join(config.search.parameters)}",
        "best": "at the search's estimate",
        "threshold": "in a staircase",
    }
    parts = [where[stage.where], *[f"gated on {', '.join(stage.when)}"] * bool(stage.when)]
    parts += [f"measuring {', '.join(stage.measure)}"] * bool(stage.measure)
    return "; ".join(parts + [f"{100 * stage.sham:.3g}% sham"] * bool(stage.sham))


def describe_outline(config: Config, whole: Outline) -> list[str]:
    lines = [f"{config.name} is valid"]
    for number, stage in enumerate(whole.stages, 1):
        pulses = (
            f"{_span(stage.fewest_pulses, stage.most_pulses)} pulses at intensity {_span(*stage.intensity)}, "
            if stage.intensity
            else ""
        )
        lines.append(f"{number}. {stage.title}: {pulses}{stage.doing}; {_duration(stage.shortest_s, stage.longest_s)}")
    if whole.highest_intensity is not None:
        threshold = config.safety.motor_threshold
        share = f" ({whole.highest_intensity / threshold:.0%} of the motor threshold)" if threshold else ""
        lines.append(f"at most {whole.most_pulses} pulses, at least {whole.interval_s:g} s apart")
        unit = _unit_of_highest(config)
        lines.append(f"highest intensity: {whole.highest_intensity:g} {unit}{share}")
    lines.append(
        f"duration: {_duration(whole.shortest_s, whole.longest_s)}{', and the waits for its gates' * whole.gated}"
    )
    return (
        lines
        + [f"safety.max_pulses ({config.safety.max_pulses}) may end it before its last stage does"] * whole.cut_short
    )


def _span(low: float, high: float) -> str:
    return f"{low:g}" if low == high else f"{low:g} to {high:g}"


def _duration(shortest_s: float, longest_s: float) -> str:
    if longest_s < 180:
        return f"{_span(round(shortest_s), round(longest_s))} s"
    return f"{_span(round(shortest_s / 60, 1), round(longest_s / 60, 1))} min"
