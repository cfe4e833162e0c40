"""A coil that the operator moves by hand: where it is wanted, and whether it is there."""

import math

import numpy as np

from closedloop.core.errors import InputError
from closedloop.core.limits import DeviceInfo
from closedloop.core.pose import HandState, Placement
from closedloop.core.records import Values
from closedloop.core.target import PARAMETERS, Target
from closedloop.dsp.quantile import RunningQuantile
from closedloop.engine.outbox import Outbox
from closedloop.settings.coil import NARROWEST_DEG, CoilSettings, width_deg
from closedloop.stages.feed import Feed
from closedloop.stages.tracker import offset

COLUMNS = (
    "coil_x_mm",
    "coil_y_mm",
    "coil_turn_deg",
    "coil_tilt_deg",
    "coil_lift_mm",
    "off_target_mm",
    "off_target_deg",
)
_NEW_FOR_S = 0.5  # a key that comes sooner was meant for the last placement
_CALM_S, _CALM_FACTOR, _CALM_KEPT = 0.3, 3.0, 200


def as_steered(device: DeviceInfo, coil: CoilSettings, *, navigated: bool) -> DeviceInfo:
    """What the stimulator and the operator's hand can do together."""
    if not coil.by_hand:
        return device
    steps = {} if navigated else {"x_mm": coil.step_mm, "y_mm": coil.step_mm, "orientation_deg": coil.step_deg}
    return device.replace(
        steers=tuple(name for name in PARAMETERS if name != "intensity" or name in device.steers),
        reach_mm=coil.reach_mm,
        intensity_drop_per_mm=0.0,
        grid={name: step for name, step in device.grid.items() if name == "intensity"} | steps,
        abilities=tuple(each.replace(moves=False) for each in device.abilities),
    )


class Placing:
    """Holds a pulse until the coil is at its target and still, and the EEG has settled."""

    def __init__(self, feed: Feed, settings: CoilSettings, outbox: Outbox) -> None:
        self._feed, self._coil, self._outbox, self.settings = feed, feed.coil, outbox, settings
        self.state = HandState(range_deg=settings.range_deg)
        self.columns = COLUMNS * self._coil.present
        self._target: Target | None = None
        """The pose that is asked for, with no intensity."""
        self._number, self._asked_s, self._confirmed_s = 0, -math.inf, math.inf
        self._swings_uv, self._sampled_s = RunningQuantile((), _CALM_KEPT), -math.inf

    def restore(self, state: HandState) -> None:
        self.state = state
        self._coil.set_mark(state.mark)

    def ask(self, target: Target) -> None:
        pose = target.replace(intensity=0.0) if self.settings.by_hand else Target()
        if pose != self._target:
            self._target = self._coil.wanted = pose
            self._number, self._asked_s, self._confirmed_s = self._number + 1, self._feed.now_s, math.inf

    def withdraw_confirmation(self) -> None:
        """The session is disarmed or paused, and the coil may be put down."""
        self._confirmed_s = math.inf

    def waiting_for(self) -> str:
        """On the fast path, when a pulse is due."""
        if not self.settings.by_hand:
            return ""
        since_s = self._coil.still_since_s if self._coil.present else self._confirmed_s
        if away := self._away():
            return away
        if self._feed.now_s - since_s < self.settings.settle_s:
            return "the coil to be still"
        calm = self._sampled_s == -math.inf or self._swing_uv() <= _CALM_FACTOR * self._swings_uv.at(0.5)
        return "" if calm else "the EEG to settle"

    def sample_calm_eeg(self) -> None:
        """Between pulses, to know what calm EEG looks like in this person."""
        if not self.settings.by_hand:
            return
        feed = self._feed
        clear = feed.signal.ring.end - feed.pulse_index > 2 * _CALM_S * feed.stream.rate_hz
        if clear and abs(feed.now_s - self._sampled_s) > _CALM_S:
            self._swings_uv.add(self._swing_uv())
            self._sampled_s = feed.now_s

    def held(self, target: Target) -> Target | None:
        """Where a pulse for that target is really given, if the coil is moved by hand."""
        if not self.settings.by_hand:
            return None
        held = self._coil.held(self._feed.now_s)
        return held.at(target) if held else target

    def values(self) -> Values:
        """The navigator's columns for a pulse now. With no marked pose, the distance is the navigator's own."""
        coil, now_s = self._coil, self._feed.now_s
        if held := coil.held(now_s):
            own = (held.x_mm, held.y_mm, (held.orientation_deg + 180) % 360 - 180, held.tilt_deg, held.lift_mm)
            return dict(zip(COLUMNS, (*own, *offset(held, coil.wanted)), strict=True))
        if coil.pose and not coil.blindness(now_s):
            return {"off_target_mm": coil.pose.off_target_mm, "off_target_deg": coil.pose.off_target_deg}
        return {}

    def placement(self, *, planned: bool, may_decline: bool) -> Placement | None:
        coil, settings = self._coil, self.settings
        if not (settings.by_hand or coil.present):
            return None
        held, away = coil.held(self._feed.now_s), self._away()
        distance_mm, angle_deg = offset(held, coil.wanted) if held else (None, None)
        return Placement(
            target=self._target if planned else None,
            number=self._number,
            by_hand=settings.by_hand,
            navigated=coil.present,
            marked=coil.mark is not None,
            held=held,
            distance_mm=distance_mm,
            angle_deg=angle_deg,
            tolerance_mm=settings.tolerance_mm,
            tolerance_deg=settings.tolerance_deg,
            there=not away,
            waiting_for=away,
            range_deg=self.state.range_deg,
            may_decline=may_decline and planned and settings.by_hand,
        )

    def mark(self) -> None:
        if not self._coil.present:
            raise InputError("there is no navigator; see navigator.kind")
        if blindness := self._coil.blindness(self._feed.now_s):
            raise InputError(f"not marked: waiting for {blindness}")
        self._change(mark=self._coil.pose)

    def confirm(self, text: str) -> None:
        if self._coil.present:
            raise InputError("the navigator says when the coil is placed")
        self._check_meant(text)
        self._confirmed_s = min(self._confirmed_s, self._feed.now_s)

    def decline(self, text: str) -> None:
        self._check_meant(text)
        self._change(declined=(*self.state.declined, self._coil.wanted))

    def limit(self, text: str) -> None:
        """`text` is two angles, or empty for the whole circle."""
        self._check_by_hand()
        try:
            angles = [float(word) for word in text.replace(",", " ").split()]
        except ValueError:
            angles = [math.nan]
        if angles and not (len(angles) == 2 and width_deg((angles[0], angles[1])) >= NARROWEST_DEG):
            raise InputError(f"give two angles at least {NARROWEST_DEG:g}° apart, such as: -90 90; or none for all")
        self._change(range_deg=(angles[0], angles[1]) if angles else None)

    def _change(self, **changes: object) -> None:
        self.restore(self.state.replace(**changes))
        self._outbox.emit(self.state)

    def _check_by_hand(self) -> None:
        if not self.settings.by_hand:
            raise InputError('the coil is not moved by hand (coil.steering = "hand")')

    def _check_meant(self, text: str) -> None:
        """A pedal that bounces must not answer for a pose that the operator has not seen."""
        self._check_by_hand()
        if text.strip() not in ("", str(self._number)):
            raise InputError(f"the pose that is asked for now is number {self._number}")
        if not text.strip() and self._feed.now_s - self._asked_s < _NEW_FOR_S:
            raise InputError("a new pose has just been asked for")

    def _away(self) -> str:
        if self._coil.present:
            return self._coil.off_target(self._feed.now_s, self.settings.tolerance_mm, self.settings.tolerance_deg)
        return "" if self._confirmed_s < math.inf else "the operator to place the coil and confirm it"

    def _swing_uv(self) -> float:
        """Of the second worst channel, since a moving coil disturbs the few that it touches."""
        samples = np.nan_to_num(self._feed.signal.glance(_CALM_S))
        return float(np.sort(np.ptp(samples, axis=0))[-2:][0]) if samples.size else 0.0
