"""The slow path's second half: choose the planner that a stage asks for."""

from collections.abc import Callable

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.errors import InputError
from closedloop.core.limits import TRAIN_INTERVAL_S, Limits
from closedloop.core.plugins import make_extension
from closedloop.core.protocol import GATES, MEASURES, Config, Stage
from closedloop.core.target import PARAMETERS, Target
from closedloop.engine.context import Context
from closedloop.engine.outline import shortest_interval_s
from closedloop.safety.guard import check_limits, pace_refusal, target_refusal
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
    check_safety(config)
    target = config.target.as_target()
    for stage in config.stimulations:
        for intensity in config.intensity_span(stage):
            refusal = target_refusal(config.safety, target.replace(intensity=intensity))
            if refusal := refusal or pace_refusal(config.safety, shortest_interval_s(config), intensity):
                raise InputError(f"the target is not allowed: safety: {refusal}")
    for stage in config.stimulations:
        for group, names, built_in in (("gates", stage.when, GATES), ("measures", stage.measure, MEASURES)):
            for name in sorted(set(names) - set(built_in)):
                make_extension(group, name, config.plugins.options, built_in)


def check_safety(config: Config) -> None:
    """Refuse a `[safety]` table that is unsafe or cannot act, and a train that it does not allow."""
    limits, interval_s = config.safety, config.timing.interval_s
    if config.model_fields_set >= set(Config.model_fields) - {"seed"}:
        limits = Limits(**dict(limits))  # a program has written out every default
    follows = any(stage.where == "threshold" for stage in config.stimulations[:-1])
    check_limits(limits, "safety", threshold_follows=follows)
    if interval_s is not None and interval_s < TRAIN_INTERVAL_S and not limits.allows_trains:
        raise InputError(
            f"timing.interval_s ({interval_s:g}) is below {TRAIN_INTERVAL_S:g} and makes a train, "
            "which needs safety.motor_threshold and safety.train_pause_s"
        )


def prepare_planner(
    stage: Stage, context: Context, rng: np.random.Generator
) -> tuple[Callable[[], Planner], list[Target]]:
    """Refuse now what the limits or the device would refuse later.

    Returns what makes the planner when the stage begins, and the stage's targets if they are known and few.
    """
    config, device = context.config, context.device
    _check_steering(stage, context)
    _check_unit(stage, context)
    check_timing(stage, context, config)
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


def _check_unit(stage: Stage, context: Context) -> None:
    config, device = context.config, context.device
    table = config.dose_table(stage)
    unit = getattr(config, table).unit
    if unit and "".join(unit.lower().split()) != "".join(device.intensity_unit.lower().split()):
        low, high = config.intensity_span(stage)
        dose = f"{low:g}" if low == high else f"{low:g} to {high:g}"
        raise InputError(
            f"{table}.intensity is {dose} {unit}, but the {device.name} driver's unit is {device.intensity_unit}; "
            f"set {table}.intensity to this person's dose in {device.intensity_unit}"
        )


def check_timing(stage: Stage, context: Context, config: Config) -> None:
    """Refuse a pace or a lead that the rig cannot keep. `config` may be one that the operator asks for."""
    device = context.device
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
    """The highest levels may be out of reach: away from the coil's centre, or after an earlier threshold."""
    target = _best(context)
    pacing = context.pacing
    allowed = [
        not (pacing.target_refusal(target.replace(intensity=level)) or pacing.dose_refusal(context.config, level))
        for level in levels[1:].tolist()
    ]
    doubt = "the search before it was not reliable" if context.best and not context.best.reliable else ""
    return Staircase(target, levels[[True, *allowed]], doubt)
