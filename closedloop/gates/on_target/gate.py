"""Pulse only while a navigator sees the coil on its target."""

from closedloop.core.errors import InputError
from closedloop.core.pose import Placement
from closedloop.core.rest import CalibrationReport
from closedloop.gates.base import BaseGate
from closedloop.gates.on_target.settings import OnTargetSettings
from closedloop.stages.resolved import ResolvedStage


class OnTargetGate(BaseGate):
    """Silence, a hidden coil or a stale pose shuts it."""

    needs_calibration = False
    order = -1

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        self._settings = stage.table(OnTargetSettings)
        if self._settings.target == "navigator" and stage.coil.by_hand:
            raise InputError('a coil that is moved by hand goes by the marked pose; set on_target.target = "marked"')

    def sentence(self, calibration: CalibrationReport | None) -> str:
        near = f"{self._settings.tolerance_mm:g} mm and {self._settings.tolerance_deg:g}°"
        return f"A pulse was given only while a navigator showed the coil within {near} of its target."

    def check_feed(self) -> None:
        if not self.feed.coil.present:
            raise InputError("the gate on_target needs a navigator; set navigator.kind")

    def judged(self, placement: Placement) -> Placement:
        settings, answer = self._settings, self.offer(0.0, 0.0)
        own = {"tolerance_mm": settings.tolerance_mm, "tolerance_deg": settings.tolerance_deg}
        if placement.by_hand:  # the coil's own tolerances hold too
            own = {name: min(value, getattr(placement, name)) for name, value in own.items()}
        wait = (answer if isinstance(answer, str) else "") or placement.waiting_for * placement.by_hand
        if settings.target == "navigator":
            pose = None if self.feed.coil.blindness(self.feed.now_s) else self.feed.coil.pose
            away = {"distance_mm": pose and pose.off_target_mm, "angle_deg": pose and pose.off_target_deg}
            placement = placement.replace(navigators_own=True, held=None, **away)
        return placement.replace(**own, there=not wait, waiting_for=wait)

    def offer(self, fire_s: float, waited_s: float) -> float | str:
        settings, coil, now_s = self._settings, self.feed.coil, self.feed.now_s
        if settings.target == "marked":
            return coil.off_target(now_s, settings.tolerance_mm, settings.tolerance_deg) or fire_s
        if (pose := coil.pose) is None or coil.blindness(now_s):
            return coil.blindness(now_s)
        if pose.on_target is None and pose.off_target_mm is None:
            return "a target to be chosen in the navigator"
        near = (pose.off_target_mm or 0) <= settings.tolerance_mm
        near &= abs(pose.off_target_deg or 0) <= settings.tolerance_deg
        return fire_s if near and pose.on_target is not False else "the coil to reach the navigator's target"
