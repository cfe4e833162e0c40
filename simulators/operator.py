"""A virtual operator who is slow and a little off, and the navigator that sees their coil."""

import numpy as np
from scipy.spatial.transform import Rotation

from closedloop.core.arrays import Array
from closedloop.core.messages import Command
from closedloop.core.pose import Placement, Pose
from closedloop.core.target import Target, wrap_deg
from closedloop.protocol.config import Config

_SPEEDS = np.array([8.0, 8.0, 30.0])  # mm and degrees a second
_REACTION_S, _SECOND_TRY_S = 0.6, 0.5
_BY_EYE = 2.5
_TREMOR = 0.08  # of the error in aiming
_POSE_EVERY_S = 0.05
_NAVIGATOR_NOISE_MM = 0.1
_HEAD_RADIUS_MM = 90.0


class VirtualOperator:
    """Sees only what the console shows. The coil's true pose is x, y and orientation, from where it started."""

    def __init__(self, config: Config, *, seed: int = 0) -> None:
        settings, self._navigated, self._by_hand = config.simulation, config.navigator.present, config.coil.by_hand
        self._rng = rng = np.random.default_rng([7933, seed])
        errors = np.array([settings.hand_error_mm, settings.hand_error_mm, settings.hand_error_deg])
        self._errors, self._speeds = errors * (1 if self._navigated else _BY_EYE), settings.hand_speed * _SPEEDS
        # Where the head lies in the navigator's space, which the engine must not need to know.
        self._frame, self._centre_mm = Rotation.from_rotvec(rng.normal(0, 1, 3)), rng.normal(0, 50, 3)
        self._steady, self._aim, self._true = np.zeros(3), np.zeros(3), np.zeros(3)
        self._number = 0
        self._now_s = self._moves_from_s = self._posed_s = -np.inf

    def reaching(self, target: Target) -> Target:
        """Where a pulse that the stimulator gives at `target` reaches the head."""
        x_mm, y_mm, turn_deg = self._true.tolist()
        orientation_deg = (target.orientation_deg + turn_deg) % 360
        return target.replace(x_mm=target.x_mm + x_mm, y_mm=target.y_mm + y_mm, orientation_deg=orientation_deg)

    def act(self, now_s: float, shown: Placement | None, *, may_confirm: bool) -> list[Pose | Command]:
        """The navigator's pose, if one is due, and the operator's keys."""
        self._move(now_s)
        items: list[Pose | Command] = []
        if self._navigated and now_s - self._posed_s >= _POSE_EVERY_S - 1e-9:
            self._posed_s = now_s
            items.append(self.pose())
        if shown is None:
            return items
        if shown.navigated and not shown.marked:
            return [*items, Command(action="mark")] if items else items
        if shown.target and self._by_hand and self._follow(shown, shown.target) and may_confirm:
            items.append(Command(action="placed", text=str(shown.number), deadline_s=now_s + 1))
        return items

    def pose(self) -> Pose:
        """The coil lies on a sphere."""
        x_mm, y_mm, turn_deg = self._true
        rolled = self._frame * Rotation.from_rotvec(np.array([-y_mm, x_mm, 0]) / _HEAD_RADIUS_MM)
        right, front, _ = (rolled * Rotation.from_euler("z", turn_deg, degrees=True)).as_matrix().T.tolist()
        position_mm = self._centre_mm + rolled.apply([0, 0, _HEAD_RADIUS_MM])
        return Pose(
            position_mm=(position_mm + self._rng.normal(0, _NAVIGATOR_NOISE_MM, 3)).tolist(), right=right, front=front
        )

    def _follow(self, shown: Placement, target: Target) -> bool:
        """Whether it is time to confirm the placement."""
        if shown.number != self._number:
            self._number = shown.number
            self._aim_at(target, _REACTION_S)
        elif not shown.there and self._now_s > self._moves_from_s + _SECOND_TRY_S and not self._left().any():
            if not self._navigated:
                return True
            self._aim_at(target, 0.0)
        return False

    def _aim_at(self, target: Target, after_s: float) -> None:
        self._aim = np.array([target.x_mm, target.y_mm, target.orientation_deg]) + self._rng.normal(0, self._errors)
        self._moves_from_s = self._now_s + after_s

    def _left(self) -> Array:
        left = self._aim - self._steady
        return np.round([left[0], left[1], wrap_deg(left[2])], 9)

    def _move(self, now_s: float) -> None:
        moving_s, self._now_s = min(now_s - self._now_s, now_s - self._moves_from_s, 1.0), now_s
        if moving_s > 0 and self._left().any():
            self._steady = self._steady + np.clip(self._left(), -self._speeds * moving_s, self._speeds * moving_s)
            self._moves_from_s = now_s
        self._true = self._steady + self._rng.normal(0, _TREMOR * self._errors)
