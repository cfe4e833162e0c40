"""From the names in `when`, `where` and `measure` to their components."""

from functools import cache
from importlib import import_module
from importlib.metadata import entry_points
from typing import Any, Literal

from closedloop.core.plugins import not_among
from closedloop.gates.base import BaseGate
from closedloop.measures.base import BaseMeasure
from closedloop.planners.base import BasePlanner
from closedloop.stages.component import Component
from closedloop.stages.resolved import ResolvedStage

Group = Literal["gates", "planners", "measures"]
# Each is `module:Class`, as a lab names its own. The one with no name stands for any class of a lab's.
BUILT_IN: dict[Group, dict[str, str]] = {
    "gates": {
        "phase": "closedloop.gates.phase.gate:PhaseGate",
        "iplv": "closedloop.gates.iplv.gate:IplvGate",
        "power": "closedloop.gates.power.gate:PowerGate",
        "erd": "closedloop.gates.erd.gate:ErdGate",
        "on_target": "closedloop.gates.on_target.gate:OnTargetGate",
        "clean": "closedloop.gates.clean:CleanGate",
        "": "closedloop.gates.custom:CustomGate",
    },
    "planners": {
        "fixed": "closedloop.planners.fixed:FixedPlanner",
        "best": "closedloop.planners.fixed:BestPlanner",
        "map": "closedloop.planners.map.planner:MapPlanner",
        "search": "closedloop.planners.search.planner:SearchPlanner",
        "threshold": "closedloop.planners.threshold.planner:ThresholdPlanner",
        "recruitment": "closedloop.planners.recruitment.planner:RecruitmentPlanner",
        "manual": "closedloop.planners.manual.planner:ManualPlanner",
        "": "closedloop.planners.custom:CustomPlanner",
    },
    "measures": {
        "tep": "closedloop.measures.tep.measure:TepMeasure",
        "mep": "closedloop.measures.mep.measure:MepMeasure",
        "": "closedloop.measures.custom:CustomMeasure",
    },
}


@cache
def _class(group: Group, name: str) -> Any:
    module, _, attribute = BUILT_IN[group].get(name, BUILT_IN[group][""]).partition(":")
    return getattr(import_module(module), attribute)


def gates_of(stage: ResolvedStage) -> list[BaseGate]:
    """In the order in which they are asked."""
    return sorted((_class("gates", name)(name, stage) for name in stage.when), key=lambda gate: gate.order)


def watchers_of(stage: ResolvedStage) -> list[BaseGate]:
    """The gates that only describe its pulses."""
    names = [name for name in BUILT_IN["gates"] if name and name not in stage.when and stage.kind != "rest"]
    return [_class("gates", name)(name, stage) for name in names if _class("gates", name).watches(stage)]


def learners_of(stage: ResolvedStage) -> list[BaseGate]:
    """Its gates and watchers that are fitted to a calibration."""
    return [gate for gate in (*gates_of(stage), *watchers_of(stage)) if gate.needs_calibration]


def planner_of(stage: ResolvedStage) -> BasePlanner:
    planner: BasePlanner = _class("planners", stage.where)(stage.where, stage)
    return planner


def measures_of(stage: ResolvedStage) -> list[BaseMeasure]:
    return [_class("measures", name)(name, stage) for name in stage.measure]


def components_of(stage: ResolvedStage) -> list[Component]:
    """Planner, gates and measures. Only a stimulation has any."""
    return [planner_of(stage), *gates_of(stage), *measures_of(stage)] if stage.kind == "stimulation" else []


def group_of(component: Component) -> Group:
    return (
        "gates" if isinstance(component, BaseGate) else "planners" if isinstance(component, BasePlanner) else "measures"
    )


def check_name(group: Group, name: str) -> None:
    """Refuse a name that is neither built in, nor installed, nor of the form `file.py:Class`."""
    if name and (name in BUILT_IN[group] or ":" in name):
        return
    known = [*filter(None, BUILT_IN[group]), *sorted(entry_points(group=f"closedloop.{group}").names)]
    if name not in known:
        raise not_among(group, name, known)


def load(component: Component) -> None:
    """Import a lab's code, if it stands for any."""
    check_name(group_of(component), component.name)
    component.load()


def response_unit(stage: ResolvedStage) -> str:
    """Of its trials' responses. It is empty if that depends on which optional measure finds its channels."""
    units = [measure.unit for measure in measures_of(stage)] if stage.kind == "stimulation" else []
    return units[0] if units and (not stage.optional or len(set(units)) == 1) else ""
