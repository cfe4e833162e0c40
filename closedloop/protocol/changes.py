"""The settings that an operator may change during a run."""

from operator import attrgetter

from closedloop.core.errors import InputError, suggest
from closedloop.protocol import registry
from closedloop.protocol.config import Config
from closedloop.protocol.loading import with_overrides
from closedloop.protocol.overrides import parse_overrides
from closedloop.protocol.tables import Tables
from closedloop.stages.resolved import ResolvedStage

LIVE_SETTINGS = (
    "mep.preactivation_uv",
    "search.max_pulses",
    "search.min_pulses",
    "tep.reject_factor",
    "tep.reject_uv",
    "timing.interval_s",
    "timing.jitter_s",
    "timing.lead_s",
)


def live_settings(stages: tuple[ResolvedStage, ...], number: int) -> dict[str, float | None]:
    """Those that bear on the protocol, each as in the nearest stage from `number` on that uses it."""
    values: dict[str, float | None] = {}
    for stage in (*stages[max(0, number - 1) :], *stages):
        components = registry.components_of(stage)
        used = {key for component in components for key in component.live}
        for key in LIVE_SETTINGS if components else ():
            if key in used or key.startswith("timing."):
                table, _, name = key.partition(".")
                values.setdefault(key, attrgetter(name)(stage.tables[type(Tables.model_fields[table].default)]))
    return dict(sorted(values.items()))


def change_setting(config: Config, assignment: str, number: int) -> Config:
    """Where stage `number` or its conditions state the key, it changes there; else for the whole protocol."""
    [(key, value)] = parse_overrides([assignment]).items()
    if key not in LIVE_SETTINGS:
        raise InputError(
            f"{key} cannot change in a run (only {', '.join(LIVE_SETTINGS)} can){suggest(key, LIVE_SETTINGS)}"
        )
    if not number:
        return with_overrides(config, {key: value})
    stage, prefix = config.stages[number - 1], f"stages.{number - 1}"
    keys = [f"{prefix}.{key}" if key in stage.own_settings else key]
    keys += [f"{prefix}.conditions.{at}.{key}" for at, each in enumerate(stage.conditions) if key in each.own_settings]
    return with_overrides(config, dict.fromkeys(keys, value))
