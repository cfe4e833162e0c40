"""Where to put the coil, in words that both consoles show."""

import math
from dataclasses import dataclass
from typing import Literal

from closedloop.core.pose import Held, Placement
from closedloop.core.status import Status
from closedloop.core.target import Target, wrap_deg
from closedloop.wording import printable

State = Literal["lost", "unmarked", "idle", "move", "there"]
PLACING_PERIOD_S = 0.07
"""Between a console's looks at the status while a coil is being placed."""
SEEN_S = 0.5
"""A key answers only for a placement that has been shown this long, so that a pedal that bounces cannot."""


@dataclass(frozen=True)
class Guidance:
    """What the operator reads while holding the coil."""

    state: State
    headline: str
    place: str = ""
    """The distance that is left; with no navigator, the target's place."""
    turn: str = ""
    """The same for the orientation."""
    details: tuple[str, ...] = ()
    target: Target | None = None
    """What is drawn."""


def is_being_placed(status: Status | None) -> bool:
    """A status costs the daemon a little, so a coil that rests on its target in a holder gets the usual pace."""
    placement = status.placement if status and status.state != "finished" else None
    return bool(placement and placement.navigated and placement.marked and (placement.by_hand or not placement.there))


def guidance(placement: Placement, before: Target | None = None) -> Guidance:
    """`before` is the target that this placement's number last had. It is still to be held between two pulses."""
    target = (placement.target or before) if placement.by_hand else Target()
    if placement.navigators_own and not placement.waiting_for.startswith("the navigator"):
        return _by_the_navigator(placement)
    if placement.navigated and placement.held is None:
        return _unseen(placement.waiting_for)
    if target is None:
        return Guidance("idle", "NO TARGET YET")
    shown = _seen(placement, placement.held, target) if placement.held else _by_eye(placement, target)
    if placement.by_hand and placement.target is None:
        return Guidance("idle", "WAIT", shown.place, shown.turn, ("no pulse is planned just now",), target)
    return shown


def describe_range(range_deg: tuple[float, float] | None) -> str:
    return f"orientations from {range_deg[0]:g}° to {range_deg[1]:g}°" if range_deg else "all orientations"


def _unseen(waiting_for: str) -> Guidance:
    if not waiting_for.startswith("the navigator"):
        return Guidance("unmarked", "NOT MARKED", details=("hold the coil in the starting pose, and mark it",))
    problem = printable(waiting_for.partition(": ")[2])
    if not problem:
        return Guidance("lost", "NAVIGATOR SILENT", details=("no fresh pose has come from it",))
    return Guidance("lost", "COIL HIDDEN" if "hidden" in problem else "NO POSE", details=(problem,))


def _by_the_navigator(placement: Placement) -> Guidance:
    place = "" if placement.distance_mm is None else f"{placement.distance_mm:.1f} mm"
    turn = "" if placement.angle_deg is None else f"{abs(placement.angle_deg):.0f}°"
    if placement.there:
        return Guidance("there", "ON TARGET", place, turn, ("by the navigator's own target",))
    return Guidance("move", "OFF TARGET", place, turn, (f"waiting for {placement.waiting_for}",))


def _by_eye(placement: Placement, target: Target) -> Guidance:
    place, turn = _shift(target.x_mm, target.y_mm) or "no shift", _turn(wrap_deg(target.orientation_deg))
    details = (f"from the starting pose; orientation {round(target.orientation_deg) % 360}°",)
    if placement.there:
        return Guidance("there", "CONFIRMED", place, turn, details, target)
    return Guidance("move", "PLACE AND CONFIRM", place, turn, details, target)


def _seen(placement: Placement, held: Held, target: Target) -> Guidance:
    right_mm, front_mm = target.x_mm - held.x_mm, target.y_mm - held.y_mm
    distance_mm, angle_deg = math.hypot(right_mm, front_mm), wrap_deg(target.orientation_deg - held.orientation_deg)
    far, turned = distance_mm > placement.tolerance_mm, abs(angle_deg) > placement.tolerance_deg
    details = [f"tolerance {placement.tolerance_mm:g} mm and {placement.tolerance_deg:g}°"]
    headline = "ON TARGET" if placement.there else " AND ".join(["MOVE"] * far + ["TURN"] * turned)
    if far:
        own = complex(right_mm, front_mm) * 1j ** (-held.orientation_deg / 90)
        details = [
            f"as the coil points now: {_shift(own.real, own.imag) or 'under 1 mm'}",
            f"as it pointed at the start: {_shift(right_mm, front_mm) or 'under 1 mm'}",
        ]
    elif not headline:
        headline = "LAY IT ON THE SCALP"
        height = f"{abs(held.lift_mm):.0f} mm too {'low' if held.lift_mm < -0.5 else 'high'}"
        details = [f"tilted by {held.tilt_deg:.0f}°, {height}"]
    state: State = "there" if placement.there else "move"
    return Guidance(state, headline, f"{distance_mm:.1f} mm", _turn(angle_deg), tuple(details), target)


def _shift(right_mm: float, front_mm: float) -> str:
    ways = ((right_mm, "right", "left"), (front_mm, "forward", "back"))
    return ", ".join(f"{abs(mm):.0f} mm {plus if mm > 0 else minus}" for mm, plus, minus in ways if round(mm))


def _turn(angle_deg: float) -> str:
    return f"{abs(angle_deg):.0f}° {'anti' * (angle_deg > 0)}clockwise" if round(angle_deg) else "0°"
