"""The slow path's second half: a stage's planner, held against the rig and the limits."""

from functools import partial

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.patterns import Pattern
from closedloop.core.target import PARAMETERS, Target
from closedloop.engine.services import Services
from closedloop.planners.base import Rig
from closedloop.protocol import registry
from closedloop.protocol.resolve import naming
from closedloop.stages.prose import span
from closedloop.stages.resolved import ResolvedStage

_TRANSIT_S = 0.003


class Planning:
    """Refuses at the start what the limits or the device would refuse later."""

    def __init__(self, stage: ResolvedStage, services: Services) -> None:
        self._services, self.planner = services, registry.planner_of(stage)
        self.targets: list[Target] = []
        """The stage's, if they are known and few."""
        self.patterns: list[Pattern] = []
        """The same."""
        self.intensities = (0.0, 0.0)
        """The lowest and the highest that it may give, in any condition."""
        with naming(stage.label):
            registry.load(self.planner)
            self._check_steering(stage)
        for variant in stage.variants:
            with naming(variant.label):
                self._check_unit(variant)
        self.check_pace(stage)
        self.connect(stage)

    def connect(self, stage: ResolvedStage) -> None:
        """Check its targets again, by the results and the limits as they are now."""
        services, targets, patterns = self._services, [], list[Pattern]()
        for variant in stage.variants:
            rig = Rig(services.device, services.pacing.limits, partial(self._refusal, variant), services.results)
            with naming(variant.label):
                self._check_dose(variant)
                own = self.planner.connect(rig, variant)
                self._check_pattern(variant, own)
            if services.results.is_settled(variant) and variant.pattern.pulses == 1:
                targets += own
            elif services.results.is_settled(variant) and services.pacing.motor_threshold:
                patterns += filter(None, (services.results.pattern(variant, each) for each in own))
        spans = [(each, *self.planner.intensities(each, services.results)) for each in stage.variants]
        highest = max(services.results.highest_in_pattern(each, high) for each, _, high in spans)
        self.targets, self.patterns, self.intensities = targets, patterns, (min(low for _, low, _ in spans), highest)

    def check_pace(self, stage: ResolvedStage) -> None:
        """`stage` may hold a change that the operator asks for."""
        for variant in stage.variants:
            with naming(variant.label):
                if variant.timing.interval_s and (reason := self._services.pacing.slower_than_asked(variant.timing)):
                    raise InputError(f"timing.interval_s: {reason}")
                _check_timing(variant, self._services.device)
                self._check_dose(variant)

    def _refusal(self, stage: ResolvedStage, target: Target) -> str:
        pacing = self._services.pacing
        return (
            pacing.target_refusal(target)
            or pacing.dose_refusal(stage.timing, target.intensity)
            or self._pattern_refusal(stage, target)
        )

    def _pattern_refusal(self, stage: ResolvedStage, target: Target) -> str:
        pattern = self._services.results.pattern(stage, target)
        return self._services.pacing.pattern_refusal(pattern, stage.pattern.nerve_offset_s, threshold_follows=True)

    def _check_pattern(self, stage: ResolvedStage, targets: list[Target]) -> None:
        """A planner does not ask about a target whose place is still to be found."""
        if self._services.results.awaits_place(stage) and targets:
            centred = targets[0].replace(x_mm=0.0, y_mm=0.0)
            if refusal := self._pattern_refusal(stage, centred):
                raise InputError(f"the pattern is not allowed: {refusal}")

    def _check_dose(self, stage: ResolvedStage) -> None:
        """Of a dose that waits for a result, only the lowest that it can come to."""
        planner, results = self.planner, self._services.results
        low, high = planner.intensities(stage, results)
        measured = any(number and result.threshold for number, result in results.by_stage.items())
        whole_range = planner.own_intensities and not (planner.ends_at_limits and measured)
        if refusal := self._services.pacing.dose_refusal(stage.timing, high if whole_range else low):
            raise InputError(f"the target is not allowed: {refusal}")

    def _check_unit(self, stage: ResolvedStage) -> None:
        device, table, unit = self._services.device, self.planner.dose_table, self.planner.unit(stage)
        if device.has_other_unit(unit):
            dose = span(*self.planner.intensities(stage, self._services.results))
            raise InputError(
                f"{table}.intensity is {dose} {unit}, but the {device.name} driver's unit is {device.intensity_unit}; "
                f"set {table}.intensity to this person's dose in {device.intensity_unit}"
            )

    def _check_steering(self, stage: ResolvedStage) -> None:
        device = self._services.device
        if stage.sham and stage.sham_by == "driver" and not device.sham_coil:
            raise InputError(f"the {device.name} driver has no sham coil; set sham = 0, or see sham_by")
        for name in self.planner.steered:
            by_hand = '; to move the coil yourself, set coil.steering = "hand"' * (name != "intensity")
            if name in PARAMETERS and name not in device.steers:
                raise InputError(f"a {stage.where} steers {name}, which the {device.name} driver cannot{by_hand}")


def _check_timing(stage: ResolvedStage, device: DeviceInfo) -> None:
    timing, by_driver = stage.timing, stage.onset.source == "driver"
    if device.handover_s and timing.lead_s < device.handover_s + _TRANSIT_S:
        raise InputError(
            f"the {device.name} driver needs a timing.lead_s of at least {device.handover_s + _TRANSIT_S:g}"
        )
    if (nerve_s := stage.pattern.nerve_offset_s or 0.0) < 0 and timing.lead_s < _TRANSIT_S - nerve_s:
        raise InputError(f"pattern.nerve_s needs a timing.lead_s of at least {_TRANSIT_S - nerve_s:g}")
    exact = any(gate.needs_precision for gate in registry.gates_of(stage)) or (by_driver and stage.measure)
    if exact and device.timing_s > timing.precision_s:
        raise InputError(
            f"the {device.name} driver times a pulse only to {1e3 * device.timing_s:g} ms, and this protocol needs "
            f"{1e3 * timing.precision_s:g} ms (timing.precision_s); fire through a trigger box"
        )
    if by_driver and not device.confirms:
        raise InputError(
            f"the {device.name} driver cannot confirm a pulse, so onset.source must not be 'driver'; set it to 'auto'"
        )
