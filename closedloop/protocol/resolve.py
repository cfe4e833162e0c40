"""Resolve each stage, and each of its conditions, into one value that holds all its settings."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from closedloop.core.channels import Stream
from closedloop.core.errors import InputError, suggest
from closedloop.core.model import Model
from closedloop.core.validation import validate
from closedloop.planners.base import BasePlanner
from closedloop.protocol import registry, rules
from closedloop.protocol.declared import Declared
from closedloop.protocol.overrides import override
from closedloop.protocol.stage import Stage
from closedloop.protocol.tables import TABLE_NAMES, Tables
from closedloop.settings.pattern import PatternSettings
from closedloop.stages.resolved import ResolvedStage, Source, StageKeys, stage_label
from closedloop.stages.results import Results


def resolve(config: Declared) -> tuple[ResolvedStage, ...]:
    """Raises `InputError`, which names the stage or the condition that is wrong."""
    implied, resolved = _implied(config), list[ResolvedStage]()
    for number, (stage, more) in enumerate(zip(config.stages, implied, strict=True), 1):
        with naming(stage_label(number, stage.name)):
            tables = _with(config, stage.own_settings | more)
            whole = _linked(_value(config, stage, number, tables, stage.own_settings), resolved, config)
        conditions = []
        for condition in stage.all_conditions:
            with naming(stage_label(number, stage.name, condition.name)):
                rules.check_per_trial(condition.own_settings, whole)
                own = stage.own_settings | condition.own_settings
                value = _value(config, stage, number, _with(tables, condition.own_settings), own)
                conditions.append(_linked(value.replace(condition=condition.name), resolved, config))
        resolved.append(whole.replace(conditions=tuple(conditions)))
        for variant in resolved[-1].variants:
            with naming(variant.label):
                rules.check_stage(variant, resolved[:-1], config)
        if stage.kind == "stimulation":
            with naming(whole.label):
                registry.planner_of(resolved[-1]).check()
    rules.check_calibrations(resolved)
    return tuple(resolved)


@contextmanager
def naming(label: str) -> Iterator[None]:
    """Put the stage's name before a refusal."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from None


def with_named_kinds(stream: Stream, config: Declared) -> Stream:
    """A channel that the protocol names as a muscle or as the trigger is not EEG, whatever its label."""
    stages = resolve(config)
    named = {label for stage in stages for measure in registry.measures_of(stage) for label in measure.muscles}
    named = set() if config.emg.stream else named | {config.mep.channel} - {""}
    triggers = {stage.onset.trigger_channel for stage in stages} - {""}
    stream = stream.with_kinds({index: "emg" for label in named for index in stream.matches(label)})
    return stream.with_kinds({index: "trigger" for label in triggers for index in stream.matches(label)})


def _with(tables: Tables, settings: Mapping[str, Any]) -> Tables:
    names = {key.partition(".")[0] for key in settings}
    dumped = tables.model_dump(mode="json", include=names)
    override(dumped, settings)
    changed = validate(Tables, dumped)
    return Tables.model_construct(**{name: getattr(changed if name in names else tables, name) for name in TABLE_NAMES})


def _value(config: Declared, stage: Stage, number: int, tables: Tables, own: Mapping[str, Any]) -> ResolvedStage:
    if dose := _test_dose(tables.pattern) if stage.kind == "stimulation" else {}:
        tables, own = _with(tables, dose), {**own, **dose}
    by_name = {name: getattr(tables, name) for name in TABLE_NAMES}
    return ResolvedStage.model_construct(
        **{name: getattr(stage, name) for name in StageKeys.model_fields},
        **{name: table for name, table in by_name.items() if name in ResolvedStage.model_fields},
        tables={type(table): table for table in by_name.values() if isinstance(table, Model)},
        number=number,
        own=frozenset(own),
        site=tables.site,
        eeg=config.eeg,
        coil=config.coil,
    )


def _test_dose(pattern: PatternSettings) -> dict[str, float]:
    """A pattern that states its doses gives the target that of its test pulse."""
    names = [name for name in ("percent_mt", "intensity") if getattr(pattern, name)]
    return {f"target.{name}": pattern.each(name)[pattern.test_place] for name in names}


def _implied(config: Declared) -> list[dict[str, Any]]:
    """What its components imply holds in a stage. It also holds in the others whose table is the same, so that their
    results can be compared; but not before a calibration, where it would be a burden."""
    tables, own = [], []
    for number, stage in enumerate(config.stages, 1):
        with naming(stage_label(number, stage.name)):
            tables.append(_with(config, stage.own_settings))
            components = registry.components_of(_value(config, stage, number, tables[-1], {}))
            own.append({key: value for component in components for key, value in component.implies.items()})
    implied, calibrated = [], False
    for stage, mine, settings in zip(config.stages, tables, own, strict=True):
        calibrated |= stage.kind == "calibration"
        shared = {
            key: value
            for theirs, others in zip(tables, own, strict=True)
            for key, value in others.items()
            if calibrated and getattr(theirs, key.partition(".")[0]) == getattr(mine, key.partition(".")[0])
        }
        implied.append({key: value for key, value in shared.items() if key not in stage.own_settings} | settings)
    return implied


def _linked(stage: ResolvedStage, earlier: Sequence[ResolvedStage], config: Declared) -> ResolvedStage:
    """With the stages whose results it uses."""
    if stage.after_s:
        if (after := _named(stage.after, earlier, "after", "stage")) is None:
            raise InputError("after_s needs a stage before it")
        stage = stage.replace(after_stage=after.number)
    if stage.kind != "stimulation":
        return stage
    planner, target = registry.planner_of(stage), stage.target
    finders = [registry.planner_of(each) for each in earlier if each.kind == "stimulation"]
    place = _source(target.place_from, finders, "place") if planner.uses_place != "never" else None
    if place is None and planner.uses_place != "never":
        place = _earlier_place(config, needed=planner.uses_place == "always")
    threshold = None
    if target.percent_mt and not planner.own_intensities:
        given = config.safety.motor_threshold or 0.0
        threshold = _source(target.threshold_from, finders, "threshold")
        threshold = threshold or (
            Source(stage=0, intensities=(given, given)) if given or config.earlier.session else None
        )
    return stage.replace(steered=planner.steered, place_source=place, threshold_source=threshold)


def _earlier_place(config: Declared, *, needed: bool) -> Source | None:
    """Until the earlier session has been read, its dose stands at 0, which no check lets through."""
    found = config.earlier.found
    if not config.earlier.session or (found and not (found.best or found.no_best or needed)):
        return None
    intensity = found.best.intensity if found and found.best else 0.0
    return Source(stage=0, intensities=(intensity, intensity))


def _source(name: str, planners: Sequence[BasePlanner], finds: str) -> Source | None:
    able = {planner.stage.number: planner for planner in planners if planner.finds == finds}
    stages = [planner.stage for planner in able.values()]
    if found := _named(name, stages, f"target.{finds}_from", f"stage that finds a {finds}"):
        return Source(stage=found.number, intensities=able[found.number].intensities(found, Results()))
    return None


def _named(name: str, stages: Sequence[ResolvedStage], setting: str, what: str) -> ResolvedStage | None:
    """The last of that name, or with no name the last of all."""
    found = [stage for stage in stages if name in ("", stage.title)]
    if name and not found:
        raise InputError(f"{setting}: no earlier {what} is named {name!r}{suggest(name, [s.title for s in stages])}")
    return found[-1] if found else None
