"""The settings that an operator may change during a run."""

from closedloop.core.config import parse_overrides, with_overrides
from closedloop.core.errors import InputError, suggest
from closedloop.core.protocol import Config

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


def change_setting(config: Config, assignment: str) -> Config:
    overrides = parse_overrides([assignment])
    for key in overrides:
        if key not in LIVE_SETTINGS:
            raise InputError(
                f"{key} cannot change in a run (only {', '.join(LIVE_SETTINGS)}){suggest(key, LIVE_SETTINGS)}"
            )
    return with_overrides(config, overrides)
