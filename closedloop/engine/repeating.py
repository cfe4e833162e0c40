"""The stage that waits while another is repeated, and the doses that the repeat may lead to."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass

from closedloop.engine.stage import StageRun
from closedloop.engine.stimulating import Stimulating
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results


@dataclass(frozen=True)
class SetAside:
    """A stage that waits while another is repeated."""

    run: StageRun
    basis: object
    paused: bool
    doubts: dict[str, str]
    """Those that it was holding for."""


def basis_of(stage: ResolvedStage, results: Results) -> object:
    """The results that its targets come from."""
    return [(results.place(variant), results.threshold(variant)) for variant in stage.variants]


def highest_after(number: int, runs: Iterable[Stimulating], results: Results) -> float:
    """The highest intensity that those stages can come to, whatever stage `number` finds this time."""
    unknown = copy(results)
    unknown.by_stage = {stage: result for stage, result in results.by_stage.items() if stage != number}
    spans = [run.planning.planner.intensities(each, unknown) for run in runs for each in run.stage.variants]
    return max((high for _, high in spans), default=0.0)
