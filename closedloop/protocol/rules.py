"""What a resolved stage must satisfy for its protocol to load at all."""

import math
from collections.abc import Iterable, Sequence

from closedloop.core.errors import InputError, suggest
from closedloop.core.limits import ONE_HZ_S
from closedloop.protocol import registry
from closedloop.protocol.declared import Declared
from closedloop.protocol.patterns import check_pattern_stage
from closedloop.stages.resolved import ResolvedStage
from closedloop.stages.results import Results

_SHORTEST_FIT_S = 5.0
_PER_TRIAL = ("timing.interval_s", "timing.jitter_s")
_ONE_FOR_THE_SESSION = ("calibration.file", "sources.forward")


def check_per_trial(keys: Iterable[str], stage: ResolvedStage) -> None:
    """A condition cannot change what was fitted for its stage, or the length of its epochs."""
    able = [*_PER_TRIAL, *(key for component in registry.components_of(stage) for key in component.per_trial)]
    for key in keys:
        if key not in able and (not key.startswith(("target.", "pattern.")) or key == "target.site"):
            raise InputError(
                f"{key} cannot differ between conditions; in this stage only the target, the pattern and "
                f"{', '.join(able)} can. Use a stage for each value"
            )


def check_stage(stage: ResolvedStage, earlier: Sequence[ResolvedStage], config: Declared) -> None:
    if key := next((key for key in _ONE_FOR_THE_SESSION if key in stage.own), ""):
        raise InputError(f"{key} holds for the whole session, so it cannot stand in a stage")
    if stage.onset.source == "marker" and not (stage.eeg.marker_stream and stage.onset.marker):
        raise InputError("onset.source = 'marker' needs eeg.marker_stream and onset.marker")
    if stage.kind != "stimulation":
        return
    check_pattern_stage(stage)
    _check_planner(stage)
    _check_interval(stage, config)
    if config.coil.by_hand and any(
        span and not span[0] <= 0 <= span[1] for span in (config.safety.x_mm, config.safety.y_mm)
    ):
        raise InputError(
            "with a coil that is moved by hand, safety.x_mm and safety.y_mm must include the starting pose, which is 0"
        )
    planner = registry.planner_of(stage)
    if planner.orders and math.isinf(planner.intensities(stage, Results())[1]) and not config.safety.max_intensity:
        raise InputError(
            "a manual stage needs a ceiling on the intensity: set safety.max_intensity or manual.max_intensity"
        )
    learners = [*registry.components_of(stage), *registry.watchers_of(stage)]
    if any(each.needs_calibration for each in learners) and all(each.kind != "calibration" for each in earlier):
        raise InputError("this stage learns from resting EEG, and needs a calibration before it")


def check_calibrations(stages: Sequence[ResolvedStage]) -> None:
    calibration = None
    for stage in stages:
        calibration = stage if stage.kind == "calibration" else calibration
        if calibration and registry.learners_of(stage):
            settings = calibration.calibration
            if settings.duration_s < _SHORTEST_FIT_S and not settings.file:
                raise calibration.error(f"the gates need a calibration.duration_s of at least {_SHORTEST_FIT_S:g}")


def _check_planner(stage: ResolvedStage) -> None:
    planner = registry.planner_of(stage)
    # A stored protocol may name a planner that is not installed here, so only what looks like a slip is refused now.
    if planner.is_plugin and (stage.pulses is None or suggest(stage.where, registry.BUILT_IN["planners"])):
        registry.check_name("planners", stage.where)
    if planner.counted != (stage.pulses is not None) and not planner.orders:
        raise InputError(f"a stimulation {planner.doing} {'needs' if planner.counted else 'does not take'} `pulses`")
    if not planner.counted and (stage.sham or (stage.optional and not planner.orders) or stage.condition):
        raise InputError("sham, optional and conditions are for a stage with a set number of `pulses`")
    if planner.uses_place == "always" and stage.place_source is None:
        raise InputError(
            f"a stage with where = {stage.where!r} needs a search before it, or a manual stage, or earlier.session"
        )
    if planner.uses_place == "never" and "target.place_from" in stage.own:
        raise InputError("target.place_from needs where = 'best'")
    if planner.own_intensities and (key := next(iter(stage.own & {"target.intensity", "target.percent_mt"}), "")):
        raise InputError(f"{key} has no effect here: {planner.dose_table}.intensity gives this stage's doses")
    if stage.target.percent_mt and not planner.own_intensities and stage.threshold_source is None:
        raise InputError(
            "target.percent_mt needs a threshold stage before it, or safety.motor_threshold, or earlier.session"
        )


def _check_interval(stage: ResolvedStage, config: Declared) -> None:
    interval_s, limits = stage.timing.interval_s, config.safety
    if interval_s is not None and interval_s < limits.min_interval_s:
        raise InputError(
            f"timing.interval_s ({interval_s:g}) is below safety.min_interval_s ({limits.min_interval_s:g})"
        )
    unread = config.earlier.session and not config.earlier.found and limits.train_pause_s  # it may bring the threshold
    if interval_s is not None and interval_s <= ONE_HZ_S and not (limits.allows_trains or unread):
        raise InputError(
            f"timing.interval_s ({interval_s:g}) makes a train, "
            "which needs safety.motor_threshold and safety.train_pause_s"
        )
