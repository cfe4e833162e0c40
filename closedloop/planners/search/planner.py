"""The search for the best target, as a stage runs it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.records import Best, Trial
from closedloop.core.rest import CalibrationReport
from closedloop.core.target import Target
from closedloop.planners.base import BasePlanner, Extent, Plan, Rig, orientation_sector
from closedloop.planners.search.bayesian import BayesianSearch, fewest_by_hand
from closedloop.planners.search.hand import BEYOND_RANGE, POSE, Hand
from closedloop.planners.search.published import PublishedSearch
from closedloop.planners.search.settings import SearchSettings
from closedloop.planners.search.space import Axis, Space, make_space
from closedloop.settings.coil import CoilSettings
from closedloop.stages.prose import listed
from closedloop.stages.resolved import ResolvedStage

_FEW_TARGETS = 400
_WIDEN = "the operator to widen the range, which holds no target"
_ALL_DECLINED = "the operator has declined every target"
_WORDS = {
    "x_mm": "lateral position",
    "y_mm": "anterior position",
    "orientation_deg": "orientation",
    "phase_deg": "phase",
}


class SearchPlanner(BasePlanner):
    """Chooses each target from the responses so far, by the method that `search.method` names."""

    finds, live = "place", ("search.max_pulses", "search.min_pulses")
    takes_any_pose = True
    _search: BayesianSearch | PublishedSearch

    def __init__(self, name: str, stage: ResolvedStage) -> None:
        super().__init__(name, stage)
        settings = self._settings = stage.table(SearchSettings)
        if not stage.measure:
            raise InputError("a search needs a measure")
        if "phase_deg" in settings.parameters and "phase" not in stage.when:
            raise InputError('a search over phase_deg needs when = ["phase"]')
        self.steered, self.doing = settings.parameters, f"searching {', '.join(settings.parameters)}"
        self.implies = {"phase.record": True} if settings.phase_covariate else {}
        if "intensity" in settings.parameters:
            self.dose_table, self.own_intensities, self.own_unit = "search", settings.intensity, settings.unit

    @property
    def extent(self) -> Extent:
        settings, coil = self._settings, self.stage.coil
        sweeps = coil.by_hand and settings.method == "bayesian"
        fewest = fewest_by_hand(settings, coil.pulses_per_pose) if sweeps else settings.min_pulses
        return Extent(fewest, settings.max_pulses, settings.count == "accepted")

    def sentence(self, calibration: CalibrationReport | None) -> str:
        coil = self.stage.coil
        if not (coil.by_hand and set(self.steered) & set(POSE)):
            return self._method_in_words()
        return (
            f"{self._method_in_words()} Since the coil was moved by hand, the search opened with one sweep, stayed at "
            f"each pose for {coil.pulses_per_pose} or more pulses unless the operator ruled it out, and discounted "
            "each candidate by its turn and distance from the last. Targets and the estimate were confined to the "
            "poses that the operator allowed."
        )

    def _method_in_words(self) -> str:
        search = self._settings
        if search.method == "published":
            return (
                "The field's orientation was optimised as in Tervo et al. 2022, by a Gaussian process with a periodic "
                "kernel and the knowledge gradient (Frazier et al. 2009)."
            )
        if search.models_hot_spot:
            return (
                f"A Bayesian search over {listed([_WORDS[name] for name in search.parameters])} looked for the largest "
                "response. Its logarithm was modelled as an elliptical bump with logistic noise, censored at "
                f"{search.log_floor:g} µV. Each target was chosen to reduce the hot spot's expected error, and the "
                f"search stopped on its posterior, within {self.extent.fewest} to {search.max_pulses} pulses."
            )
        goal = {"maximise": "the largest response", "minimise": "the smallest response"}.get(search.goal)
        return (
            f"A Gaussian-process search over {listed([_WORDS.get(name, name) for name in search.parameters])} (after "
            f"Tervo et al. 2022) looked for {goal or f'the lowest intensity that gave {search.amplitude:g} µV'}. "
            "Targets were chosen by the knowledge gradient (Frazier et al. 2009), and the search stopped on the "
            f"posterior of the optimum, within {self.extent.fewest} to {search.max_pulses} pulses."
        )

    def label(self, trial: Trial) -> str:
        return orientation_sector(trial) if "orientation_deg" in self.steered else ""

    def connect(self, rig: Rig, stage: ResolvedStage) -> list[Target]:
        self.rig, self._base = rig, rig.results.target(stage)
        targets = self._lay_out(rig)
        if stage.coil.by_hand and not stage.place_source and not self._hand(stage, ()).space.allowed.any():
            raise InputError("coil.range_deg holds none of the search's orientations")
        return targets

    def _lay_out(self, rig: Rig) -> list[Target]:
        if self._settings.method == "bayesian":
            space = self._space = make_space(self._settings, self._base, rig)
            points = np.flatnonzero(space.allowed).tolist() if space.allowed.sum() <= _FEW_TARGETS else []
            return [space.target(space.values(each)) for each in points]
        self._step_deg = rig.device.coarse_step("orientation_deg", self._settings.step_deg)
        axis = Axis("orientation_deg", np.arange(0, 360, self._step_deg))
        self._space = Space((axis,), self._base, np.ones(len(axis.values), bool))
        targets = [self._base.replace(orientation_deg=each) for each in axis.values.tolist()]
        rig.allow(*targets)
        return targets

    def begin(self, rng: np.random.Generator) -> None:
        if self._settings.method == "bayesian":
            self._search = BayesianSearch(self._space, self.rig.device, self._settings, rng)
        else:
            self._search = PublishedSearch(self._base, self._settings.replace(step_deg=self._step_deg), rng)

    def plan(self, given: Sequence[Trial], stage: ResolvedStage) -> Plan:
        settings = stage.table(SearchSettings)
        if not stage.coil.by_hand:
            return self._search.plan(given, settings)
        hand = self._hand(stage, given)
        if hand.space.allowed.any():
            plan = self._search.plan(given, settings, hand)
            return replace(plan, best=plan.best and hand.bind(plan.best))
        # No pose is left. A range can be widened again, but a refusal stands.
        hand = self._hand(stage.replace(coil=stage.coil.replace(range_deg=None)), given)
        if hand.space.allowed.any():
            plan = self._search.plan(given, settings, hand)
            return replace(plan, stop_reason="", waits_for=_WIDEN, best=_doubted(plan.best, BEYOND_RANGE))
        plan = self._search.plan(given, settings, Hand(self._space, self.rig.device, CoilSettings(), (), given))
        return replace(plan, stop_reason="declined", no_target=_ALL_DECLINED, best=_doubted(plan.best, _ALL_DECLINED))

    def _hand(self, stage: ResolvedStage, given: Sequence[Trial]) -> Hand:
        return Hand(self._space, self.rig.device, stage.coil, stage.declined, given)


def _doubted(best: Best | None, doubt: str) -> Best | None:
    return best and best.replace(reliable=False, doubt=doubt)
