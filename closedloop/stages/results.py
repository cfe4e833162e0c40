"""What finished stages have found, and what that makes of a later stage's target."""

from closedloop.core.limits import DeviceInfo
from closedloop.core.patterns import Pattern
from closedloop.core.records import Best, StageResult, Threshold
from closedloop.core.target import Target
from closedloop.stages.resolved import ResolvedStage, Source

_PLACE = ("x_mm", "y_mm", "orientation_deg")


class Results:
    """By stage number. Until a result is there, the lowest that it can be stands in for it."""

    def __init__(self, device: DeviceInfo | None = None) -> None:
        self.by_stage: dict[int, StageResult] = {}
        self._device = device

    def add(self, result: StageResult) -> None:
        self.by_stage[result.stage] = result

    def place(self, stage: ResolvedStage) -> Best | None:
        """The estimate that the stage stimulates at, once there is one."""
        result = self._of(stage.place_source)
        return result.best if result else None

    def threshold(self, stage: ResolvedStage) -> Threshold | None:
        """The one that its `percent_mt` refers to, once there is one."""
        result = self._of(stage.threshold_source)
        return result.threshold if result else None

    def awaits_place(self, stage: ResolvedStage) -> bool:
        return stage.place_source is not None and self.place(stage) is None

    def is_settled(self, stage: ResolvedStage) -> bool:
        """Whether every result that the stage depends on is there."""
        return all(source.stage == 0 or source.stage in self.by_stage for source in _sources(stage))

    def no_target(self, stage: ResolvedStage) -> str:
        """What it needs that an earlier stage did not find, and why; or an empty string."""
        needs = (("target", "search", stage.place_source), ("threshold", "staircase", stage.threshold_source))
        for what, finder, source in needs:
            if (result := self._of(source)) and result.no_target:
                return f"needs a {what}, and the {finder} of stage {result.stage} found none: {result.no_target}"
        return ""

    def intensities(self, stage: ResolvedStage) -> tuple[float, float]:
        """The lowest and the highest that its `[target]` can come to. They are equal once it is settled."""
        settings = stage.target
        if settings.percent_mt and stage.threshold_source:
            found = self.threshold(stage)
            span = (found.intensity,) * 2 if found else stage.threshold_source.intensities
            return self._on_grid(span[0] * settings.percent_mt / 100), self._on_grid(
                span[1] * settings.percent_mt / 100
            )
        if stage.place_source and "target.intensity" not in stage.own:
            best = self.place(stage)
            return (self._on_grid(best.intensity),) * 2 if best else stage.place_source.intensities
        return (settings.intensity or 0.0,) * 2

    def target(self, stage: ResolvedStage) -> Target:
        """An estimate's place and orientation give way only to those that the stage or its condition states."""
        settings, target, best = stage.target, stage.target.as_target(), self.place(stage)
        if best:
            found = self._device.on_grid(best) if self._device else best
            inherited = [name for name in _PLACE if f"target.{name}" not in stage.own]
            target = target.replace(**{name: getattr(found, name) for name in inherited})
        return Target(
            x_mm=target.x_mm + settings.shift_x_mm,
            y_mm=target.y_mm + settings.shift_y_mm,
            orientation_deg=(target.orientation_deg + settings.turn_deg) % 360,
            intensity=self.intensities(stage)[0],
        )

    def pattern(self, stage: ResolvedStage, test: Target) -> Pattern | None:
        """The stage's, around that test pulse; None for a single pulse."""
        settings = stage.pattern
        if settings.pulses == 1:
            return None
        doses = settings.each("intensity")
        if settings.percent_mt and stage.threshold_source:
            found = self.threshold(stage)
            threshold = found.intensity if found else stage.threshold_source.intensities[0]
            doses = tuple(self._on_grid(threshold * percent / 100) for percent in settings.each("percent_mt"))
        targets = [
            Target(
                x_mm=test.x_mm + x_mm,
                y_mm=test.y_mm + y_mm,
                orientation_deg=(test.orientation_deg + turn_deg) % 360,
                intensity=dose or test.intensity,
            )
            for dose, x_mm, y_mm, turn_deg in zip(
                doses, *map(settings.each, ("shift_x_mm", "shift_y_mm", "turn_deg")), strict=True
            )
        ]
        targets[settings.test_place] = test
        return Pattern(offsets_s=settings.offsets_s, targets=tuple(targets), test=settings.test_place)

    def highest_in_pattern(self, stage: ResolvedStage, test: float) -> float:
        """Of all the stage's pulses, if the test pulse has at most that intensity."""
        settings, source = stage.pattern, stage.threshold_source
        if not (settings.percent_mt and source):
            return max([test, *settings.intensity])
        found = self.threshold(stage)
        return max(
            test, self._on_grid((found.intensity if found else source.intensities[1]) * max(settings.percent_mt) / 100)
        )

    def _of(self, source: Source | None) -> StageResult | None:
        return self.by_stage.get(source.stage) if source else None

    def _on_grid(self, intensity: float) -> float:
        """Rounded down."""
        return self._device.on_grid(Target(intensity=intensity)).intensity if self._device else intensity


def _sources(stage: ResolvedStage) -> list[Source]:
    return [source for source in (stage.place_source, stage.threshold_source) if source]
