"""The responses by stage and condition, and which of them are compared."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

from closedloop.core.course import Course
from closedloop.core.plugins import short_name
from closedloop.core.records import StageResult, Summary, Trial
from closedloop.core.responses import Comparison, ConditionSummary, Responses, StageSummary
from closedloop.measures.base import BaseMeasure
from closedloop.protocol.registry import gates_of, measures_of, planner_of
from closedloop.stages.resolved import ResolvedStage, stage_label
from closedloop.stages.statistics import compare, describe_responses

_ALL_PAIRS_UP_TO = 8


@dataclass(frozen=True)
class _Row:
    """Trials that can be one side of a comparison."""

    stage: int
    condition: str
    group: str
    responses: Responses
    settings: ResolvedStage

    @property
    def is_single(self) -> bool:
        return self.settings.pattern.pulses == 1 and self.settings.pattern.nerve_s is None


def with_responses(
    summary: Summary, trials: Sequence[Trial], stages: Sequence[ResolvedStage], course: Course
) -> Summary:
    """The summary with its `stages` and `comparisons`."""
    summaries: list[StageSummary] = []
    earlier: list[StageSummary] = []
    for stage in stages:
        takes = []
        for take in range(1, max(1, course.takes(stage.number)) + 1):
            given = [trial for trial in trials if trial.given and (trial.stage, trial.take) == (stage.number, take)]
            measure, outcome = _measure(stage, given), course.outcomes.get((stage.number, take), "not begun")
            takes.append(_stage(stage, given, measure, summary.rescored).replace(take=take, outcome=outcome))
        summaries.append(takes.pop())
        earlier += takes
    comparisons = [each for rows in _alike(summaries, stages) for each in _compared(rows)]
    return summary.replace(stages=summaries, earlier_takes=earlier, comparisons=comparisons)


def ratios_to_single(summary: Summary, stages: Sequence[ResolvedStage]) -> list[Comparison]:
    """Those of the summary's comparisons that set a pattern against its single pulse."""
    pairs = [(row, _single_for(row, rows)) for rows in _alike(summary.stages, stages) for row in rows]
    return [compare(row.responses, single.responses) for row, single in pairs if single]


def _alike(summaries: Sequence[StageSummary], stages: Sequence[ResolvedStage]) -> list[list[_Row]]:
    """The rows that have responses, by what those mean."""
    alike: dict[object, list[_Row]] = {}
    for summary, stage in zip(summaries, stages, strict=False):
        measures = measures_of(stage) if summary.measure else []
        if measure := next((each for each in measures if short_name(each.name) == summary.measure), None):
            planner = planner_of(stage)
            # A stage that steers has no one target, so its median says little about another's.
            if planner.compares_conditions and not (planner.steered or planner.finds):
                rows = [row for row in _rows(summary, stage) if row.responses.count]
                alike.setdefault((measure.name, measure.scale), []).extend(rows)
    return list(alike.values())


def findings(results: Iterable[StageResult]) -> list[StageResult]:
    return [each for each in results if each.stage and (each.best or each.threshold or each.map)]


def _measure(stage: ResolvedStage, given: Sequence[Trial]) -> BaseMeasure | None:
    """The first, unless it was optional and left out."""
    measures = measures_of(stage) if stage.kind == "stimulation" else []
    filled = {key for trial in given for key, value in trial.values.items() if value is not None}
    return next((each for each in measures if not stage.optional or filled & set(each.columns)), None)


def _stage(
    stage: ResolvedStage, given: Sequence[Trial], measure: BaseMeasure | None, rescored: Mapping[str, float]
) -> StageSummary:
    def part(name: str, trials: Sequence[Trial]) -> ConditionSummary:
        groups = [_responses(label, own, rescored) for label, own in grouped(stage, trials).items()]
        return ConditionSummary(**dict(_responses(name, trials, rescored)), groups=groups if len(groups) > 1 else [])

    return StageSummary(
        **dict(part(stage.title, given)),
        number=stage.number,
        measure=short_name(measure.name) if measure else "",
        unit=measure.unit if measure else "",
        conditions=[
            part(each.condition, [trial for trial in given if trial.condition == each.condition])
            for each in stage.conditions
        ],
    )


def _responses(name: str, given: Sequence[Trial], rescored: Mapping[str, float]) -> Responses:
    real = [trial for trial in given if not trial.values.get("sham")]
    values = [
        rescored.get(str(trial.attempt), trial.response)
        for trial in real or given
        if trial.accepted and trial.response is not None
    ]
    return describe_responses(name, values).replace(
        pulses=sum(each.pulses for each in given), sham=bool(given) and not real
    )


def grouped(stage: ResolvedStage, trials: Sequence[Trial]) -> dict[str, list[Trial]]:
    """By the gates' conditions in the protocol's order, and the shams after the real pulses."""
    gates = gates_of(stage) if trials and "phase_deg" not in stage.steered else []
    listed = [[own for each in gate.stage.variants for own in gate.conditions(each)] for gate in gates]

    def order(trial: Trial) -> tuple[object, ...]:
        ranks = [
            next((own.index(trial.values[key]) for key in gate.columns if trial.values.get(key, ()) in own), len(own))
            for gate, own in zip(gates, listed, strict=True)
        ]
        return bool(trial.values.get("sham")), ranks, [gate.label(trial) for gate in gates]

    groups: dict[str, list[Trial]] = {}
    # A pulse that was in flight when the daemon died has no values, so nothing says which group it was in.
    for trial in sorted((trial for trial in trials if trial.values), key=order):
        words = [*(gate.label(trial) for gate in gates), "sham" * bool(trial.values.get("sham"))]
        groups.setdefault(", ".join(filter(None, words)) or "real", []).append(trial)
    return groups


def _compared(rows: Sequence[_Row]) -> Iterator[Comparison]:
    """Every pair of a few rows. Of many: each against its stage's first, its like in an earlier stage and its single.

    The later row is set against the earlier, but a pattern always against the single pulse.
    """
    firsts = {row.stage: row for row in reversed(rows)}
    singles = {id(row): _single_for(row, rows) for row in rows}
    for to, of in combinations(rows, 2):
        if to.stage == of.stage:
            related = to is firsts[to.stage] or to.condition == of.condition
        else:
            related = (to.condition, to.group) == (of.condition, of.group)
        if singles[id(to)] is of or (to.stage == of.stage and of.is_single and not to.is_single):
            to, of = of, to
        if related or singles[id(of)] is to or len(rows) <= _ALL_PAIRS_UP_TO:
            yield compare(of.responses, to.responses)


def _single_for(row: _Row, rows: Sequence[_Row]) -> _Row | None:
    """The single pulse that is most like a pattern's test pulse. One in another stage must have its very target."""

    def distance(other: _Row) -> tuple[bool, int, bool, bool]:
        differs = other.settings.target != row.settings.target
        return differs, abs(other.stage - row.stage), other.group != row.group, other.responses.sham

    if row.is_single:
        return None
    singles = [each for each in rows if each.is_single and (row.responses.sham or not each.responses.sham)]
    return min(
        (each for each in singles if each.stage == row.stage or not distance(each)[0]), key=distance, default=None
    )


def _rows(stage: StageSummary, resolved: ResolvedStage) -> Iterator[_Row]:
    for part, settings in zip(stage.conditions or [stage], resolved.variants, strict=False):
        condition = part.name if stage.conditions else ""
        for each in part.groups or [part]:
            group = each.name if part.groups else "sham" * part.sham
            name = ", ".join(filter(None, [stage_label(stage.number, stage.name), condition, group]))
            yield _Row(stage.number, condition, group, each.replace(name=name), settings)
