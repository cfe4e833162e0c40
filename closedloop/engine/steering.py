"""What an operator may change during a run."""

from operator import attrgetter

from closedloop.core.config import parse_overrides, with_overrides
from closedloop.core.errors import InputError, suggest
from closedloop.core.protocol import Config
from closedloop.engine.context import Context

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


_BY_HAND = "by the operator"
_FEWEST_GOOD = 3


def live_settings(config: Config) -> dict[str, float | None]:
    """The values of those that have a bearing on this protocol."""
    used = {"timing", *(name for stage in config.stimulations for name in (stage.where, *stage.measure))}
    idle = "tep.reject_uv" if config.tep.method == "matched" else "tep.reject_factor"
    return {key: attrgetter(key)(config) for key in LIVE_SETTINGS if key.partition(".")[0] in used and key != idle}


def mark_bad(context: Context, label: str) -> None:
    index, good = context.stream.index(label, "bad"), context.signal.good
    if index not in good:
        raise InputError(f"{label} is {'bad already' if index in context.signal.bad else 'not an EEG channel'}")
    if index in context.vital:
        raise InputError(f"{label} cannot be left out: the protocol depends on it")
    if len(good) <= _FEWEST_GOOD:
        raise InputError(f"{label} cannot be left out: only {len(good)} good channels remain")
    context.mark_bad({index: _BY_HAND})


def mark_good(context: Context, label: str) -> None:
    index = context.stream.index(label, "good")
    if context.bad.get(index) != _BY_HAND:
        cause = f"was found bad ({context.bad[index]})" if index in context.bad else "is not marked bad"
        raise InputError(f"{label} {cause}; only an operator's mark can be taken back")
    context.set_bad({other: reason for other, reason in context.bad.items() if other != index})


def change_setting(config: Config, assignment: str) -> Config:
    overrides = parse_overrides([assignment])
    for key in overrides:
        if key not in LIVE_SETTINGS:
            raise InputError(
                f"{key} cannot change in a run (only {', '.join(LIVE_SETTINGS)}){suggest(key, LIVE_SETTINGS)}"
            )
    return with_overrides(config, overrides)
