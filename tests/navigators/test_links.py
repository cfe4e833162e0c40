"""Each link against its emulator on loopback, and against messages that are written out here."""

import json
import socket
import time
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from closedloop import InputError, Navigator, Pose, Target
from closedloop.navigators.follower import CATCHING_UP, Follower, Freshness
from closedloop.navigators.frames import Frame
from closedloop.navigators.kinds import BUILT_IN, make_navigator
from closedloop.navigators.localite import split_objects
from closedloop.rig.navigator import MOVES, check_moves, check_navigator, judge_moves
from closedloop.settings.coil import NavigatorSettings
from closedloop.stages.tracker import relative
from simulators.navigators import make_navigator_emulator
from tests.processes import wait_for

ROOM = Rotation.from_euler("xyz", [40, -50, 115], degrees=True)
kinds = pytest.mark.parametrize("kind", BUILT_IN)


class Coil:
    """On a slanted board, and seen by a camera that is a little noisy."""

    def __init__(self):
        self.at, self._rng = Target(), np.random.default_rng(0)

    def __call__(self):
        at = self.at
        right, front, _ = (ROOM * Rotation.from_euler("z", at.orientation_deg, degrees=True)).as_matrix().T.tolist()
        position_mm = ROOM.apply([at.x_mm, at.y_mm, 0]) + 80 + self._rng.normal(0, 1e-3, 3)
        return Pose(position_mm=position_mm.tolist(), right=right, front=front)


class Heard(list):
    def until(self, condition):
        self.clear()
        return wait_for(lambda: next((pose for pose in self[-1:] if condition(pose)), None), 30)


def seen(pose):
    return pose.position_mm is not None


@contextmanager
def linked(kind, **options):
    with make_navigator_emulator(kind, coil := Coil(), 0) as emulator:
        settings = NavigatorSettings(kind=kind, address=emulator.address, stale_s=1.0, options=options)
        with Follower(settings) as follower:
            follower.feed = (heard := Heard()).append
            yield coil, emulator, heard


@pytest.mark.live
@pytest.mark.paired
@kinds
def test_a_link_follows_the_coil_and_the_navigators_own_target(kind):
    with linked(kind) as (coil, _, heard):
        start = heard.until(lambda pose: seen(pose) and (pose.on_target or pose.off_target_mm is not None))
        assert (start.on_target is not False, (start.off_target_mm or 0) < 0.1) == (True, True)
        coil.at = Target(x_mm=6, y_mm=-8, orientation_deg=30)
        moved = heard.until(
            lambda pose: seen(pose) and relative(pose, start).x_mm > 1 and (kind == "localite" or pose.off_target_mm)
        )
    held = relative(moved, start)
    assert (held.x_mm, held.y_mm, held.orientation_deg) == pytest.approx((6, -8, 30), abs=0.05)
    assert moved.on_target is (None if kind == "brainsight" else False)
    if kind != "localite":
        assert (moved.off_target_mm, moved.off_target_deg) == pytest.approx((10, -30), abs=0.05)


FAULTS = {
    "coil hidden": "hidden",
    "head hidden": "hidden",
    "nonsense": "no sense",
    "frozen": "repeating",
    "unplugged": "link is lost",
}
ALLOWED = {
    "brainsight": lambda message: message["packet-name"] == "request:set-stream-option",
    "localite": lambda message: list(message) == ["get"],
    "invesalius": lambda message: False,
}


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.paired
@kinds
def test_a_link_survives_each_fault_and_never_sends_what_could_fire_or_move(kind):
    faults = FAULTS | ({"mouse": "'Mouse'", "pointer": "'Pointer'"} if kind == "brainsight" else {})
    with linked(kind) as (_, emulator, heard):
        for fault, words in faults.items():
            heard.until(seen)
            emulator.faults.add(fault)
            heard.until(lambda pose, words=words: words in pose.problem)
            if fault != "frozen":
                time.sleep(0.3)
                assert not seen(heard[-1]), fault
            emulator.faults.clear()
        heard.until(seen)
        emulator.faults.add("silent")
        time.sleep(1.0)
        heard.clear()
        time.sleep(0.5)
        assert not any(seen(pose) and pose.age_s < 0.5 for pose in heard)
        emulator.faults.clear()
        heard.until(seen)
    assert (bool(emulator.heard), all(map(ALLOWED[kind], emulator.heard))) == (kind != "invesalius", True)


ORDERS = [
    '0_status"}{"single_pulse":"COIL_0',
    "Press robot button",
    "request:create-sample",
    {"single_pulse": "COIL_0"},
]


@pytest.mark.live
@pytest.mark.paired
@kinds
def test_no_setting_changes_what_a_link_sends(kind):
    names = [*make_navigator(NavigatorSettings(kind=kind)).options_type.model_fields, "messages", "address", "get"]
    taken = {}
    for name in names:
        for value in (*ORDERS, [ORDERS[0]], 1):
            try:
                make_navigator(NavigatorSettings(kind=kind, options={name: value}))
                taken[name] = value
            except InputError:
                pass
    assert set(taken) <= {"coil", "tools", "inverse", "head_marker"}
    taken |= {"coil": ORDERS[2]} if kind == "brainsight" else {}
    with linked(kind, **taken) as (_, emulator, heard):
        heard.until(lambda pose: "lost" not in pose.problem)
    assert all(map(ALLOWED[kind], emulator.heard))
    assert not any(word in str(list(emulator.heard)) for word in ("pulse", "robot", "create"))


@pytest.mark.live
@pytest.mark.paired
def test_the_emulators_would_have_noticed_an_order():
    import socketio

    with (
        make_navigator_emulator("invesalius", Coil(), 0) as emulator,
        socketio.SimpleClient(handle_sigint=False) as client,
    ):
        client.connect(f"http://{emulator.address}", transports=["websocket"])
        client.emit("from_robot", {"topic": "Press robot button"})
        assert wait_for(lambda: list(emulator.heard)) == [("from_robot", {"topic": "Press robot button"})]
    for kind in ("localite", "brainsight"):
        emulator = make_navigator_emulator(kind, Coil(), 0)
        with emulator, socket.create_connection(tuple(emulator.address.split(":"))) as client:
            client.sendall(b'{"single_pulse": "COIL_0"}\x1e')
            assert wait_for(lambda heard=emulator.heard: list(heard))[0] == {"single_pulse": "COIL_0"}


def test_the_default_address_is_this_machine():
    addresses = {kind: make_navigator(NavigatorSettings(kind=kind)).address for kind in BUILT_IN}
    assert addresses == {"brainsight": "127.0.0.1:60000", "invesalius": "127.0.0.1:5000", "localite": "127.0.0.1:6666"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"kind": "brainsite"}, "navigator.kind: .*did you mean 'brainsight'"),
        ({"kind": "closedloop:Target"}, "not a subclass"),
        ({"kind": "absent.py:Link"}, "cannot load"),
        ({"kind": "localite", "address": "127.0.0.1:99999"}, "HOST:PORT"),
        ({"kind": "invesalius", "address": "http://127.0.0.1:5000/x"}, "HOST:PORT"),
        ({"kind": "localite", "options": {"units": "m"}}, "navigator.options: .*did you mean 'unit'"),
        ({"kind": "localite", "options": {"right": "-y"}}, "different axes"),
    ],
)
def test_bad_settings_are_refused_with_the_cause(settings, message):
    with pytest.raises(InputError, match=message):
        make_navigator(NavigatorSettings(**settings))


@given(
    st.lists(st.dictionaries(st.text('a{}"\\µ'), st.text('{}"\\') | st.just({"x": 1})), max_size=4), st.integers(1, 9)
)
def test_undelimited_json_is_split_wherever_it_was_cut(messages, size):
    data, found, rest = "".join(json.dumps(each, ensure_ascii=False) for each in messages).encode(), [], b""
    for start in range(0, len(data), size):
        objects, rest = split_objects(rest + data[start : start + size])
        found += objects
    assert (list(map(json.loads, found)), rest) == (messages, b"")


def test_invesalius_reverses_y_and_its_verdict_is_for_the_pose_before_it():
    link = make_navigator(NavigatorSettings(kind="invesalius"))
    link._last, link._last_s, link._head_s, link._verdict = Pose(), -1.0, 0.0, {}

    def pose(x_mm, at_s):
        return link._take("From Neuronavigation: Send coil pose", {"coord": [x_mm, 20, 30, 90, 0, 90]}, at_s)

    def at_target(at_s):
        return link._take("From Neuronavigation: Coil at target", {"state": True}, at_s)

    first = pose(10, 0.0)
    assert (*first.position_mm, *first.front, *first.right) == pytest.approx((10, -20, 30, 0, 1, 0, 0, 0, -1))
    assert [first.on_target, at_target(0.0).on_target, pose(10.2, 0.1).on_target] == [None, True, True]
    assert [at_target(0.1).on_target, pose(15, 0.2).on_target, at_target(0.9)] == [True, False, None]
    assert "head is hidden" in pose(15, 1.0).problem


def test_brainsight_ages_a_late_packet_and_keeps_to_one_coordinate_system():
    link = make_navigator(NavigatorSettings(kind="brainsight", options={"tools": ["a"]}))
    link._target, link._seen_s, link._least_lag_s, link._stamped_s = None, {"a": 9.0}, np.inf, 0.0
    packet = {
        "packet-name": "stream:session-crosshairs-moved",
        "crosshairs-mode": "coil",
        "coordinate-system": "World",
        "position": [0, -1, 0, 10, 1, 0, 0, 20, 0, 0, 1, 30, 0, 0, 0, 1],
    }
    first = link._take(packet | {"timestamp": "2026-04-06T06:10:33.400Z"}, 5.0)
    assert (first.position_mm, first.right, first.front, first.age_s) == ((10, 20, 30), (0, 1, 0), (-1, 0, 0), 0)
    assert link._take(packet | {"timestamp": "2026-04-06T06:10:33.500Z"}, 5.9).age_s == pytest.approx(0.8, abs=1e-3)
    assert "no longer 'World'" in link._take(packet | {"coordinate-system": "Brainsight"}, 6.0).problem


def test_a_backlog_and_a_repeat_do_not_look_fresh():
    coil, freshness = Coil(), Freshness(0.3)
    assert [seen(freshness.judge(coil(), at_s)) for at_s in (0, 0.1, 0.2, 0.3)] == [False, False, True, True]
    assert {freshness.judge(coil(), 2 + 0.001 * number) for number in range(20)} == {CATCHING_UP}
    same = coil()
    assert [freshness.judge(same, at_s).age_s for at_s in (2.2, 2.3, 2.4)] == pytest.approx([0, 0.1, 0.2])
    assert "repeating" in freshness.judge(same, 2.6).problem
    rounding = Freshness(0.3, exact_repeats=True)
    assert [rounding.judge(same, 0.2 * number) for number in range(9)][-1] == same


class Unruly(Navigator):
    """It never waits, and now and then raises or gives what is no pose."""

    def open(self):
        self.coil, self.since_s = Coil(), time.monotonic()

    def read(self):
        if (age_s := time.monotonic() - self.since_s) > 1.0:
            raise KeyError("oops")
        return self.coil() if age_s < 0.6 else "text" if age_s < 0.8 else self.coil().replace(age_s=np.nan)


@pytest.mark.live
@pytest.mark.paired
def test_a_labs_own_link_is_paced_checked_and_opened_again():
    heard, times_s = Heard(), []
    with Follower(NavigatorSettings(kind=f"{__name__}:Unruly", stale_s=1.0)) as follower:
        follower.feed = lambda pose: (heard.append(pose), times_s.append(time.monotonic()))
        for words in ("no sense", "the key 'oops'"):
            heard.until(lambda pose, words=words: words in pose.problem)
        assert np.isfinite(heard.until(seen).age_s)
    assert np.median([later - earlier for earlier, later in pairwise(times_s)]) > 1 / 70


@pytest.mark.parametrize(
    "own", [{}, {"unit": "m"}, {"right": "-y", "front": "x", "mirror": "y"}, {"right": "-x", "inverse": True}]
)
def test_known_moves_show_which_options_to_set(own):
    """The navigator's numbers are made here from the truth, and the hand is 1 mm and 3° off."""
    coil, rng, poses = Coil(), np.random.default_rng(1), []
    for move in MOVES.values():
        coil.at = move.replace(x_mm=move.x_mm + rng.normal(), orientation_deg=move.orientation_deg + rng.normal(0, 3))
        true = coil()
        position = np.multiply(true.position_mm, [1, -1 if "mirror" in own else 1, 1]) / (1000 if "unit" in own else 1)
        right, front = np.array([true.right, true.front])
        x, y = {"x": (right, front), "-y": (front, -right), "-x": (-right, front)}[own.get("right", "x")]
        axes = np.array([x, y, np.cross(x, y)])
        x, y, _ = (axes.T if "inverse" in own else axes).tolist()
        poses.append(Pose(position_mm=position.tolist(), right=x, front=y))
    finding = judge_moves(poses, Frame())
    advice = ", ".join(f"navigator.options.{key} = {json.dumps(value)}" for key, value in own.items())
    assert f"set {advice}, and" in finding.text if own else finding.verdict == "ok"
    assert judge_moves(poses, Frame(**own)).verdict == "ok"


def test_a_coil_that_was_not_moved_fits_no_options():
    coil = Coil()
    assert "no choice of units and axes explains" in judge_moves([coil() for _ in MOVES], Frame()).text


@pytest.mark.live
@pytest.mark.slow
@pytest.mark.paired
def test_doctor_sees_the_coil_and_finds_a_wrong_option():
    with make_navigator_emulator("invesalius", coil := Coil(), 0) as emulator:
        settings = NavigatorSettings(kind="invesalius", address=emulator.address, stale_s=1.0)
        assert "sees the coil" in next(check_navigator(settings, 2.0)).text
        finding = check_moves(
            settings.replace(options={"mirror": "none"}), lambda words: setattr(coil, "at", MOVES[words])
        )
        assert (finding.verdict, 'set navigator.options.mirror = "y",' in finding.text) == ("failed", True)
        emulator.faults.add("coil hidden")
        assert "gave no pose: the coil is hidden" in next(check_navigator(settings, 1.5)).text
