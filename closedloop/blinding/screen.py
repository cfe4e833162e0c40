"""Records and status on their way to consoles, logs and LSL. The session's files never pass through here."""

from collections.abc import Sequence
from typing import Any, TypeVar, cast

from closedloop.blinding import texts
from closedloop.blinding.header import NAME, blind_header, title
from closedloop.core.course import Turn
from closedloop.core.messages import Pulse
from closedloop.core.model import Model
from closedloop.core.pose import Placement
from closedloop.core.records import BadChannels, Best, Curve, Estimate, Event, Revision, StageResult, Summary, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.status import Dose, Status
from closedloop.core.target import PARAMETERS, Target
from closedloop.protocol.config import Config
from closedloop.protocol.registry import gates_of
from closedloop.protocol.resolve import resolve
from closedloop.session.header import Header
from closedloop.stages.resolved import ResolvedStage, stage_label

Kept = TypeVar("Kept", bound=Model)
_PLACE = ("x_mm", "y_mm", "orientation_deg")
_PLACE_KEYS = {*_PLACE, "shift_x_mm", "shift_y_mm", "turn_deg"}
_DOSE_KEYS = {"intensity", "unit", "percent_mt", "threshold_from"}
_TRIAL = ("attempt", "stage", "take", "onset", "status", "response", "accepted")
_VALUES = ("mep_uv", "emg_onset")
_LEVELS = ("contraction, µV",)  # the operator coaches by it, and no condition can change its window
_BEST = (*PARAMETERS, "reliable", "response", "response_sd", "interval_deg", "doubt", "opposite")
_CALIBRATION = ("duration_s", "bad_channels", "rhythm", "phase_error_deg", "signals")
_SUMMARY = ("pulses", "stop_reason", "accepted", "refused", "duration_s", "map", "threshold")
_DOSE = ("unit", "highest", "threshold", "highest_percent_mt")
_PLACEMENT: tuple[str, ...] = (
    "number",
    "by_hand",
    "navigated",
    "marked",
    "navigators_own",
    "held",
    "distance_mm",
    "angle_deg",
    "there",
)
_PLACEMENT += ("tolerance_mm", "tolerance_deg", "waiting_for", "range_deg", "may_decline")
_STATUS: tuple[str, ...] = ("state", "armed", "disarms", "clock_s", "folder", "device", "simulated", "stage_number")
_STATUS += ("stages", "progress", "budget", "signal", "threshold", "calibration", "settings", "manual")
_STATUS += ("cut_off", "response_units", "take", "outcomes", "dose_stage")


class Screen:
    """What is shown of a session that is not blind: everything."""

    def status(self, status: Status) -> Status:
        return status

    def record(self, record: Any) -> Any:
        """Any output of the engine. None if nothing of it is to be shown."""
        return record

    def text(self, text: str) -> str:
        return text

    def header(self, header: Header) -> dict[str, Any]:
        return header.model_dump(mode="json")

    def pulse(self, pulse: Pulse, stage: int) -> dict[str, Any]:
        """For its marker. `stage` is 0 if it is not known."""
        return {**dict(pulse.as_given()[0]), "sham": pulse.sham}

    def feedback_stream(self, stages: Sequence[ResolvedStage]) -> str:
        """The name under which to publish it, if at all."""
        return next((gate.feedback_stream for stage in stages for gate in gates_of(stage) if gate.feedback_stream), "")


class BlindScreen(Screen):
    """Lets through only the fields and the sentences that are listed in this package."""

    def __init__(self, config: Config) -> None:
        self._stages = stages = resolve(config)
        self._shared = {stage.number: _shared_parameters(stage) for stage in stages}
        self._shared[0] = tuple(name for name in PARAMETERS if all(name in own for own in self._shared.values()))
        self._patterned = any(each.pattern.pulses > 1 for stage in stages for each in stage.variants)
        self._by_hand = config.coil.by_hand
        self._attempt = 0
        """Of the last trial that has passed."""
        self._warnings = [
            f"{stage_label(stage.number)}: no feedback is published, since it would show each pulse's condition"
            for stage in stages
            if _feedback_tells(stage)
        ][:1]

    def status(self, status: Status) -> Status:
        number = status.stage_number
        return _only(
            status,
            _STATUS,
            protocol=NAME,
            pulses=0 if self._patterned else status.pulses,
            pulses_hidden=self._patterned,
            count=status.count and _only(status.count, ("pulses", "fewest", "most"), of_trials=self._patterned),
            stage=title(self._stages[number - 1]) if number else "",
            disarm_reason=self.text(status.disarm_reason),
            waiting_for=texts.wait(self._unnamed(status.waiting_for), by_hand=self._by_hand),
            placement=status.placement and _placement(status.placement),
            hold=self._hold(status.hold),
            dose=status.dose and self._dose(status.dose, status.dose_stage or number),
            trials=[self._trial(trial) for trial in status.trials],
            curve=_curve(status.curve),
            best=_best(status.best),
            levels=[level for level in status.levels if level.name in _LEVELS],
            warnings=[*map(self.text, status.warnings), *self._warnings],
        )

    def record(self, record: Any) -> Any:
        match record:
            case Trial():
                self._attempt = record.attempt
                return self._trial(record)
            case Revision():
                return Revision.model_construct(trial=self._trial(record.trial))
            case Turn():
                return _only(record, ("why", "stage", "take"))
            case Event():
                return self._event(record)
            case Estimate():
                pulses = self._attempt if self._patterned else record.pulses
                return _only(
                    record, ("surface", "rescored"), pulses=pulses, best=_best(record.best), curve=_curve(record.curve)
                )
            case BadChannels():
                return _only(record, ("reasons",))
            case CalibrationReport():
                return _only(record, _CALIBRATION)
            case StageResult():
                return _only(
                    record, ("stage", "take", "stop_reason", "ended_s", "threshold", "map"), best=_best(record.best)
                )
            case Summary():
                return _only(record, _SUMMARY, detail=self.text(record.detail), best=_best(record.best))
        return None

    def text(self, text: str) -> str:
        return texts.sentence(self._unnamed(text))

    def header(self, header: Header) -> dict[str, Any]:
        return blind_header(header, self._stages)

    def pulse(self, pulse: Pulse, stage: int) -> dict[str, Any]:
        return {name: getattr(pulse.as_given()[0], name) for name in self._shared[stage]}

    def feedback_stream(self, stages: Sequence[ResolvedStage]) -> str:
        return "" if self._warnings else super().feedback_stream(stages)

    def _trial(self, trial: Trial) -> Trial:
        shared = self._shared[trial.stage]
        values = {name: trial.values[name] for name in _VALUES if name in trial.values}
        if hidden := [name for name in PARAMETERS if name not in shared]:
            values["hidden"] = " ".join(hidden)
        asked = trial.asked and _only(trial.asked, shared)
        return _only(trial, (*_TRIAL, *shared), asked=asked, reason=self.text(trial.reason), values=values)

    def _event(self, event: Event) -> Event | None:
        match event.kind:
            case "note" | "operator":  # the operator's own words
                text = event.text
            case "stage":
                number = int(event.text.partition(" ")[0])
                text = f"{number} of {len(self._stages)}: {title(self._stages[number - 1])}"
            case "hold":
                text = self._hold(event.text)
            case "armed" | "disarmed" | "denied" | "gap" | "warning":
                text = self.text(event.text)
            case _:
                return None
        return _only(event, ("kind", "onset"), text=text)

    def _hold(self, text: str) -> str:
        own = {part for stage in self._stages for part in stage.hold.split("; ")}  # written for the operator
        return "; ".join(part if part in own else texts.sentence(part) for part in self._unnamed(text).split("; "))

    def _dose(self, dose: Dose, number: int) -> Dose:
        coming = [stage for stage in self._stages[max(0, number - 1) :] if stage.kind == "stimulation"]
        patterns = sorted(dose.patterns)  # not in the order of the conditions
        if coming and "intensity" in self._shared[coming[0].number] and _one_pattern(coming[0]):
            return _only(dose, (*_DOSE, "next", "next_percent_mt"), patterns=patterns)
        return _only(dose, _DOSE, patterns=patterns, next_hidden=dose.highest is not None)

    def _unnamed(self, text: str) -> str:
        for stage in self._stages if text else ():
            text = text.replace(stage.label, stage_label(stage.number))
        return text


def screen_of(config: Config) -> Screen:
    return BlindScreen(config) if config.blind else Screen()


def _only(value: Kept, names: Sequence[str], **changed: Any) -> Kept:
    """Every other field has its default."""
    return cast(Kept, type(value).model_construct(**{name: getattr(value, name) for name in names}, **changed))


def _placement(placement: Placement) -> Placement:
    """Whoever holds the coil must see where it goes, even if that differs between conditions."""
    target: Target | None = placement.target and _only(placement.target, _PLACE)
    return _only(placement, _PLACEMENT, target=target)


def _best(best: Best | None) -> Best | None:
    if best is None:
        return None
    searched = tuple(name for name in best.searched if name in PARAMETERS)
    intervals = {name: interval for name, interval in best.intervals.items() if name in PARAMETERS}
    return _only(best, _BEST, searched=searched, intervals=intervals)


def _curve(curve: Curve | None) -> Curve | None:
    return curve if curve and curve.parameter in PARAMETERS else None


def _shared_parameters(stage: ResolvedStage) -> tuple[str, ...]:
    """Those that tell no condition of the stage from another."""
    return _PLACE * _alike(stage, but_for=_DOSE_KEYS) + ("intensity",) * _alike(stage, but_for=_PLACE_KEYS)


def _one_pattern(stage: ResolvedStage) -> bool:
    """The next dose is that of a pattern's strongest pulse, and so could tell it from another."""
    return all(each.pattern == stage.variants[0].pattern for each in stage.variants)


def _alike(stage: ResolvedStage, but_for: set[str]) -> bool:
    def stated(variant: ResolvedStage) -> tuple[object, ...]:
        # Against an estimate, it matters whether a value is stated or only inherited.
        own = {key.removeprefix("target.") for key in variant.own if key.startswith("target.") and variant.place_source}
        return variant.target.model_dump(exclude=but_for), (own - but_for) & {*PARAMETERS}

    return all(stated(variant) == stated(stage.variants[0]) for variant in stage.variants)


def _feedback_tells(stage: ResolvedStage) -> bool:
    """The value at the moment of a pulse is the level that the gate has waited for."""
    gates = [gate for gate in gates_of(stage) if gate.feedback_stream]
    return any(len({repr(card) for each in stage.variants for card in gate.conditions(each)}) > 1 for gate in gates)
