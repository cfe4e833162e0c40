"""The slow path's second half: choose the planner that a stage asks for."""

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.plugins import make_extension
from closedloop.core.protocol import GATES, MEASURES, Config, Stage
from closedloop.core.target import PARAMETERS, Target
from closedloop.engine.context import Context
from closedloop.safety.guard import target_refusal
from closedloop.search.mapping import MapPlanner
from closedloop.search.plan import FixedPlanner, Planner
from closedloop.search.published import PublishedSearch


def check_protocol(config: Config) -> None:
    """What can be refused with no rig at hand."""
    if config.stimulations and (refusal := target_refusal(config.safety, config.target.as_target())):
        raise InputError(f"the target is not allowed: safety: {refusal}")
    for stage in config.stimulations:
        for group, names, built_in in (("gates", stage.when, GATES), ("measures", stage.measure, MEASURES)):
            for name in sorted(set(names) - set(built_in)):
                make_extension(group, name, config.plugins.options, built_in)


def check_targets(stage: Stage, context: Context) -> None:
    """Refuse, before the session starts, what the limits or the device would refuse later."""
    if refusal := context.pacing.target_refusal(context.config.target.as_target()):
        raise InputError(f"the target is not allowed: {refusal}")
    if context.config.timing.interval_s and (reason := context.pacing.slower_than_asked(context.config)):
        raise InputError(f"timing.interval_s: {reason}")
    if stage.sham and stage.sham_by == "driver" and not context.device.sham_coil:
        raise InputError(f"the {context.device.name} driver has no sham coil; set sham = 0, or see sham_by")
    if stage.where in ("map", "search") and "orientation_deg" not in context.device.steers:
        raise InputError(f"a {stage.where} steers the orientation, which the {context.device.name} driver cannot")


def make_planner(stage: Stage, context: Context, rng: np.random.Generator) -> Planner:
    config = context.config
    target = config.target.as_target()
    if stage.where == "search":
        return PublishedSearch(target, config.search, rng)
    if stage.where == "map":
        return MapPlanner(target, config.map, rng)
    if stage.where == "best" and context.best:
        if not context.best.reliable:
            context.tell("warning", "this stage stimulates at an estimate that is not reliable")
        target = Target(**{name: getattr(context.best, name) for name in PARAMETERS})
    return FixedPlanner(target, stage.pulses or 1)
