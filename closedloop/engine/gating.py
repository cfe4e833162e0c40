"""A stage's gates together, and the shuffled deck of their conditions."""

from itertools import product
from typing import Any

import numpy as np

from closedloop.core.plugins import make_extension
from closedloop.core.protocol import GATES, Stage
from closedloop.core.records import Values
from closedloop.core.rest import Rest
from closedloop.core.status import Level
from closedloop.engine.calibrating import fit
from closedloop.engine.context import Context
from closedloop.engine.gates.base import BaseGate, Monitor
from closedloop.engine.gates.custom import CustomGate
from closedloop.engine.gates.erd import ErdGate
from closedloop.engine.gates.levels import IplvGate, PowerGate
from closedloop.engine.gates.phase import PhaseGate

_KINDS = {"phase": PhaseGate, "iplv": IplvGate, "power": PowerGate, "erd": ErdGate}
# The gates that choose the moment come last, the finest of them at the very end.
_ORDER = {"erd": 1, "phase": 2}


class Gating:
    def __init__(self, stage: Stage, context: Context, rng: np.random.Generator) -> None:
        self._context, self._rng = context, rng
        self._gates = [_build(name, context) for name in sorted(stage.when, key=lambda name: _ORDER.get(name, 0))]
        self._window_s = max((gate.window_s for gate in self._gates), default=0.0)
        self._shams = [True] * stage.sham_ratio[0] + [False] * stage.sham_ratio[1]
        self._marks_sham = stage.sham > 0
        self.columns = [*(column for gate in self._gates for column in gate.columns), *["sham"] * self._marks_sham]
        self._deck: list[tuple[Any, ...]] = []
        self._monitor: Monitor | None = None
        self._bad = context.signal.bad
        self.sham = False
        self._phase_deg: float | None = None

    def begin(self) -> None:
        self._attach()
        self._deal()

    def spent(self) -> None:
        """A pulse was given. After a refused one, the condition stands."""
        for gate in self._gates:
            gate.spent()
        self._deal()

    def resume(self) -> None:
        for gate in self._gates:
            gate.spent()  # a cue from before is of no use

    def aim(self, phase_deg: float | None) -> None:
        self._phase_deg = phase_deg
        if phase_deg is not None:
            for gate in self._gates:
                gate.aim(phase_deg)

    def update(self) -> None:
        """Keep the states and their usual values up to date."""
        context, monitor = self._context, self._monitor
        if monitor is None:
            return
        if context.signal.bad != self._bad:
            # The filters give weight to a channel that has gone bad: fit them again without it.
            self._monitor = None
            self._refit(monitor.calibration.rest)
            return
        while monitor.take_hop():
            for gate in self._gates:
                gate.update()
        if any(gate.gave_up for gate in self._gates):
            self._deal()

    def offer(self, fire_s: float, until_s: float, waited_s: float) -> float | str:
        """When to fire, from `fire_s` to `until_s`; or what is being waited for."""
        monitor, signal = self._monitor, self._context.signal
        if not self._gates:
            return fire_s
        if monitor is None or signal.bad != self._bad:
            return "the calibration's result"
        if cause := monitor.spoilt(signal.ring.end, self._window_s):
            return f"a window free of {cause}"
        for gate in self._gates:
            answer = gate.offer(fire_s, waited_s)
            if isinstance(answer, str):
                return answer
            if answer > until_s:
                return gate.moment
            fire_s = answer
        return fire_s if monitor.newest_are_steady() else "a window free of a blink or a jump"

    def states(self, fire_s: float) -> Values:
        states: Values = {"sham": float(self.sham)} if self._marks_sham else {}
        for gate in self._gates:
            states |= gate.states(fire_s)
        return states

    def levels(self) -> list[Level]:
        return [level for gate in self._gates for level in gate.levels()] if self._monitor else []

    def _refit(self, rest: Rest) -> None:
        fit(self._context, rest, self._attach, retry=lambda: self._refit(rest))

    def _attach(self) -> None:
        calibration = self._context.calibration
        if self._gates and calibration and calibration.limits:
            self._monitor = Monitor(self._context, calibration, calibration.limits)
            self._bad = frozenset(calibration.bad)
            while self._monitor.take_hop():
                pass  # the past is only judged: its states are among the usual values already
            for gate in self._gates:
                gate.attach(self._monitor)

    def _deal(self) -> None:
        """Every combination comes once before any comes again."""
        if not self._deck:
            cards = list(product(self._shams, *(gate.conditions for gate in self._gates)))
            self._deck = [cards[index] for index in self._rng.permutation(len(cards))]
        self.sham, *conditions = self._deck.pop()
        for gate, condition in zip(self._gates, conditions, strict=True):
            gate.deal(condition, self._rng)
        self.aim(self._phase_deg)


def _build(name: str, context: Context) -> BaseGate:
    if name == "clean":
        return BaseGate(context, context.config.clean.window_s)
    if name in _KINDS:
        gate: BaseGate = _KINDS[name](context)
        return gate
    return CustomGate(context, name, make_extension("gates", name, context.config.plugins.options, GATES))
