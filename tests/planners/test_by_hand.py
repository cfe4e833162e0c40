"""The search with a coil that is moved by hand, on planted curves and maps."""

from functools import partial
from itertools import groupby

import numpy as np
import pytest

from closedloop import InputError, Trial, load_config, simulate
from closedloop.core.target import Target, wrap_deg
from closedloop.engine.placing import as_steered
from closedloop.planners.base import Rig
from closedloop.planners.search.planner import SearchPlanner
from closedloop.protocol.resolve import resolve
from closedloop.safety.guard import device_refusal
from closedloop.stages.results import Results
from simulators.coil import SimulatedCoil

TEP, PUBLISHED, MEP = "tep-orientation", "tep-orientation-tervo", "mep-hotspot"
COARSE = {"search.step_deg": 5}


def curve(best_deg):
    return lambda at: 1.5 + np.cos(2 * np.radians(at.orientation_deg - best_deg))


def motor_map(at):
    """Its hot spot is at 3, -3 and 40°."""
    turn_rad = np.radians(at.orientation_deg - 40)
    fall = ((at.x_mm - 3) ** 2 + (at.y_mm + 3) ** 2) / 70 + 1.5 * (1 - np.cos(turn_rad)) + 3 * np.sin(turn_rad) ** 2
    return 20 * np.exp(4 - fall)


class Search:
    """The planner alone, with responses that scatter by 5%."""

    def __init__(self, preset, response, settings=(), *, navigated=True, bias=(0, 0, 0)):
        config = load_config(preset, {"coil.steering": "hand", **dict(settings)})
        self.stage = next(stage for stage in resolve(config) if stage.where == "search")
        self.device = device = as_steered(SimulatedCoil({}).info, config.coil, navigated=navigated)
        self.planner = SearchPlanner("search", self.stage)
        self.planner.connect(Rig(device, config.safety, partial(device_refusal, device), Results(device)), self.stage)
        self.planner.begin(np.random.default_rng(0))
        self.trials, self._response, self._bias, self._rng = [], response, bias, np.random.default_rng(1)

    def plan(self):
        return self.planner.plan(self.trials, self.stage)

    def give(self, asked):
        held = Target(**{name: value + bias for (name, value), bias in zip(asked, (*self._bias, 0), strict=True)})
        response = float(self._response(held) * self._rng.lognormal(0, 0.05))
        common = {"stage": 1, "onset": 0, "status": "delivered", "accepted": True}
        self.trials.append(Trial(**dict(held), asked=asked, attempt=len(self.trials), response=response, **common))

    def run(self, pulses):
        for _ in range(pulses):
            self.give(self.plan().target)
        return self

    def limit(self, range_deg):
        self.stage = self.stage.replace(coil=self.stage.coil.replace(range_deg=range_deg))
        return self

    def decline(self, target):
        self.stage = self.stage.replace(declined=(*self.stage.declined, target.replace(intensity=0)))

    @property
    def poses(self):
        return [(each.asked.x_mm, each.asked.y_mm, each.asked.orientation_deg) for each in self.trials]

    @property
    def angles_deg(self):
        return wrap_deg(np.array(self.poses)[:, 2])


def make(preset, settings=(), **options):
    if preset == MEP:
        return Search(preset, motor_map, settings, **options)
    return Search(preset, curve(40), COARSE | dict(settings), **options)


@pytest.mark.parametrize("preset", [TEP, PUBLISHED, MEP])
def test_it_sweeps_the_circle_and_stays_at_each_pose_whatever_the_hand_held(preset):
    search = make(preset, {"coil.pulses_per_pose": 3}, bias=(1, 1, 4)).run(24)
    stays = [len(list(same)) for _, same in groupby(search.poses)]
    assert len(stays) > 5
    assert min(stays[:-1]) >= 3
    assert wrap_deg(np.diff(search.angles_deg[:15:3])) == pytest.approx([72] * 4, abs=10)


def test_the_sweep_does_not_use_up_the_fewest_pulses():
    search = make(TEP).run(17)
    assert (search.plan().best.reliable, search.plan().stop_reason) == (True, "")
    assert search.run(1).plan().stop_reason == "converged"


def test_the_intensity_rises_while_the_coil_stays():
    dose = {"search.parameters": ["orientation_deg", "intensity"], "search.intensity": [40, 70]}
    search = make(TEP, dose | {"coil.pulses_per_pose": 4}).run(4)
    assert len(set(search.poses)) == 1
    assert search.trials[-1].intensity > search.trials[0].intensity


@pytest.mark.parametrize("preset", [TEP, PUBLISHED])
def test_of_two_opposite_orientations_it_takes_the_nearer(preset):
    """An orientation or its opposite is always within 90°, and a turn at random is 90° on average."""
    turns_deg = np.abs(wrap_deg(np.diff(make(preset).run(26).angles_deg[9:])))
    assert 0 < turns_deg[turns_deg > 0].mean() < 90
    assert turns_deg.max() < 135


@pytest.mark.parametrize("preset", [TEP, PUBLISHED, MEP])
def test_the_range_binds_the_opening_and_a_new_one_binds_at_once(preset):
    search = make(preset, {"coil.range_deg": [-60, 100]}).run(13)
    assert (search.angles_deg.min(), search.angles_deg.max()) == (-60, 100)
    plan = search.limit((170, 220)).plan()
    assert 170 <= plan.target.orientation_deg <= 220
    assert 170 <= plan.best.orientation_deg <= 220


@pytest.mark.slow
@pytest.mark.parametrize("preset", [TEP, PUBLISHED, MEP])
def test_an_optimum_beyond_the_range_is_doubted_and_one_within_it_is_not(preset):
    search = make(preset).run(30)
    within, beyond = search.limit((0, 90)).plan().best, search.limit((60, 110)).plan().best
    assert (within.doubt, within.orientation_deg) == ("", pytest.approx(40, abs=10))
    assert (beyond.reliable, beyond.orientation_deg) == (False, pytest.approx(60, abs=5))
    assert "beyond the range" in beyond.doubt


@pytest.mark.slow
@pytest.mark.parametrize("preset", [TEP, PUBLISHED, MEP])
def test_a_declined_pose_and_its_neighbours_are_never_asked_for_nor_estimated(preset):
    def near(one, other):
        distance_mm = np.hypot(one.x_mm - other.x_mm, one.y_mm - other.y_mm)
        return distance_mm < 3.5 and abs(wrap_deg(one.orientation_deg - other.orientation_deg)) < 10.5

    search = make(preset)
    for pulse in range(22):
        if pulse in (0, 3, 14):
            search.decline(search.plan().target)
        if pulse == 18:
            search.decline(Target(**{name: getattr(search.plan().best, name) for name in Target.model_fields}))
        plan = search.plan()
        assert not any(near(each, pose) for each in (plan.target, plan.best) for pose in search.stage.declined)
        search.give(plan.target)


@pytest.mark.parametrize("preset", [TEP, PUBLISHED])
def test_it_says_so_when_no_pose_is_left(preset):
    search = make(preset, {"coil.step_deg": 90}, navigated=False).run(5)
    plan = search.limit((10, 50)).plan()
    assert ("widen the range" in plan.waits_for, plan.stop_reason, plan.best.reliable) == (True, "", False)
    search.limit(None)
    for _ in range(4):
        plan = search.plan()
        assert not plan.stop_reason
        search.decline(plan.target)
    assert (search.plan().stop_reason, "declined" in search.plan().no_target) == ("declined", True)
    with pytest.raises(InputError, match="holds none"):
        make(preset, {"coil.step_deg": 90, "coil.range_deg": [10, 50]}, navigated=False)


@pytest.mark.parametrize("preset", [TEP, PUBLISHED, MEP])
def test_a_plan_depends_only_on_the_trials_and_the_stage(preset):
    search, fresh = make(preset).run(14).limit((90, 200)), make(preset).limit((90, 200))
    fresh.trials = search.trials
    assert search.plan() == fresh.plan()


def test_a_biased_hand_does_not_bias_the_hot_spot():
    """The bias is under half a step, so trials that went to the grid would keep all of it."""
    poses = [(3 + x, y - 3, 40) for x in range(-12, 13, 6) for y in range(-12, 13, 6)]
    search = make(MEP, bias=(1.4, -1.4, 4.5))
    for x_mm, y_mm, turn_deg in [*poses, *((3, -3, turn) for turn in range(10, 360, 30))]:
        search.give(Target(x_mm=x_mm, y_mm=y_mm, orientation_deg=turn_deg, intensity=60))
    best = search.plan().best
    assert (best.x_mm, best.y_mm) == pytest.approx((3, -3), abs=0.7)
    assert best.orientation_deg == pytest.approx(40, abs=2.5)


@pytest.mark.parametrize("preset", [TEP, PUBLISHED])
def test_a_biased_hand_does_not_bias_the_orientation(preset):
    search = Search(preset, curve(45), {"search.step_deg": 10}, bias=(0, 0, 4.5))
    for turn_deg in range(0, 360, 10):
        search.give(Target(orientation_deg=turn_deg, intensity=60))
    assert search.plan().best.orientation_deg % 180 == pytest.approx(45, abs=2)


def test_the_methods_say_how_the_moves_were_planned():
    assert "each pose for 3 or more pulses" in make(TEP, {"coil.pulses_per_pose": 3}).planner.sentence(None)
    assert "hand" not in make(TEP, {"coil.steering": "device"}).planner.sentence(None)


@pytest.mark.slow
def test_with_no_navigator_the_threshold_is_sought_at_the_estimate_on_the_caps_grid():
    quick = {"simulation.channels": ["C3", "Cz"], "simulation.block_s": 0.1, "simulation.rate_hz": 500}
    result = simulate(load_config(MEP, quick | {"coil.steering": "hand", "navigator.kind": "none"}), seed=2)
    poses, steps = np.array([(each.x_mm, each.y_mm, each.orientation_deg) for each in result.trials]), [6, 6, 15]
    assert not (poses % steps).any()
    assert result.trials[-1].stage == 2
    best = np.array([result.best.x_mm, result.best.y_mm, result.best.orientation_deg])
    assert (np.abs(wrap_deg(poses[-1] - best)) <= np.divide(steps, 2)).all()
