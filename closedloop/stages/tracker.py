"""Follow the coil through a navigator's poses."""

import math

import numpy as np

from closedloop.core.arrays import Array
from closedloop.core.pose import Held, Pose
from closedloop.core.target import Target, wrap_deg
from closedloop.settings.coil import CoilSettings, NavigatorSettings

UNMARKED = "the operator to mark the starting pose"
_HEAD_RADIUS_MM = 70.0  # of a small head, whose scalp falls away the most


def _axes(pose: Pose) -> Array | None:
    """As rows. None if they are no rotation."""
    axes = np.array([pose.right, pose.front, np.cross(pose.right, pose.front)])
    return axes if np.allclose(axes @ axes.T, np.eye(3), atol=0.02) else None


def relative(pose: Pose, mark: Pose) -> Held:
    """Both must have a position and sound axes."""
    frame, own = (np.array([each.right, each.front, np.cross(each.right, each.front)]) for each in (mark, pose))
    x_mm, y_mm, z_mm = (frame @ np.subtract(pose.position_mm or 0, mark.position_mm or 0)).tolist()
    turned, away_mm = frame @ own.T, math.hypot(x_mm, y_mm)
    # The turn about the coil's own axis, whichever way it is tilted.
    turn_deg = math.degrees(math.atan2(turned[1, 0] - turned[0, 1], turned[0, 0] + turned[1, 1]))
    tilt_deg = math.degrees(math.acos(min(1.0, max(-1.0, turned[2, 2]))) - away_mm / _HEAD_RADIUS_MM)
    lift_mm = z_mm if z_mm > 0 else min(0.0, z_mm + away_mm**2 / (2 * _HEAD_RADIUS_MM))
    return Held(x_mm=x_mm, y_mm=y_mm, orientation_deg=turn_deg % 360, tilt_deg=max(0.0, tilt_deg), lift_mm=lift_mm)


def offset(held: Held, target: Target) -> tuple[float, float]:
    """The distance to the target in mm, and the anticlockwise turn to it in degrees."""
    distance_mm = math.hypot(held.x_mm - target.x_mm, held.y_mm - target.y_mm)
    return distance_mm, wrap_deg(target.orientation_deg - held.orientation_deg)


class Tracker:
    """The coil's last pose, relative to the starting pose, and for how long it has been still."""

    def __init__(self, coil: CoilSettings, navigator: NavigatorSettings) -> None:
        self._coil, self._stale_s, self.present = coil, navigator.stale_s, navigator.present
        self.pose: Pose | None = None
        self.mark: Pose | None = None
        self.wanted = Target()
        """Where the coil should be, relative to the mark."""
        self.still_since_s = math.inf
        self._seen_s = -math.inf
        self._anchor: Pose | None = None
        self._held: Held | None = None

    def see(self, pose: Pose, now_s: float) -> None:
        if pose.position_mm and _axes(pose) is None:
            pose = Pose(problem="the navigator's pose makes no sense")
        unbroken = not self.blindness(now_s)
        self.pose, self._seen_s = pose, now_s - max(0.0, pose.age_s)
        self._held = relative(pose, self.mark) if self.mark and pose.position_mm else None
        if pose.position_mm and not (unbroken and self._anchor and self._is_near(pose, self._anchor)):
            self._anchor, self.still_since_s = pose, now_s

    def set_mark(self, mark: Pose | None) -> None:
        self.mark = mark
        self._held = relative(self.pose, mark) if mark and self.pose and self.pose.position_mm else None

    def forget(self) -> None:
        """The clock is a new one."""
        self.pose, self._held, self._seen_s, self.still_since_s = None, None, -math.inf, math.inf

    def blindness(self, now_s: float) -> str:
        """Why the coil's pose is not known now, as something to wait for; or an empty string."""
        if self.pose is None or not now_s - self._seen_s <= self._stale_s:
            return "the navigator, which is silent"
        return "" if self.pose.position_mm else f"the navigator: {self.pose.problem or 'the coil is hidden'}"

    def held(self, now_s: float) -> Held | None:
        return None if self.blindness(now_s) else self._held

    def off_target(self, now_s: float, tolerance_mm: float, tolerance_deg: float) -> str:
        """What must happen before the coil is where it is wanted, or an empty string."""
        if (held := self.held(now_s)) is None:
            return self.blindness(now_s) or UNMARKED
        distance_mm, angle_deg = offset(held, self.wanted)
        if distance_mm > tolerance_mm or abs(angle_deg) > tolerance_deg:
            return "the coil to reach its target"
        flat = held.tilt_deg <= self._coil.tilt_deg and abs(held.lift_mm) <= self._coil.lift_mm
        return "" if flat else "the coil to lie on the scalp"

    def _is_near(self, pose: Pose, anchor: Pose) -> bool:
        cosine = min(np.dot(pose.right, anchor.right), np.dot(pose.front, anchor.front))
        near = math.dist(pose.position_mm or (), anchor.position_mm or ()) <= self._coil.still_mm
        return bool(near and cosine >= math.cos(math.radians(self._coil.still_deg)))
