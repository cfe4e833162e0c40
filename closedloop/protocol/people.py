"""What a session may take over from another: only the same person's, and only what fits the rig."""

from collections.abc import Sequence

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.rest import Resources
from closedloop.protocol.config import Config
from closedloop.stages.resolved import ResolvedStage


def check_participant(config: Config, resources: Resources) -> list[str]:
    """Refuse what bears another person's code. Returns a warning for each source whose person is not known."""
    own, codes = config.participant.strip(), {}
    if config.earlier.found:
        codes["earlier.session"] = config.earlier.found.participant.strip()
    if resources.rest and config.calibration.file:
        codes["calibration.file"] = resources.rest.participant.strip()
    known = {setting: code for setting, code in {"this session": own, **codes}.items() if code}
    for setting, code in known.items():
        first, wanted = next(iter(known.items()))
        if _plain(code) != _plain(wanted):
            raise InputError(f"{setting} is of participant {code!r}, but {first} is of {wanted!r}")
    return [
        f"{setting} may be another person's: "
        + (f"it is of {code!r}, and this session has no participant code" if code else "it has no participant code")
        for setting, code in codes.items()
        if not (own and code)
    ]


def check_earlier(config: Config, stages: Sequence[ResolvedStage]) -> None:
    """Refuse a stage that needs what the earlier session did not leave."""
    folder, found = config.earlier.session, config.earlier.found
    if not folder:
        return
    if found is None:
        raise InputError(f"earlier.session: {folder} has not been read; see closedloop.session.earlier.with_earlier")
    for stage in (variant for each in stages for variant in each.variants):
        if takes_earlier_place(stage) and not found.best:
            raise stage.error(f"earlier.session: {folder} left no target: {found.no_best or 'it finished no search'}")
        if stage.threshold_source and not stage.threshold_source.stage and not config.safety.motor_threshold:
            reason = found.no_threshold or "it finished no threshold stage"
            raise stage.error(f"earlier.session: {folder} left no threshold: {reason}")


def check_earlier_rig(config: Config, device: DeviceInfo) -> None:
    """Refuse findings that mean something else on this stimulator, or nothing."""
    folder, found = config.earlier.session, config.earlier.found
    if found and found.simulated and not (device.simulated or device.emulated):
        raise InputError(f"earlier.session: {folder} was simulated, and the {device.name} driver is real")
    if found and device.has_other_unit(found.unit):
        raise InputError(
            f"earlier.session: the doses of {folder} are in {found.unit}, "
            f"but the {device.name} driver's unit is {device.intensity_unit}"
        )


def takes_earlier_place(stage: ResolvedStage) -> bool:
    return stage.place_source is not None and stage.place_source.stage == 0


def _plain(code: str) -> str:
    return code.casefold().removeprefix("sub-")
