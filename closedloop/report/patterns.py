"""Pairs, bursts and trains: in words, pulse by pulse, and against the single pulse."""

import numpy as np

from closedloop.core.records import Trial
from closedloop.core.responses import Comparison
from closedloop.engine.tabulate import ratios_to_single
from closedloop.report import plot
from closedloop.report.evoked import stage_of
from closedloop.report.page import Section, Table
from closedloop.report.plot import Figure
from closedloop.response_wording import between, number
from closedloop.session.reader import Session
from closedloop.session.stimuli import is_patterned, stimuli_of
from closedloop.stages.prose import pattern_in_words
from closedloop.stages.resolved import ResolvedStage
from closedloop.wording import Finding

_MOST_DRAWN = 6
_LOOKS = {
    "pulse": ("single or test pulse", plot.BLUE, "circle"),
    "conditioning": ("other pulse", plot.ORANGE, "x"),
    "nerve": ("nerve stimulus", plot.GREEN, "triangle-up"),
}


def ratios(session: Session) -> list[Finding]:
    """Each pattern's median response over that of its single pulse."""
    return [
        Finding(f"{each.of} / {_short(each)}", number(each.ratio), _interval(each), True)
        for each in ratios_to_single(session.summary, session.stages)
    ]


def pattern_sentences(session: Session, stage: ResolvedStage) -> list[str]:
    """For each of its conditions that gave more than single pulses."""
    sentences, given = [], {trial.condition for trial in session.given_in(stage.number)}
    for each in stage.variants:
        words, pattern = pattern_in_words(each, session.header.device.intensity_unit), each.pattern
        if not words or (stage.conditions and each.condition not in given):
            continue
        name = f"the condition {each.condition}" if each.condition else f"stage {stage.number}"
        sentences.append(f"Each trial of {name} had {words}.")
        if pattern.pulses > 1 and each.measure:
            sentences.append(f"Responses were timed from pulse {pattern.test_place + 1}, the test pulse.")
        if pattern.pulses > 1 and "phase" in each.when:
            aimed = f"pulse {pattern.test_place + 1}" if pattern.aimed_s else "the first pulse"
            sentences.append(f"The phase was aimed at, and estimated for, {aimed}.")
        if any(any(pattern.each(name)) for name in ("shift_x_mm", "shift_y_mm", "turn_deg")):
            sentences.append(_moves(each))
    return sentences


def section(session: Session) -> Section:
    given = [trial for trial in session.trials if trial.given]
    if not any(map(is_patterned, given)):
        return Section("Patterns")
    paragraphs = [
        f"S{stage.label[1:]}: {' '.join(sentences)}"
        for stage in session.stages
        if session.given_in(stage.number) and (sentences := pattern_sentences(session, stage))
    ]
    paragraphs.append("Within a pattern, the times are as they were commanded.")
    unit = session.header.device.intensity_unit
    examples = {stage_of(trial, session.stages).label: trial for trial in given if is_patterned(trial)}
    shapes = [(name, _dots([trial], trial.onset, 1e3, 12)) for name, trial in list(examples.items())[:_MOST_DRAWN]]
    axes = {f"yaxis{row + 1 if row else ''}": {"rangemode": "tozero"} for row in range(len(shapes))}
    figures = {
        f"The last trial of each{f' of the first {_MOST_DRAWN}' * (len(examples) > _MOST_DRAWN)} pattern, in {unit}.": (
            plot.stacked(shapes, "time from the test pulse, ms", showlegend=False, **axes)
        ),
        "Every pulse of the session.": plot.figure(
            _dots(given, 0.0, 1.0, 8), "time, s", f"intensity, {unit}", yaxis={"rangemode": "tozero"}
        ),
        "Each pattern's median response over the single pulse's, with its 95% interval.": _ratio_figure(session),
    }
    return Section("Patterns", paragraphs, figures, [_each_stimulus(given, unit)])


def _moves(stage: ResolvedStage) -> str:
    names = {"shift_x_mm": "mm to the right", "shift_y_mm": "mm to the front", "turn_deg": "degrees"}
    moves = [
        f"{', '.join(f'{value:g}' for value in values)} {words}"
        for name, words in names.items()
        if any(values := stage.pattern.each(name))
    ]
    return f"From the test pulse's target, the pulses were moved by {'; '.join(moves)}."


def _short(comparison: Comparison) -> str:
    """The single pulse's name, without the stage if that is the pattern's."""
    stage = comparison.of.partition(", ")[0]
    return comparison.to.removeprefix(f"{stage}, ")


def _interval(comparison: Comparison) -> str:
    if comparison.ratio is None:
        return "the single pulse's median could be zero"
    return f"95%: {between(comparison.interval)}" if comparison.interval else "too few responses for an interval"


def _dots(trials: list[Trial], zero_s: float, per_s: float, size: int) -> list[plot.Trace]:
    """A nerve stimulus has no known strength, and sits on the axis."""
    stimuli, traces = [each for trial in trials for each in stimuli_of(trial)], []
    for role, (name, colour, symbol) in _LOOKS.items():
        if own := [each for each in stimuli if each.role == role]:
            x = [round(per_s * (each.onset - zero_s), 4) for each in own]
            y = [each.target.intensity if each.target else 0.0 for each in own]
            traces.append(plot.dots(x, y, name, colour, size, symbol, cliponaxis=False))
    return traces


def _ratio_figure(session: Session) -> Figure | None:
    found = [each for each in ratios_to_single(session.summary, session.stages) if each.ratio is not None]
    if len(found) < 2:
        return None
    values = np.array([each.ratio for each in found], float)
    ends = np.array([each.interval or (np.nan, np.nan) for each in found])
    bars = {"array": ends[:, 1] - values, "arrayminus": values - ends[:, 0], "color": plot.VERMILION}
    names = [plot.text(each.of) for each in found]
    traces = [
        plot.line(names, np.ones(len(names)), colour=plot.GREY, width=1, dash="dot"),
        plot.dots(names, values, "", plot.VERMILION, 14, "diamond", error_y=bars),
    ]
    return plot.figure(traces, y="ratio to the single pulse", xaxis=plot.NAMES | {"type": "category"}, meta="wide")


def _each_stimulus(given: list[Trial], unit: str) -> Table:
    rows = [
        [
            *(trial.attempt, trial.stage, trial.condition, f"{each.onset:.4f}"),
            f"{each.number} of {trial.pulses}" + ", test" * (each.role == "pulse" and trial.pulses > 1)
            if each.target
            else "nerve",
            *(f"{each.target.intensity:.4g}" if each.target else "", trial.status),
        ]
        for trial in given
        for each in stimuli_of(trial)
    ]
    columns = ["attempt", "stage", "condition", "time, s", "pulse", f"intensity, {unit}", "status"]
    return Table(columns, rows, f"Each of the {sum(trial.pulses for trial in given)} pulses")
