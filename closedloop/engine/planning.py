"""The slow path's second half: choose the planner that a stage asks for."""

from collections.abc import Callable

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.plugins import make_extension
from closedloop.core.protocol import GATES, MEASURES, Config, Stage
from closedloop.core.target import PARAMETERS, Target
from closedloop.engine.context import Context
from closedloop.safety.guard import target_refusal
from closedloop.search.bayesian import BayesianSearch
from closedloop.search.mapping import MapPlanner
from closedloop.search.plan import FixedPlanner, Planner
from closedloop.search.published import PublishedSearch
from closedloop.search.space import intensity_axis, make_space
from closedloop.search.staircase import Staircase

_FEW_TARGETS = 400
_TRANSIT_S = 0.003


def check_protocol(config: Config) -> None:
    """What can be refused with no rig at hand."""
    target, places = config.target.as_target(), {stage.where for stage in config.stimulations}
    searched = config.search.intensity if "search" in places and "intensity" in config.search.parameters else None
    intensities = [*(searched or ()), *((config.threshold.intensity or ()) if "threshold" in places else ())]
    if places & {"fixed", "map"} or ("search" in places and not searched):
        intensities.append(target.intensity)
    for intensity in intensities:
        if refusal := target_refusal(config.safety, target.replace(intensity=intensity)):
            raise InputError(f"the target is not allowed: safety: {refusal}")
    for stage in config.stimulations:
        for group, names, built_in in (("gates", stage.when, GATES), ("measures", stage.measure, MEASURES)):
            for name in sorted(set(names) - set(built_in)):
                make_extension(group, name, config.plugins.options, built_in)


def prepare_planner(
    stage: Stage, context: Context, rng: np.random.Generator
) -> tuple[Callable[[], Planner], list[Target]]:
    """Refuse now what the limits or the device would refuse later.

    Returns what makes the planner when the stage begins, and the stage's targets if they are known and few.
    """
    config, device = context.config, context.device
    _check_steering(stage, context)
    _check_timing(stage, context)
    target = config.target.as_target()
    if stage.where == "threshold":
        levels = _threshold_levels(context)
        return lambda: _staircase(context, levels), []
    if stage.where == "best":
        return lambda: FixedPlanner(
            _best(context), stage.pulses or 1, context.best.phase_deg if context.best else None
        ), []
    if stage.where == "search" and config.search.method == "bayesian":
        space = make_space(config, device, context.pacing.target_refusal)
        points = np.flatnonzero(space.allowed).tolist() if space.allowed.sum() <= _FEW_TARGETS else []
        return lambda: BayesianSearch(space, device, config.search, rng), [
            space.target(space.values(each)) for each in points
        ]
    search = config.search.replace(step_deg=device.coarse_step("orientation_deg", config.search.step_deg))
    step_deg = {"search": search.step_deg, "map": config.map.step_deg}.get(stage.where, 0.0)
    targets = (
        [target.replace(orientation_deg=each) for each in np.arange(0, 360, step_deg).tolist()]
        if step_deg
        else [target]
    )
    _check_allowed(context, *targets)
    if stage.where == "search":
        return lambda: PublishedSearch(target, search, rng), targets
    if stage.where == "map":
        return lambda: MapPlanner(target, config.map, rng), targets
    return lambda: FixedPlanner(target, stage.pulses or 1), targets


def _check_timing(stage: Stage, context: Context) -> None:
    config, device = context.config, context.device
    if config.timing.interval_s and (reason := context.pacing.slower_than_asked(config)):
        raise InputError(f"timing.interval_s: {reason}")
    if device.handover_s and config.timing.lead_s < device.handover_s + _TRANSIT_S:
        raise InputError(
            f"the {device.name} driver needs a timing.lead_s of at least {device.handover_s + _TRANSIT_S:g}"
        )
    blind = config.onset.source == "driver"
    if device.timing_s > config.timing.precision_s and ("phase" in stage.when or (blind and stage.measure)):
        raise InputError(
            f"the {device.name} driver times a pulse only to {1e3 * device.timing_s:g} ms, and this protocol needs "
            f"{1e3 * config.timing.precision_s:g} ms (timing.precision_s); fire through a trigger box"
        )
    if blind and not device.confirms:
        raise InputError(f"the {device.name} driver cannot confirm a pulse, so onset.source must not be 'driver'")


def _check_steering(stage: Stage, context: Context) -> None:
    config, device = context.config, context.device
    if stage.sham and stage.sham_by == "driver" and not device.sham_coil:
        raise InputError(f"the {device.name} driver has no sham coil; set sham = 0, or see sham_by")
    for name in config.steered_by(stage):
        if name in PARAMETERS and name not in device.steers:
            raise InputError(f"a {stage.where} steers {name}, which the {device.name} driver cannot")


def _check_allowed(context: Context, *targets: Target) -> None:
    for target in targets:
        if refusal := context.pacing.target_refusal(target):
            raise InputError(f"the target is not allowed: {refusal}")


def _best(context: Context) -> Target:
    """The last search's estimate, or with none the protocol's target."""
    if context.best is None:
        return context.config.target.as_target()
    if not context.best.reliable:
        context.tell("warning", "this stage stimulates at an estimate that is not reliable")
    return context.device.on_grid(context.best)


def _threshold_levels(context: Context) -> Array:
    settings, target = context.config.threshold, context.config.target.as_target()
    span = settings.intensity or (0, 0)
    levels = intensity_axis("threshold", span, settings.step_intensity, settings.max_rise, context.device).values
    _check_allowed(context, *(target.replace(intensity=float(level)) for level in levels[[0, -1]]))
    return levels


def _staircase(context: Context, levels: Array) -> Staircase:
    """Away from its centre, the coil may not reach the highest levels."""
    target = _best(context)
    allowed = [not context.pacing.target_refusal(target.replace(intensity=float(level))) for level in levels[1:]]
    doubt = "the search before it was not reliable" if context.best and not context.best.reliable else ""
    return Staircase(target, levels[[True, *allowed]], doubt)
