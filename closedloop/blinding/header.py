"""The description of a session that a blind console gets: enough to draw the signals and a search."""

from typing import Any

from closedloop.core.errors import InputError
from closedloop.core.validation import validate
from closedloop.protocol.config import Config
from closedloop.session.header import Header
from closedloop.stages.resolved import ResolvedStage

NAME = "blind protocol"
_HEADER = {"format", "mode", "started", "versions", "rules", "stream", "emg_stream", "device"}
_SIGNALS = {"participant", "blind", "eeg", "emg"}
_TABLES = {"tep", "mep", "search", "map", "threshold"}
_FINDERS = ("search", "map", "threshold")


def title(stage: ResolvedStage) -> str:
    """Not its name, which may well be `sham`."""
    return stage.where if stage.kind == "stimulation" and stage.where in _FINDERS else stage.kind


def blind_header(header: Header, stages: tuple[ResolvedStage, ...]) -> dict[str, Any]:
    """Without the seed too, from which the order of the conditions follows."""
    try:
        settings = _settings(header.settings, stages, detailed=True)
    except InputError:  # such as a search of the phase, which cannot stand without its gate
        settings = _settings(header.settings, stages, detailed=False)
    return header.model_dump(mode="json", include=_HEADER) | {"seed": 0, "settings": settings.model_dump(mode="json")}


def _settings(config: Config, stages: tuple[ResolvedStage, ...], *, detailed: bool) -> Config:
    table = config.model_dump(mode="json", include=_SIGNALS | _TABLES if detailed else _SIGNALS)
    own = [stage.model_dump(mode="json", include=_TABLES) for stage in config.stages]
    table["stages"] = [_stage(stage, tables, detailed) for stage, tables in zip(stages, own, strict=True)]
    return validate(Config, table | {"name": NAME, "target": {"site": config.site}})


def _stage(stage: ResolvedStage, tables: dict[str, Any], detailed: bool) -> dict[str, Any]:
    if stage.kind != "stimulation":
        return {"kind": stage.kind, "duration_s": stage.duration_s}
    plain = {"kind": stage.kind, "measure": [name for name in stage.measure if name in ("tep", "mep")]}
    if detailed and stage.where in _FINDERS:
        return plain | tables | {"where": stage.where}
    return plain | {"pulses": stage.pulses or 1}
