"""Whether the navigator answers, and whether its units and axes are what the link takes them for."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from itertools import permutations, product
from typing import get_args

import numpy as np

from closedloop.core.errors import ClosedLoopError
from closedloop.core.pose import Pose
from closedloop.core.target import Target
from closedloop.core.validation import validate
from closedloop.navigators.follower import Follower
from closedloop.navigators.frames import MM_PER, Axis, Frame, Mirror
from closedloop.navigators.kinds import make_navigator
from closedloop.navigators.link import Link
from closedloop.rig.findings import Finding, judged
from closedloop.rig.toml_text import toml_value
from closedloop.settings.coil import CoilSettings, NavigatorSettings
from closedloop.stages.tracker import Tracker, offset, relative

MOVES = {
    "Hold the coil flat on a slanted board that is fixed to the head's marker": Target(),
    "Slide it 20 mm to its own right": Target(x_mm=20),
    "From there, slide it 20 mm to its own front": Target(x_mm=20, y_mm=20),
    "Turn it on the spot by a quarter turn, anticlockwise as seen from above": Target(
        x_mm=20, y_mm=20, orientation_deg=90
    ),
}
_NEAR_MM, _NEAR_DEG = 6.0, 15.0
_PATIENCE_S = 3.0


def check_navigator(settings: NavigatorSettings, duration_s: float) -> Iterator[Finding]:
    if not settings.present:
        return
    heard: list[tuple[float, Pose]] = []
    try:
        with Follower(settings) as follower:
            follower.feed = lambda pose: heard.append((time.monotonic(), pose))
            _connect(follower)
            time.sleep(duration_s)
            ended_s = time.monotonic()
    except ClosedLoopError as error:
        yield judged("navigator", True, str(error))
    else:
        yield _judge_poses(settings, heard, ended_s)


def _connect(follower: Follower) -> None:
    if not follower.connected.wait(_PATIENCE_S):
        raise follower.not_found()


def _judge_poses(settings: NavigatorSettings, heard: list[tuple[float, Pose]], ended_s: float) -> Finding:
    tracker, usable = Tracker(CoilSettings(), settings), []
    for at_s, pose in heard:
        tracker.see(pose, at_s)
        usable += [(at_s, pose.age_s)] * (not tracker.blindness(at_s))
    if not usable:
        why = tracker.blindness(ended_s).removeprefix("the navigator").lstrip(":, ").replace("which is", "it is")
        return judged("navigator", True, f"{settings.kind} gave no pose: {why}", "put the coil in the camera's view")
    next_s = [*(at_s for at_s, _ in usable[1:]), ended_s]
    oldest_s = max(until_s - at_s + age_s for (at_s, age_s), until_s in zip(usable, next_s, strict=True))
    text = f"{settings.kind} sees the coil, and its newest pose was never more than {oldest_s:.2f} s old"
    text += "; check its units and axes once with --moves"
    advice = f"pulses will wait: keep the coil in view, or raise navigator.stale_s from {settings.stale_s:g}"
    return judged("navigator", oldest_s > settings.stale_s, text, advice, warns=True, oldest_s=oldest_s)


def check_moves(settings: NavigatorSettings, ask: Callable[[str], object]) -> Finding:
    """`ask` tells the operator a move, and returns when it is made."""
    link = make_navigator(settings)
    frame = Frame(**link.options.model_dump(include=set(Frame.model_fields))) if isinstance(link, Link) else None
    if frame:  # to get the navigator's own numbers
        settings = settings.replace(options=settings.options | Frame().model_dump())
    try:
        with Follower(settings) as follower:
            _connect(follower)
            poses = []
            for words in MOVES:
                ask(words)
                poses.append(_next_pose(follower))
    except ClosedLoopError as error:
        return judged("navigator's axes", True, str(error))
    return judge_moves(poses, frame)


def _next_pose(follower: Follower) -> Pose:
    """One that was measured from now on."""
    asked_s, heard = time.monotonic(), list[tuple[float, Pose]]()
    follower.feed = lambda pose: heard.append((time.monotonic() - pose.age_s, pose))
    while time.monotonic() < asked_s + _PATIENCE_S:
        time.sleep(0.02)
        if heard and heard[-1][1].position_mm and heard[-1][0] > asked_s + 0.2:
            return heard[-1][1]
    raise ClosedLoopError(f"the navigator gave no pose: {(heard and heard[-1][1].problem) or 'it is silent'}")


def judge_moves(poses: Sequence[Pose], frame: Frame | None) -> Finding:
    """With the link's `frame`, the poses are in the navigator's own numbers. A lab's own link has none."""
    seen = _read_as(poses, frame) if frame else poses
    moved = [relative(pose, seen[0]) for pose in seen[1:]]
    text = "the moves read as " + ", then ".join(
        f"{each.x_mm:z.1f} mm right, {each.y_mm:z.1f} mm front, {(each.orientation_deg + 180) % 360 - 180:z.0f}°"
        for each in moved
    )
    if _misfit(seen) <= 1:
        return judged("navigator's axes", False, text)
    if frame is None:
        return judged("navigator's axes", True, text, "make them again, or correct the link's units and axes")
    misfit, best = min(((_misfit(_read_as(poses, each)), each) for each in _frames()), key=lambda pair: pair[0])
    if misfit > 1:
        return judged("navigator's axes", True, text, "no choice of units and axes explains that; make the moves again")
    changes = [f"navigator.options.{key} = {toml_value(value)}" for key, value in best if value != getattr(frame, key)]
    return judged(
        "navigator's axes", True, text, f"set {', '.join(changes)}, and check again with the board at another slant"
    )


def _frames() -> Iterator[Frame]:
    axes = [pair for pair in permutations(get_args(Axis), 2) if pair[0][-1] != pair[1][-1]]
    for unit, (right, front), mirror, inverse in product(MM_PER, axes, get_args(Mirror), (False, True)):
        yield validate(Frame, {"unit": unit, "right": right, "front": front, "mirror": mirror, "inverse": inverse})


def _read_as(poses: Sequence[Pose], frame: Frame) -> list[Pose]:
    """Positions are taken from the first, so that no unit puts them out of range."""
    away = np.array([pose.position_mm for pose in poses], float) - np.array(poses[0].position_mm)
    rotations = [np.array([pose.right, pose.front, np.cross(pose.right, pose.front)]).T for pose in poses]
    reach = 5e3 / MM_PER[frame.unit]
    return [frame.pose(np.clip(each, -reach, reach), turn) for each, turn in zip(away, rotations, strict=True)]


def _misfit(poses: Sequence[Pose]) -> float:
    """The worst error, as a share of what a hand may be off by."""
    worst = 0.0
    for pose, wanted in zip(poses[1:], list(MOVES.values())[1:], strict=True):
        held = relative(pose, poses[0])
        distance_mm, angle_deg = offset(held, wanted)
        off_mm, off_deg = math.hypot(distance_mm, held.lift_mm), max(abs(angle_deg), held.tilt_deg)
        worst = max(worst, off_mm / _NEAR_MM, off_deg / _NEAR_DEG)
    return worst
