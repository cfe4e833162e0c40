"""Read the target and the threshold of a person's earlier session into a protocol."""

from typing import TypeVar

from closedloop.core.course import CUT_SHORT
from closedloop.core.errors import InputError
from closedloop.core.records import Best, Threshold
from closedloop.protocol import registry
from closedloop.protocol.config import Config
from closedloop.session.reader import Session, load_session
from closedloop.settings.people import EarlierSettings, Findings

Found = TypeVar("Found", Best, Threshold)
_NOTHING_FOUND = {"place": ("may not have been reached",), "threshold": ("end of the range", "start of the range")}
_FIELDS = {"place": "best", "threshold": "threshold"}


def with_earlier(config: Config) -> Config:
    """The protocol with those findings in it, so that the new session's record needs no other folder.

    The earlier threshold becomes `safety.motor_threshold`, unless that is lower. So it binds as a given one does.
    """
    folder, before, given = config.earlier.session, config.earlier.found, config.safety.motor_threshold
    if not (folder or before):
        return config
    if before and before.threshold and before.threshold.intensity == given:
        given = None  # it was put there by an earlier reading
    found = read_findings(folder) if folder else None
    measured = found.threshold.intensity if found and found.threshold else None
    threshold = min(filter(None, (given, measured)), default=None)
    if threshold != config.safety.motor_threshold:
        config = config.replace(safety=config.safety.replace(motor_threshold=threshold))
    return config.replace(earlier=EarlierSettings(session=folder, found=found))


def read_findings(folder: str) -> Findings:
    """The last target and the last threshold that the session found, or else took over itself."""
    try:
        session = load_session(folder)
    except InputError as error:
        raise InputError(f"earlier.session: {error}") from None
    header, device = session.header, session.header.device
    older = header.settings.earlier.found or Findings()
    best, no_best = _last(session, "place", older.best)
    threshold, no_threshold = _last(session, "threshold", older.threshold)
    if not (best or threshold):
        reason = no_best or no_threshold or "it finished neither a search nor a threshold stage"
        raise InputError(f"earlier.session: {folder} left no target and no threshold: {reason}")
    return Findings(
        participant=header.settings.participant or older.participant,
        started=header.started,
        unit=device.intensity_unit,
        simulated=device.simulated or device.emulated or header.stream.virtual or older.simulated,
        best=best,
        threshold=threshold,
        no_best=no_best,
        no_threshold=no_threshold,
    )


def _last(session: Session, finds: str, inherited: Found | None) -> tuple[Found | None, str]:
    """The result, or why it is not to be used."""
    field = _FIELDS[finds]
    # The limits refer to a resting threshold, so an active one is taken only if there is no other.
    for result in sorted(
        session.results, key=lambda each: (bool(each.threshold and each.threshold.active), -each.stage, -each.take)
    ):
        if result.stage and (found := getattr(result, field)):
            return (None, result.no_target) if result.no_target else (found, "")
    if session.header.rules > 1 or (found := getattr(session.summary, field)) is None:
        return inherited, ""
    return _of_first_version(session, finds, found)


def _of_first_version(session: Session, finds: str, found: Found) -> tuple[Found | None, str]:
    """Version 0.1 kept only the latest estimate, also of a stage that was cut short or that found nothing."""
    if any(sign in found.doubt for sign in _NOTHING_FOUND[finds]):
        return None, found.doubt
    if finds == "place" and session.summary.stop_reason == "flat":
        return None, "the response did not depend on the target"
    if not any(trial.accepted for trial in session.trials):
        return None, "no trial was accepted"
    last = session.stages[max(trial.stage for trial in session.trials) - 1]
    cut = session.summary.stop_reason in CUT_SHORT and last.kind == "stimulation"
    if cut and found.reliable and registry.planner_of(last).finds == finds:
        return found.replace(reliable=False, doubt="its stage was cut short"), ""
    return found, ""
