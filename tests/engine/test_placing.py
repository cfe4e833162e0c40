"""A coil that is moved by hand, and the gate `on_target`. The tests play navigator and operator themselves."""

import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from closedloop import InputError, load_config, simulate, verify
from closedloop.coil_wording import guidance
from closedloop.core.messages import Command, Pulse
from closedloop.core.pose import Pose
from closedloop.engine.status import snapshot
from closedloop.stages.tracker import relative
from tests.session.test_resume import Killable, _close_files  # noqa: F401
from tests.subjects import Bench, Planted, config

ROOM = Rotation.from_euler("xyz", [40, -70, 115], degrees=True)
HAND = {"coil.steering": "hand", "navigator.kind": "test"}
AT = {"target.x_mm": 6, "target.orientation_deg": 45}


def pose(x_mm=0.0, y_mm=0.0, turn_deg=0.0, tilt_deg=0.0, z_mm=0.0, **more):
    """On a flat head, somewhere in the room."""
    right, front, _ = (ROOM * Rotation.from_euler("zx", [turn_deg, tilt_deg], degrees=True)).as_matrix().T.tolist()
    return Pose(position_mm=(ROOM.apply([x_mm, y_mm, z_mm]) + 80).tolist(), right=right, front=front, **more)


class Navigated(Killable):
    """`says` is what the navigator sends with each block: a pose, a function that makes one, or None."""

    says = None

    def __init__(self, folder, settings, stage=(), subject=None):
        stages = [{"kind": "stimulation", "measure": [], "pulses": 3, **dict(stage)}]
        super().__init__(folder / "s", config({"stages": stages, **settings}), subject, 50)
        self.rig.operator.reaching = lambda target: target

    def step(self, **options):
        super().step(**options)
        if self.says:
            self.rig.feed(self.says() if callable(self.says) else self.says)

    def see(self, says, seconds=4.0):
        self.says = says
        self.run(seconds)
        return self

    def marked(self):
        self.see(pose(), 0.1).command("mark")
        return self.begin()

    @property
    def status(self):
        return snapshot(self.engine, self.rig.now_s)


def test_a_pose_is_taken_relative_to_the_mark():
    held = relative(pose(3, -4, 120), pose())
    assert (held.x_mm, held.y_mm, held.orientation_deg, held.tilt_deg) == pytest.approx((3, -4, 120, 0), abs=1e-4)
    turned_mark = relative(pose(0, 5, 100), pose(turn_deg=90))
    assert (turned_mark.x_mm, turned_mark.y_mm, turned_mark.orientation_deg) == pytest.approx((5, 0, 10), abs=1e-4)


def test_the_trial_gets_the_pose_that_was_held_and_the_driver_only_the_dose(tmp_path):
    bench = Navigated(tmp_path, HAND | AT).marked().see(pose(7, -1, 48), 1.5)
    trial = bench.trials[0]
    assert (trial.x_mm, trial.y_mm, trial.orientation_deg) == pytest.approx((7, -1, 48))
    assert (trial.asked.x_mm, trial.asked.orientation_deg) == (6, 45)
    assert (trial.values["off_target_mm"], trial.values["off_target_deg"]) == pytest.approx((math.sqrt(2), -3))
    assert bench.subject.pulses[0][1].model_dump() == {"x_mm": 0, "y_mm": 0, "orientation_deg": 0, "intensity": 60}
    assert bench.finish().summary.pulses == 3


AMISS = {
    "silent": (None, "silent"),
    "hidden": (Pose(), "hidden"),
    "stale": (pose(age_s=0.5), "silent"),
    "nonsense": (pose().replace(right=(0.0, 0.0, 0.0)), "no sense"),
    "far": (pose(4), "reach its target"),
    "turned": (pose(turn_deg=8), "reach its target"),
    "tilted": (pose(tilt_deg=15), "lie on the scalp"),
    "lifted": (pose(z_mm=6), "lie on the scalp"),
}


@pytest.mark.parametrize("amiss", AMISS)
@pytest.mark.parametrize("by_hand", [True, False], ids=["by hand", "gate"])
def test_no_pulse_comes_while_the_coil_is_not_seen_on_target(tmp_path, by_hand, amiss):
    settings, stage = (HAND, {}) if by_hand else ({"navigator.kind": "test"}, {"when": ["on_target"]})
    bench = Navigated(tmp_path, settings, stage).marked().see(pose(), 1.5)
    says, words = AMISS[amiss]
    assert (len(bench.see(says).fired), words in bench.status.waiting_for) == (1, True)
    assert len(bench.see(pose(), 1.0).fired) == 2


def test_nothing_fires_before_the_mark_and_a_new_mark_needs_a_pause(tmp_path):
    bench = Navigated(tmp_path, HAND).begin().see(Pose())
    bench.command("mark")
    assert (bench.see(pose()).fired, bench.status.waiting_for) == ([], "the operator to mark the starting pose")
    bench.command("mark")
    bench.see(pose(), 0.5).see(pose(30)).command("mark")
    assert len(bench.see(pose(30)).fired) == 1
    assert ["hidden" in bench.said("denied")[0], "pause or disarm" in bench.said("denied")[1]] == [True, True]


def test_the_pulse_waits_until_the_coil_is_still_and_the_eeg_has_settled(tmp_path):
    bench = Navigated(tmp_path, HAND).marked()
    bench.see(lambda: pose(1.5 * math.sin(6 * bench.rig.now_s)))
    assert (bench.fired, bench.status.waiting_for) == ([], "the coil to be still")
    bench.subject.noise_uv = 30
    assert (bench.see(pose(), 2).fired, bench.status.waiting_for) == ([], "the EEG to settle")
    bench.subject.noise_uv = 2
    assert len(bench.see(pose(), 1).fired) == 1


def test_a_held_pose_outside_the_limits_is_not_fired_at(tmp_path):
    bench = Navigated(tmp_path, HAND | AT | {"safety.x_mm": [-6, 6]}).marked().see(pose(7, 0, 45))
    assert (bench.fired, "x_mm 7 is outside" in bench.status.waiting_for) == ([], True)
    gate, now_s = bench.rig.interlock, bench.rig.now_s
    target = bench.engine.services.log.last_target
    command = {"id": 9, "token": gate.state.token, "fire_s": now_s + 0.01, "deadline_s": now_s + 0.01}
    gate.handle(Pulse(**command, target=target.replace(x_mm=0), held=target.replace(x_mm=7)), now_s)
    assert not gate.armed


def test_the_gate_can_go_by_the_navigators_own_target(tmp_path):
    bench = Navigated(tmp_path, {"navigator.kind": "test", "on_target.target": "navigator"}, {"when": ["on_target"]})
    bench.begin()
    for says in (pose(), pose(on_target=False), pose(off_target_mm=4.0), pose(on_target=True, off_target_deg=-9.0)):
        assert bench.see(says, 1).fired == []
        assert guidance(bench.status.placement).headline == "OFF TARGET"
    assert bench.see(pose(on_target=True, off_target_mm=1.0), 1).trials[0].values["off_target_mm"] == 1.0
    assert guidance(bench.status.placement).place == "1.0 mm"


def test_the_console_goes_by_the_gates_tolerance(tmp_path):
    bench = Navigated(tmp_path, {"navigator.kind": "test", "on_target.tolerance_mm": 6}, {"when": ["on_target"]})
    assert guidance(bench.marked().see(pose(5), 0.2).status.placement).headline == "ON TARGET"
    assert guidance(bench.see(pose(7), 0.2).status.placement).headline == "MOVE"


def test_a_resumed_session_keeps_its_mark_and_waits_for_new_poses(tmp_path):
    bench = Navigated(tmp_path, HAND | AT).marked().see(pose(6, 0, 45), 1.5)
    bench.says = None
    assert len(bench.kill().resume().see(None).fired) == 1
    bench.says = pose(6, 0, 45)
    assert bench.finish().summary.pulses == 3


def test_with_no_navigator_each_new_pose_is_confirmed_once(tmp_path):
    grid = {"grid": {"orientation_deg": [0, 45]}, "pulses": 4}
    bench = Navigated(tmp_path, HAND | {"navigator.kind": "none"}, grid).begin()
    assert bench.see(None).fired == []
    bench.rig.feed(Command(action="placed"))
    bench.command("placed", "7")
    assert bench.see(None).fired == []
    bench.command("placed")
    bench.until(lambda: bench.trials)
    bench.command("placed")  # the pedal bounces
    assert len(bench.see(None).fired) == 1
    assert [text.split()[-1] for text in bench.said("denied")] == ["date", "1", "for"]
    bench.command("placed")
    for action in ("pause", "resume"):  # the coil may have been put down
        bench.command(action)
    assert len(bench.see(None).fired) == 1


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"navigator.kind": "none", "stages.0.when": ["on_target"]}, "needs a navigator"),
        (HAND | {"navigator.kind": "none", "target.orientation_deg": 10}, "step is 15"),
        (HAND | {"target.x_mm": 25}, "reach of 18"),
        (HAND | {"safety.x_mm": [2, 9]}, "must include the starting pose"),
        (HAND | {"coil.range_deg": [0, 10]}, "at least 30"),
    ],
)
def test_what_a_hand_cannot_do_is_refused_at_the_start(overrides, message):
    with pytest.raises(InputError, match=message):
        Bench(config({"stages": [{"kind": "stimulation", "pulses": 1}], **overrides}))


@pytest.mark.parametrize("kind", ["", "none"])
def test_the_virtual_operator_is_a_little_off_and_the_subject_feels_that(tmp_path, kind):
    stages = [{"kind": "stimulation", "where": "map"}]
    small = {"map.step_deg": 90, "map.repeats": 2, "map.blocks": 1, "map.lead_in": False, "simulation.block_s": 0.1}
    settings = load_config("tep-map", {"stages": stages, **small, "coil.steering": "hand", "navigator.kind": kind})
    result = simulate(settings, subject=(subject := Planted()), out=tmp_path)

    def turns_deg(targets):
        return np.array([(a.orientation_deg - b.orientation_deg + 180) % 360 - 180 for a, b in targets])

    felt = [target for _, target in subject.pulses]
    assert 0.5 < turns_deg(zip(felt, [trial.asked for trial in result.trials], strict=True)).std() < 10
    assert (np.abs(turns_deg(zip(felt, result.trials, strict=True))).max() < 1) == (kind == "")
    assert result.summary.map.curve.at == [0, 90, 180, 270]
    assert verify(tmp_path).difference == ""
